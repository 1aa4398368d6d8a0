"""Finite-difference Newton SQP on every row of a batch; finished rows are dropped."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..rows import Rows, indices, select
from .curvature import convexify, is_flat
from .differences import Evaluate, Stencil
from .line_search import line_search
from .program import Program
from .qp import QpSolution, solve_qp
from .quadratic import Origin, Quadratic, quadratic

PATIENCE = 3  # accepted steps that gain next to nothing, before a row stops
# A normalized multiplier this large means that the linearized constraints conflict.
CONFLICT = 1e4
CRAWL = 0.05  # an impatient search holds so small a part of a step to be a failure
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
    idle: Tensor  # [b]: its latest steps that gained next to nothing
    slopes: Tensor  # [b, e, n]: of the by-products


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
    unmoved = Minimum(start, values, ~no, no, hint)
    usable = indices(values[:, 0] < program.precision.huge)
    if not n or not len(usable):
        return unmoved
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
        idle=torch.zeros_like(rows),
        slopes=start.new_zeros(count, values.shape[1] - 1 - m, n),
    )  # fmt: skip
    if len(usable) < count:  # a start that is not finite, or was refused, leads nowhere
        iterate = iterate.rows(usable)
    solver = _Solver(program)
    limit = max(1, MATRIX_ELEMENTS // (n + m) ** 2)
    places = range(0, len(usable), limit)
    parts = [solver.run(iterate[at : at + limit], iterations) for at in places]
    found = parts[0].join(*parts[1:], dim=0) if len(parts) > 1 else parts[0]
    return unmoved.put(usable, found) if len(usable) < count else found


class _Solver:
    def __init__(self, program: Program) -> None:
        self.program, self.precision = program, program.precision
        self.stencil = Stencil(program)
        self.m = program.equality.shape[1]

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

    def _iterate(self, at: _Iterate) -> tuple[_Iterate, Tensor, Quadratic]:
        stencil, precision = self.stencil, self.precision
        length = stencil.length(at.z, at.hint.reach)
        weights = torch.nn.functional.pad(-at.hint.multipliers, (1, 0), value=1)
        found = stencil.measure(
            self._evaluator(at, at.slopes), at.z, at.values, weights, length, at.hint.cross
        )
        point = Origin(at.z, at.values, at.equality, at.magnitude)
        model = quadratic(self.program, point, found, weights)
        qp, convex, kicked = self._direction(at, model)
        multipliers, penalty, conflict = self._prices(at, model, qp.multipliers)

        share = vector_norm(qp.step * model.scale / stencil.width, torch.inf, dim=1)
        step = qp.step * (at.radius / share).clamp_max_(1)[:, None]
        slopes = found.slopes[:, 1 + self.m :]
        taken = line_search(
            self.program,
            self._evaluator(at, slopes),
            point,
            model,
            convex,
            step,
            penalty,
            qp.working,
        )
        moved = (taken.factor > 0) & ~found.broken
        size = vector_norm(step * model.scale / length.minimum(stencil.width), torch.inf, dim=1)
        # A small step proves little if it was rejected: an error in y may be first order in F.
        done = (moved & (share <= at.radius) & (size < precision.step)) | (
            size < 1e-3 * precision.step
        )
        impatient = self.program.impatient
        trifle = (precision.resolution if impatient else precision.tie) / 10 * at.magnitude
        futile = taken.gain <= taken.rounding + trifle
        idle = (at.idle + moved) * futile
        if impatient:
            idle = at.idle + (futile | (taken.factor < CRAWL))
        done |= (idle >= PATIENCE) | (futile & moved & (size < 100 * precision.step))
        if self.m:  # no step meets the constraints, and the last one came no closer
            done |= conflict & (taken.gain < 0.02 * taken.infeasibility)
        # Derivatives from a difference step that was lost in rounding prove nothing.
        blind = (stencil.length(at.z, model.reach) > 30 * length).any(1)
        radius = share.minimum(at.radius) * torch.where(moved, 8 * taken.factor, 1 / 128)
        following = _Iterate(
            at.row, select(moved, taken.z, at.z), select(moved, taken.values, at.values),
            Hint(multipliers, found.cross, model.reach), at.equality, at.magnitude, qp.working,
            penalty, (radius + blind).clamp_min_(precision.eps), kicked, idle, slopes,
        )  # fmt: skip
        return following, (done & ~blind) | found.broken, model

    def _direction(self, at: _Iterate, model: Quadratic) -> tuple[QpSolution, Tensor, Tensor]:
        """The QP's solution, the convex Hessian that it used, and which rows have been kicked."""
        stencil, precision = self.stencil, self.precision
        ridge = (precision.ridge * vector_norm(model.gradient, dim=1) + model.fuzz).clamp_max_(1)
        ridge, held = ridge[:, None, None] * stencil.axes, at.working != 0
        convex, escape = convexify(model.hessian, ridge, model.normals, held, precision.flatness)
        guess = (at.hint.multipliers / model.price).clamp_(-CONFLICT, CONFLICT)
        qp = solve_qp(
            convex, model.gradient, model.normals, model.values, at.equality,
            (stencil.low - at.z) / model.scale, (stencil.high - at.z) / model.scale,
            at.working, guess, precision.softness,
        )  # fmt: skip
        if escape is None:
            return qp, convex, at.kicked
        # A warm start sits on a saddle when the solution bifurcates.
        resting = vector_norm(qp.step, torch.inf, dim=1) < 100 * precision.step
        kick = resting & ~at.kicked & (escape != 0).any(1)
        inwards = 1 - 2 * ((escape * qp.working[:, : stencil.size]).sum(1, keepdim=True) > 0)
        step = select(kick, SADDLE_STEP * escape * inwards, qp.step)
        return qp._replace(step=step), convex, at.kicked | kick

    def _prices(
        self, at: _Iterate, model: Quadratic, duals: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The multipliers, the merit's penalties, and whether the constraints conflict."""
        if model.inert is None:
            return duals, at.penalty, at.kicked
        conflict = (duals.abs() > CONFLICT).any(1, keepdim=True)
        remembered = at.penalty.minimum(10 * model.price) / 2
        penalty = ((2 * duals.abs() + 1e-6) * model.price).maximum(remembered)
        penalty = torch.where(conflict, 100 * CONFLICT * model.price, penalty) * ~model.inert
        return duals * model.price * ~conflict, penalty, conflict[:, 0]

    def _conclude(self, at: _Iterate, done: Tensor, model: Quadratic, rows: Tensor) -> Minimum:
        def own(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, rows)

        hint, normals, force = at.hint.rows(rows), own(model.normals), own(model.gradient)
        if self.m:
            multipliers = hint.multipliers / own(model.price)
            force = torch.cat([force - (multipliers[..., None] * normals).sum(1), multipliers], 1)
        pressed = (own(at.working) != 0) & (force.abs() > 100 * self.precision.tie)
        pressed[:, self.stencil.size :] |= own(at.equality)
        flat = is_flat(
            own(model.hessian), normals, pressed, own(model.fuzz), self.precision.flatness
        )
        return Minimum(own(at.z), own(at.values), own(done), flat, hint)
