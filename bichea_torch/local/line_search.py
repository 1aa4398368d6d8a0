"""How far to go along an SQP step: the whole of it, unless the gain belies the model."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.model import violations
from ..rows import indices, take
from .differences import Evaluate
from .program import Program
from .quadratic import Origin, Quadratic

# The range of actual over predicted gain within which the step is taken as it is.
TRUSTED_GAIN = (0.4, 1.1)
# The multiples that are tried below that range, and above it; 3 is exact for a quartic.
MULTIPLES = ((0.5, 0.15, 0.02), (2.0, 3.0, 16.0))
# With constraints the path is bent to follow them, so the whole step gets another chance.
BENT_MULTIPLES = ((1.0, 0.4, 0.1, 0.02), (1.0, 2.0, 3.0, 16.0))


class Taken(NamedTuple):
    z: Tensor
    values: Tensor
    factor: Tensor  # the multiple of the step; 0 if none was accepted
    gain: Tensor  # of the merit
    rounding: Tensor  # the merit's
    infeasibility: Tensor  # the constraints' part of the merit, before the step


def line_search(
    program: Program,
    evaluate: Evaluate,
    at: Origin,
    model: Quadratic,
    convex: Tensor,
    step: Tensor,  # in the model's units
    penalty: Tensor,  # [b, m]: the weights of the violations in the merit
    working: Tensor,
) -> Taken:
    low, high, (n, m) = program.domain.low, program.domain.high, (step.shape[1], penalty.shape[1])

    def merit(values: Tensor, equality: Tensor, weights: Tensor) -> Tensor:
        if not m:
            return values[..., 0]
        return values[..., 0] + (violations(values[..., 1 : 1 + m], equality) * weights).sum(-1)

    move = step * model.scale
    z = (at.z + move).clamp_(low, high)
    values = evaluate(None, z[:, None])[:, 0]
    before = merit(at.values, at.equality, penalty)
    gain, infeasibility = before - merit(values, at.equality, penalty), before - at.values[:, 0]
    slope = model.gradient + (convex * step[:, None]).sum(2) / 2
    predicted = (infeasibility - model.size * (slope * step).sum(1)).relu_()
    rounding = forgiven = model.rounding[:, 0] + program.noise * at.magnitude
    if m:
        weights = penalty * working[:, n:]
        give = program.precision.softness * model.norms + 2 * model.rounding[:, 1:]
        rounding = rounding + (weights * give).sum(1)
        # A short step along a curved constraint leaves it by the square of its length.
        square = (step * step).sum(1, keepdim=True)
        curved = 100 * square * (square < 0.1 * program.precision.difference) * model.norms
        drift = violations(values[:, 1 : 1 + m], at.equality).minimum(curved)
        forgiven = rounding + (weights * drift).sum(1)
    gain = gain + forgiven
    factor = (gain >= 0).to(z.dtype)
    longer = gain - 2 * forgiven > TRUSTED_GAIN[1] * predicted
    rows = indices(longer | (gain < TRUSTED_GAIN[0] * predicted))
    if len(rows):
        factors = z.new_tensor(BENT_MULTIPLES if m else MULTIPLES)[longer[rows].long()]
        path = factors[..., None] * move[rows, None]
        if m:
            bend = _bend(model, rows, values[rows, 1 : 1 + m], step[rows], working[rows], program)
            path = path + factors[..., None].square() * bend[:, None]
        points = (at.z[rows, None] + path).clamp_(low, high)
        tried = evaluate(rows, points)
        lowest, best = merit(tried, at.equality[rows, None], penalty[rows, None]).min(1)
        gained = before[rows] - lowest
        wins = indices(gained > gain[rows].relu())
        rows, best = rows[wins], best[wins]
        z[rows], factor[rows] = points[wins, best], factors[wins, best]
        values = values.index_copy(0, rows, take(tried[wins], best))
        gain[rows] = gained[wins] + rounding[rows]
    return Taken(z, values, factor, gain - rounding, rounding, infeasibility)


def _bend(
    model: Quadratic, rows: Tensor, reached: Tensor, step: Tensor, working: Tensor, program: Program
) -> Tensor:
    """The shortest move that undoes the active constraints' curvature over the step."""
    n = step.shape[1]
    normals, active = model.normals[rows], working[:, n:]
    error = reached / model.norms[rows] - model.values[rows] - (normals * step[:, None]).sum(2)
    normals = normals * active[..., None] * (working[:, None, :n] == 0)
    gram = normals @ normals.mT
    gram.diagonal(0, 1, 2).add_(program.precision.step)
    bend = -(normals * torch.linalg.solve_ex(gram, error * active)[0][..., None]).sum(1)
    # A correction longer than the step comes from a jump, not from curvature.
    modest = bend.square().sum(1, keepdim=True) < step.square().sum(1, keepdim=True)
    return torch.where(modest, bend * model.scale[rows], 0)
