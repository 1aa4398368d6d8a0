"""Moving a start at which the follower has no feasible y, with no matrix."""

import torch
from torch import Tensor

from ....core.rows import indices
from ....follower.base import Start
from ....follower.newton.local import NEWTON_ITERATIONS
from ....solvers.newton_cg import newton_cg
from ....solvers.region import BoxLimits
from ...reduced import Candidate, ReducedProblem, Standing


def with_responses(reduced: ReducedProblem, seed_index: Tensor, starts: Candidate) -> Candidate:
    """The candidates [B], after moving each x that leaves the follower no feasible y."""
    model, rows = reduced.model, indices(starts.standing >= Standing.NO_RESPONSE)
    if not len(rows) or not model.follower.constraints:
        return starts
    equality, sizes = model.follower.equality, reduced.follower.feasibility.sizes

    def shortfall(some: Tensor, z: Tensor) -> Tensor:
        x, y = z[:, None].split([model.nx, model.ny], 2)
        constraints = reduced.evaluator.follower(seed_index[rows[some]], x, y)[:, 0, 1:]
        # Aim a little inside: on the very edge the follower has no room to answer.
        inside = constraints / sizes - 1e-3 * ~equality
        return torch.where(equality, inside, inside.clamp_max(0)).square().sum(1)

    region = BoxLimits.of(
        model.box.low, model.box.high, model.precision, reduced.evaluator.heed_deadline
    )
    origin = torch.cat([starts.x, starts.y], 1)[rows]
    z, _ = newton_cg(shortfall, origin, region, torch.ones_like(origin[:, 0]), NEWTON_ITERATIONS)
    x, y = z[:, None].split([model.nx, model.ny], 2)
    return starts.put(rows, reduced.evaluate(seed_index[rows], x, Start(y))[:, 0])
