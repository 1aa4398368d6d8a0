"""Whether a follower's Newton steps are cheaper from its whole Hessian than from products."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model import Model
from ..work import OVERHEAD, PRODUCTS_PER_ELEMENT
from .expansion import expand

MOST_FACTORED = 400  # variables
ROWS = 8  # of a usual batch. The true number must not count, or seeds would depend on each other
CG_OPERATIONS, PROBES = 20, 4
STALE_STEPS = 4  # that a costly Hessian serves, as a preconditioner
ELEMENTS = 2**21  # computed at once


class Factoring(NamedTuple):
    period: int  # the Newton steps that one Hessian serves
    rows: int  # whose Hessians are taken at once


def find_factoring(model: Model) -> Factoring | None:
    """From the condition of f at a trial point, which takes ny evaluations."""
    level, n = model.follower, model.ny

    def objective(y: Tensor) -> Tensor:
        return level.raw(model.trial_x[:1].repeat(y.shape[1], 1), y[0].clone())[None, :, :1]

    terms = len(level.functions) + len(model.players)
    hessian = expand(objective, model.trial_y[:1], [0], terms).hessians[0, 0].nan_to_num(0, 0, 0)
    roots = hessian.norm(dim=1).sqrt()
    curvatures = torch.linalg.eigvalsh((hessian / roots / roots[:, None]).nan_to_num(0, 0, 0)).abs()
    curvatures = curvatures[curvatures > model.precision.tie]  # CG never sees a flat direction
    steps = min(n, 2 * float(curvatures.max() / curvatures.min()) ** 0.5) if len(curvatures) else 1
    product = 2 * level.work.of(ROWS) + CG_OPERATIONS * OVERHEAD
    whole = 3 * level.work.of(ROWS * n)
    period = 1 if whole < 4 * product else STALE_STEPS
    cost = whole / period + 2 * product * (period > 1) + ROWS * n**3 / (3 * PRODUCTS_PER_ELEMENT)
    if steps <= PROBES or cost >= (PROBES + steps) * product / 2:
        return None
    return Factoring(period, max(1, int(ELEMENTS / (n * (level.work.elements + model.width)))))
