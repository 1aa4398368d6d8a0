"""The method of multipliers around Newton-CG, for constraints with no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.rows import indices
from ..problem.reading.conditioning import Factoring
from .augmented_lagrangian import AugmentedLagrangian
from .newton_cg import newton_cg
from .region import BoxLimits, Objective

NEWTON_ITERATIONS, ROUNDS = 150, 30
# While the multipliers are still wrong, a round need only reduce its gradient to this share.
ROUGH_REDUCTION = 1e-3
NUDGE = 1e-3  # of a variable's size


class Constrained(NamedTuple):
    # Maps rows [b] and points [b, n] to the objective and the constraints, [b, 1 + m].
    values: Callable[[Tensor, Tensor], Tensor]
    equality: Tensor  # [m]
    tolerance: Tensor  # [m]
    region: BoxLimits
    magnitude: Tensor  # [B]: of the objective
    factoring: Factoring | None = None


class Minimized(NamedTuple):
    z: Tensor
    lagrangian: AugmentedLagrangian
    finished: Tensor


def augmented(program: Constrained, rows: Tensor, lagrangian: AugmentedLagrangian) -> Objective:
    """The objective of some rows, given the Lagrangian of those."""

    def merit(some: Tensor, z: Tensor) -> Tensor:
        return lagrangian.rows(some).merit(program.values(rows[some], z), program.equality)

    return merit


def minimize(program: Constrained, z: Tensor, lagrangian: AugmentedLagrangian) -> Minimized:
    equality, tolerance, region = program.equality, program.tolerance, program.region
    z, rows = z.clone(), torch.arange(len(z), device=z.device)
    finished = torch.zeros_like(rows, dtype=torch.bool)
    met = torch.full_like(finished, not len(equality))
    for round_ in range(ROUNDS):
        if not len(rows):
            break
        current = lagrangian.rows(rows)
        z[rows], ended = newton_cg(
            augmented(program, rows, current), z[rows], region, program.magnitude[rows],
            NEWTON_ITERATIONS, ROUGH_REDUCTION * ~met, program.factoring,
        )  # fmt: skip
        if not len(equality):
            return Minimized(z, lagrangian, ended)
        found = program.values(rows, z[rows])
        gave_up = (met & ~ended) | current.exhausted() | (found[:, 0] >= region.precision.huge)
        error = current.residual(found, equality).abs()
        met = (error <= tolerance).all(1)
        finished[rows] = ended & met
        going = indices(~finished[rows] & ~gave_up)
        # A constraint that has not given way at all may have no slope here.
        is_stuck = ((error > tolerance) & (error > 0.99 * current.error)).any(1)
        rows, met, stuck = rows[going], met[going], rows[going][is_stuck[going]]
        lagrangian = lagrangian.put(rows, current.updated(found, equality, tolerance).rows(going))
        nudge = NUDGE * region.length(z[stuck]) * region.probes[round_ % len(region.probes)]
        z[stuck] = (z[stuck] + nudge).clamp(region.low, region.high)
    return Minimized(z, lagrangian, finished)
