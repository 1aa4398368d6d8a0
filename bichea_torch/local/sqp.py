"""Finite-difference Newton SQP on every row of a batch; finished rows are dropped."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..problem.model import violations
from ..rows import Rows, indices, select, take
from .curvature import convexify, is_flat
from .differences import Derivatives, Evaluate, Stencil
from .program import Program
from .qp import solve_qp

# Tried when the Newton step gains more than its model said; 3 is exact for a quartic.
LONGER = (2.0, 3.0, 16.0)
SHORTER = (0.5, 0.15, 0.02)
# The range of actual over predicted gain within which the Newton step is taken as it is.
TRUSTED_GAIN = (0.4, 1.1)
# A variable is rescaled if its curvature, over its range, exceeds the objective by this much.
STIFFNESS_LIMIT = 1e4
# A normalized multiplier this large means that the linearized constraints conflict.
CONFLICT = 1e4
SADDLE_STEP = 0.02  # of the box
# The entries of the rows' matrices that are held at once.
MATRIX_ELEMENTS = 2**22


@dataclass(frozen=True)
class Hint(Rows):
    """What one search learned, to start another nearby. A wrong hint only costs time."""

    multipliers: Tensor  # [B, m]
    cross: Tensor  # [B, n, n]
    reach: Tensor  # [B, n]

    @staticmethod
    def blank(z: Tensor, constraints: int) -> "Hint":
        count, n = z.shape
        cross = z.new_zeros(1, n, n).expand(count, n, n)
        return Hint(z.new_zeros(count, constraints), cross, torch.zeros_like(z))


@dataclass(frozen=True)
class Minimum(Rows):
    z: Tensor  # [B, n]
    values: Tensor  # [B, 1 + m + e]
    finished: Tensor  # [B]: it did not run out of iterations
    flat: Tensor  # [B]: other minima may adjoin it
    hint: Hint


@dataclass(frozen=True)
class _Iterate(Rows):
    row: Tensor
    z: Tensor
    values: Tensor
    hint: Hint
    equality: Tensor
    magnitude: Tensor
    working: Tensor  # as in `QpSolution`
    penalty: Tensor  # [b, m]: the weights of the violations in the merit
    radius: Tensor  # [b]: the longest step, as a share of the box
    kicked: Tensor  # [b]: it has tried to leave a saddle
    slopes: Tensor  # [b, e, n]: of the by-products


class _Model(NamedTuple):
    """The quadratic model in scaled variables, its objective and constraints normalized."""

    scale: Tensor  # [b, n]: of the variables
    size: Tensor  # [b]: of the objective
    norms: Tensor  # [b, m]: of the constraints
    gradient: Tensor
    hessian: Tensor
    normals: Tensor
    values: Tensor
    fuzz: Tensor  # [b]: the Hessian's rounding error
    rounding: Tensor  # [b, 1 + m]: the values' rounding errors
    reach: Tensor
    inert: Tensor | None  # [b, m]: violated, and no variable changes that


def minimize(
    program: Program,
    start: Tensor,  # [B, n]
    iterations: int,
    hint: Hint | None = None,
    values: Tensor | None = None,
) -> Minimum:
    """A local minimum for each row. `values`, at the start, are needed if it has by-products."""
    count, n = start.shape
    m = program.equality.shape[1]
    rows = torch.arange(count, device=start.device)
    if values is None:
        values = program.function(rows, start[:, None], None)[:, 0]
    hint = hint or Hint.blank(start, m)
    no = torch.zeros_like(rows, dtype=torch.bool)
    if not n or not count:
        return Minimum(start, values, ~no, no, hint)
    domain = program.domain
    at_bound = (start >= domain.high).to(start.dtype) - (start <= domain.low).to(start.dtype)
    active = (values[:, 1 : 1 + m].abs() < 0.01 * program.precision.difference) | (
        hint.multipliers != 0
    )
    iterate = _Iterate(
        rows, start, values, hint, program.equality, program.magnitude,
        working=torch.cat([at_bound, active.to(start.dtype)], 1),
        penalty=start.new_zeros(count, m),
        radius=start.new_ones(count),
        kicked=no,
        slopes=start.new_zeros(count, values.shape[1] - 1 - m, n),
    )  # fmt: skip
    solver = _Solver(program)
    limit = max(1, MATRIX_ELEMENTS // (n + m) ** 2)
    parts = [solver.run(iterate[at : at + limit], iterations) for at in range(0, count, limit)]
    return parts[0].join(*parts[1:], dim=0) if len(parts) > 1 else parts[0]


class _Solver:
    def __init__(self, program: Program) -> None:
        self.program, self.precision = program, program.precision
        self.stencil = Stencil(program)
        self.m = program.equality.shape[1]
        self.lengths = program.domain.low.new_tensor([SHORTER, LONGER])

    def run(self, at: _Iterate, iterations: int) -> Minimum:
        ended, rows = [], []
        for remaining in reversed(range(iterations)):
            at, done, model = self._iterate(at)
            leaving = indices(done) if remaining else torch.arange(len(done), device=done.device)
            if not len(leaving):
                continue
            ended.append(self._conclude(at, done, model, leaving))
            rows.append(at.row.index_select(0, leaving))
            if len(leaving) == len(done):
                break
            at = at.rows(indices(~done))
        if len(ended) == 1:
            return ended[0]
        return ended[0].join(*ended[1:], dim=0).rows(torch.cat(rows).argsort())

    def _evaluator(self, at: _Iterate, slopes: Tensor) -> Evaluate:
        def evaluate(some: Tensor | None, points: Tensor) -> Tensor:
            def own(tensor: Tensor) -> Tensor:
                return tensor if some is None else tensor.index_select(0, some)

            guess = None
            if slopes.shape[1]:
                change = (points - own(at.z)[:, None]) @ own(slopes).mT
                guess = own(at.values)[:, None, 1 + self.m :] + change
            return self.program.function(own(at.row), points, guess)

        return evaluate

    def _iterate(self, at: _Iterate) -> tuple[_Iterate, Tensor, _Model]:
        stencil, precision, m = self.stencil, self.precision, self.m
        length = stencil.length(at.z, at.hint.reach)
        weights = torch.nn.functional.pad(-at.hint.multipliers, (1, 0), value=1)
        found = stencil.measure(
            self._evaluator(at, at.slopes), at.z, at.values, weights, length, at.hint.cross
        )
        model = self._model(at, found, weights)
        ridge = (precision.ridge * vector_norm(model.gradient, dim=1) + model.fuzz).clamp_max_(1)
        convex, escape = convexify(
            model.hessian,
            ridge[:, None, None] * stencil.axes,
            model.normals,
            at.working != 0,
            precision.flatness,
        )
        unit = model.size[:, None] / model.norms  # of the multipliers
        qp = solve_qp(
            convex, model.gradient, model.normals, model.values, at.equality,
            (stencil.low - at.z) / model.scale, (stencil.high - at.z) / model.scale,
            at.working, (at.hint.multipliers / unit).clamp(-10, 10), precision.softness,
        )  # fmt: skip
        multipliers, penalty = qp.multipliers, at.penalty
        if m:
            conflict = (multipliers.abs() > CONFLICT).any(1, keepdim=True)
            penalty = ((2 * multipliers.abs() + 1e-6) * unit).maximum(
                penalty.minimum(10 * unit) / 2
            )
            penalty = torch.where(conflict, 100 * CONFLICT * unit, penalty) * ~model.inert
            multipliers = multipliers * unit * ~conflict

        step, kicked = qp.step, at.kicked
        if escape is not None:  # a warm start sits on a saddle when the solution bifurcates
            resting = vector_norm(step, torch.inf, dim=1) < 10 * precision.step
            kick = resting & ~kicked & (escape != 0).any(1)
            inwards = 1 - 2 * ((escape * qp.working[:, : stencil.size]).sum(1, keepdim=True) > 0)
            step, kicked = select(kick, SADDLE_STEP * escape * inwards, step), kicked | kick
        share = vector_norm(step * model.scale / stencil.width, torch.inf, dim=1)
        whole = share <= at.radius
        step = step * (at.radius / share).clamp_max_(1)[:, None]
        share = share.minimum(at.radius)

        slopes = found.slopes[:, 1 + m :]
        z, values, factor, negligible = self._line_search(
            at, self._evaluator(at, slopes), model, convex, step, penalty, qp.working
        )
        moved = (factor > 0) & ~found.broken
        size = vector_norm(step * model.scale / length.minimum(stencil.width), torch.inf, dim=1)
        done = (moved & whole & (size < precision.step)) | (size < 1e-3 * precision.step)
        done |= negligible & (size < 100 * precision.step)
        # Derivatives from a step that was lost in rounding prove nothing.
        done &= (stencil.length(at.z, model.reach) < 30 * length).all(1)
        following = _Iterate(
            at.row, select(moved, z, at.z), select(moved, values, at.values),
            Hint(multipliers, found.cross, model.reach), at.equality, at.magnitude, qp.working,
            penalty, share * torch.where(moved, 8 * factor, 1 / 128), kicked, slopes,
        )  # fmt: skip
        return following, done | found.broken, model

    def _model(self, at: _Iterate, found: Derivatives, weights: Tensor) -> _Model:
        used, noise = 1 + self.m, self.program.noise
        slopes, bends = found.slopes[:, :used], found.bends[:, :used]
        sizes = at.values[:, :used].abs()
        magnitude = (sizes[:, 0] + at.magnitude)[:, None]
        bend = (bends * weights[..., None]).sum(1)
        slope = (slopes * weights[..., None]).abs().sum(1)
        bend_length = (magnitude / bend.abs()).sqrt()
        reach = 1 / (slope / magnitude + 1 / bend_length)
        scale = (STIFFNESS_LIMIT**0.5 * bend_length).minimum(self.stencil.width)
        scaled = slopes * scale[:, None]
        hessian = (found.cross + torch.diag_embed(bend)) * (scale[:, :, None] * scale[:, None])
        size = vector_norm(scaled[:, 0], dim=1) + vector_norm(hessian, dim=(1, 2))
        size = size + noise * magnitude[:, 0]
        rounding = noise * (sizes + (slopes * at.z[:, None]).abs().sum(2))
        blur = (scale / found.step).amax(1) ** 2 * noise * sizes[:, 0] / size
        normals, values, norms, inert = scaled[:, 1:], at.values[:, 1:used], sizes[:, 1:], None
        if self.m:
            steepness = vector_norm(normals, dim=2)
            curved = vector_norm(bends[:, 1:] * (scale * scale)[:, None], dim=2)
            norms = steepness + 1e-6 * curved + 1e-9 * norms
            norms = torch.where(norms > 0, norms, 1)
            inert = (steepness == 0) & (violations(values, at.equality) > 0)
            # Aim inside by the rounding error, which in large units exceeds any tolerance.
            values = (values - rounding[:, 1:] * ~at.equality) / norms * ~inert
            normals = normals / norms[..., None]
        return _Model(
            scale, size, norms, scaled[:, 0] / size[:, None], hessian / size[:, None, None],
            normals, values, self.precision.softness + blur, rounding, reach, inert,
        )  # fmt: skip

    def _line_search(
        self,
        at: _Iterate,
        evaluate: Evaluate,
        model: _Model,
        convex: Tensor,
        step: Tensor,
        penalty: Tensor,
        working: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The point, its values, the multiple of the step (0: none) and whether it gained nothing."""
        low, high, used = self.stencil.low, self.stencil.high, 1 + self.m

        def merit(values: Tensor, equality: Tensor, weights: Tensor) -> Tensor:
            if not self.m:
                return values[..., 0]
            return values[..., 0] + (violations(values[..., 1:used], equality) * weights).sum(-1)

        move = step * model.scale
        z = (at.z + move).clamp_(low, high)
        values = evaluate(None, z[:, None])[:, 0]
        before = merit(at.values, at.equality, penalty)
        gain = before - merit(values, at.equality, penalty)
        slope = model.gradient + (convex * step[:, None]).sum(2) / 2
        predicted = before - at.values[:, 0] - model.size * (slope * step).sum(1)
        forgiven = model.rounding[:, 0] + self.program.noise * at.magnitude
        if self.m:
            # A short step along a curved constraint leaves it by the square of its length.
            square = (step * step).sum(1, keepdim=True)
            curved = 100 * square * (square < 0.1 * self.precision.difference)
            drift = violations(values[:, 1:used], at.equality).minimum(curved * model.norms)
            give = self.precision.softness * model.norms + 2 * model.rounding[:, 1:] + drift
            forgiven = forgiven + (penalty * give * working[:, self.stencil.size :]).sum(1)
        negligible = gain.abs() <= 2 * forgiven
        factor = (gain >= -forgiven).to(z.dtype)
        longer = gain - forgiven > TRUSTED_GAIN[1] * predicted.relu()
        doubtful = indices(longer | (gain + forgiven < TRUSTED_GAIN[0] * predicted.relu()))
        if len(doubtful):
            factors = self.lengths[longer[doubtful].long()]
            points = (at.z[doubtful, None] + factors[..., None] * move[doubtful, None]).clamp_(
                low, high
            )
            tried = evaluate(doubtful, points)
            lowest, best = merit(tried, at.equality[doubtful, None], penalty[doubtful, None]).min(1)
            wins = indices(before[doubtful] - lowest > (gain + forgiven)[doubtful].relu())
            rows, best = doubtful[wins], best[wins]
            z[rows], factor[rows] = points[wins, best], factors[wins, best]
            values = values.index_copy(0, rows, take(tried[wins], best))
            negligible[rows] = False
        return z, values, factor, negligible

    def _conclude(self, at: _Iterate, done: Tensor, model: _Model, rows: Tensor) -> Minimum:
        def own(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, rows)

        hint, normals, force = at.hint.rows(rows), own(model.normals), own(model.gradient)
        if self.m:
            multipliers = hint.multipliers * own(model.norms) / own(model.size)[:, None]
            force = torch.cat([force - (multipliers[..., None] * normals).sum(1), multipliers], 1)
        pressed = (own(at.working) != 0) & (force.abs() > 100 * self.precision.tie)
        pressed[:, self.stencil.size :] |= own(at.equality)
        flat = is_flat(
            own(model.hessian), normals, pressed, own(model.fuzz), self.precision.flatness
        )
        return Minimum(own(at.z), own(at.values), own(done), flat, hint)
