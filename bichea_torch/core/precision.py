"""Every threshold that depends on rounding, for double and for single precision."""

from dataclasses import dataclass, replace

import torch


@dataclass(frozen=True)
class Precision:
    """Relative sizes, unless said otherwise."""

    eps: float
    # Stands in for a value that is not finite; its square does not overflow.
    huge: float
    # The finite-difference step: near eps^(1/3), where rounding and truncation balance.
    difference: float
    # A Newton step this small ends a local search; what remains is about its square.
    step: float
    # Added to a normalized Hessian, times the gradient, so that linear problems have a step.
    ridge: float
    # How far a linearized constraint yields: an infeasible QP then has a least-violation step.
    softness: float
    # Curvature below this share of the diagonal counts as none: the minimum is not isolated.
    flatness: float
    # Follower values this close are tied.
    tie: float
    # ε, the weight of the leader's objective in a search along the follower's ties.
    regularization: float
    # Leader values this close are the same.
    resolution: float
    # The least `tol` and `feasibility_tol` that can be met.
    least_tol: float
    least_feasibility_tol: float

    @staticmethod
    def of(eps: float, dtype: torch.dtype) -> "Precision":
        """For functions that round at `eps`, in a run that computes in `dtype`."""
        if eps <= DOUBLE.eps:
            return DOUBLE
        return SINGLE if dtype == torch.float32 else replace(SINGLE, huge=DOUBLE.huge)


DOUBLE = Precision(
    eps=2.0**-52,
    huge=1e140,
    difference=1e-5,
    step=1e-6,
    ridge=1e-5,
    softness=1e-12,
    flatness=1e-4,
    tie=1e-11,
    regularization=1e-4,
    resolution=1e-8,
    least_tol=1e-13,
    least_feasibility_tol=1e-13,
)
SINGLE = Precision(
    eps=2.0**-23,
    huge=1e18,
    difference=5e-3,
    step=3e-4,
    ridge=1e-2,
    softness=1e-6,
    flatness=2e-2,
    tie=2e-6,
    regularization=3e-2,
    resolution=3e-5,
    least_tol=1e-3,
    least_feasibility_tol=1e-4,
)
