"""Finite-difference Newton SQP on every row of a batch; finished rows are dropped."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..rows import Rows, indices
from .algebra import combined
from .curvature import convexify, is_flat
from .differences import Evaluate, Stencil
from .line_search import line_search
from .program import Forecast, Program
from .qp import QpSolution, solve_qp
from .quadratic import Origin, Quadratic, quadratic

PATIENCE = 3.0  # accepted steps that gain next to nothing, before a row stops
# A normalized multiplier this large means that the linearized constraints conflict.
CONFLICT = 1e4
CRAWL = 0.05  # an impatient search holds so small a part of a step to be a failure
SADDLE_STEP = 0.02  # of the box
LAG = 2.0  # steps in a row that do not close the distance to a race's leader, before a row stops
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
    lag: Tensor  # [b]: its latest steps that did not close the distance to the race's leader


@dataclass(frozen=True)
class _Ending(Rows):
    row: Tensor
    z: Tensor
    values: Tensor
    done: Tensor
    hint: Hint


@dataclass(frozen=True)
class _ModelledEnding(_Ending):
    """With what the test of flatness needs of the last model."""

    working: Tensor
    gradient: Tensor
    hessian: Tensor
    normals: Tensor
    price: Tensor
    fuzz: Tensor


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
        idle=start.new_zeros(count),
        slopes=start.new_zeros(count, values.shape[1] - 1 - m, n),
        lag=start.new_zeros(count),
    )  # fmt: skip
    if len(usable) < count:  # a start that is not finite, or was refused, leads nowhere
        iterate = iterate.rows(usable)
    solver = _Solver(program)
    parts = [solver.run(part, iterations) for part in _in_parts(program, iterate)]
    found = parts[0].join(*parts[1:], dim=0) if len(parts) > 1 else parts[0]
    return unmoved.put(usable, found) if len(usable) < count else found


def _in_parts(program: Program, rows: _Iterate) -> list[_Iterate]:
    """As many rows at a time as memory allows; those that race each other stay together."""
    count, limit = len(rows.row), max(1, MATRIX_ELEMENTS // rows.working.shape[1] ** 2)
    if count <= limit:
        return [rows]
    starts = list(range(0, count, limit))
    if program.race:
        group = program.race.group[rows.row]
        starts = torch.searchsorted(group, group[starts]).unique().tolist()
    return [rows[start:end] for start, end in pairwise([*starts, count])]


class _Solver:
    def __init__(self, program: Program) -> None:
        self.program, self.precision = program, program.precision
        self.stencil = Stencil(program)
        self.m = program.equality.shape[1]

    def run(self, at: _Iterate, iterations: int) -> Minimum:
        endings = []
        for remaining in reversed(range(iterations)):
            at, done, model = self._iterate(at)
            going = indices(~done) if remaining else at.row[:0]
            if len(going) == len(done):
                continue
            ending = _Ending(at.row, at.z, at.values, done, at.hint)
            if self.program.tests_flatness:
                last = model.gradient, model.hessian, model.normals, model.price, model.fuzz
                ending = _ModelledEnding(at.row, at.z, at.values, done, at.hint, at.working, *last)
            endings.append(ending.rows(indices(done)) if len(going) else ending)
            if not len(going):
                break
            at = at.rows(going)
        ended = endings[0]
        if len(endings) > 1:
            ended = ended.join(*endings[1:], dim=0)
            ended = ended.rows(ended.row.argsort())
        return Minimum(ended.z, ended.values, ended.done, self._is_flat(ended), ended.hint)

    def _evaluator(self, at: _Iterate, slopes: Tensor, near: bool) -> Evaluate:
        def evaluate(some: Tensor | None, points: Tensor) -> Tensor:
            def own(tensor: Tensor) -> Tensor:
                return tensor if some is None else tensor.index_select(0, some)

            guess = None
            if slopes.shape[1]:
                change = (points - own(at.z)[:, None]) @ own(slopes).mT
                guess = Forecast(own(at.values)[:, None, 1 + self.m :] + change, near)
            return self.program.function(own(at.row), points, guess)

        return evaluate

    def _iterate(self, at: _Iterate) -> tuple[_Iterate, Tensor, Quadratic]:
        stencil, precision, hint = self.stencil, self.precision, at.hint
        length = stencil.length(at.z, hint.reach)
        evaluate = self._evaluator(at, at.slopes, near=True)
        found = stencil.measure(evaluate, at.z, at.values, hint.multipliers, length, hint.cross)
        point = Origin(at.z, at.values, at.equality, at.magnitude)
        model = quadratic(self.program, point, found, hint.multipliers)
        qp, convex, kicked = self._direction(at, model)
        multipliers, penalty, conflict = self._prices(at, model, qp.multipliers)

        move = (qp.step * model.scale).abs_()
        share = (move / stencil.width).amax(1)
        allowed = (at.radius / share).clamp_max_(1)
        size = move.div_(length.minimum(stencil.width)).amax(1).mul_(allowed)
        slopes = found.slopes[:, 1 + self.m :]
        evaluate, step = self._evaluator(at, slopes, near=False), qp.step * allowed.unsqueeze(1)
        taken = line_search(self.program, evaluate, point, model, convex, step, penalty, qp.working)
        moved = (taken.factor > 0.0) & ~found.broken
        # A small step proves little if it was rejected: an error in y may be first order in F.
        done = moved & (share <= at.radius) & (size < precision.step)
        done |= size < 1e-3 * precision.step
        impatient = self.program.impatient
        trifle = (precision.resolution if impatient else precision.tie) / 10
        futile = taken.gain <= taken.rounding.add(at.magnitude, alpha=trifle)
        if impatient:
            idle = at.idle + (futile | (taken.factor < CRAWL))
        else:
            idle = (at.idle + moved).mul_(futile)
        done |= (idle >= PATIENCE) | (futile & moved & (size < 100 * precision.step))
        if taken.infeasibility is not None:  # no step meets the constraints, or comes closer
            done |= conflict & (taken.gain < 0.02 * taken.infeasibility)
        # Derivatives from a difference step that was lost in rounding prove nothing.
        blind = (model.reach.minimum(stencil.longest) > 30.0 * length).any(1)
        growth = (8.0 * taken.factor).masked_fill_(~moved, 1 / 128)
        radius = share.minimum(at.radius).mul_(growth).add_(blind).clamp_min_(precision.eps)
        moved, lag = moved.unsqueeze(1), at.lag
        values = torch.where(moved, taken.values, at.values)
        if race := self.program.race:
            trailing = taken.gain.relu() < race.negligible_gain(at.row, values, at.equality)
            lag = (lag + 1.0).mul_(trailing)
            done |= lag >= LAG
        following = _Iterate(
            at.row, torch.where(moved, taken.z, at.z), values,
            Hint(multipliers, found.cross, model.reach), at.equality, at.magnitude, qp.working,
            penalty, radius, kicked, idle, slopes, lag,
        )  # fmt: skip
        return following, (done > blind) | found.broken, model

    def _direction(self, at: _Iterate, model: Quadratic) -> tuple[QpSolution, Tensor, Tensor]:
        """The QP's solution, the convex Hessian that it used, and which rows have been kicked."""
        stencil, precision = self.stencil, self.precision
        ridge = model.fuzz.add(vector_norm(model.gradient, dim=1), alpha=precision.ridge)
        convex, escape = convexify(
            model.hessian, ridge.clamp_max_(1), model.normals, at.working, precision.flatness
        )
        force, guess = model.gradient, at.hint.multipliers
        if self.m:
            guess = guess / model.price
            force = force - combined(guess, model.normals)
            guess.clamp_(-CONFLICT, CONFLICT)
        # A variable with too little curvature gets more, or its long move would shorten all others.
        reach = at.radius.clamp_max(1).unsqueeze(1) * stencil.width
        convex.diagonal(0, 1, 2).clamp_min_(force.abs().mul_(model.scale).div_(reach))
        qp = solve_qp(
            convex, model.gradient, model.normals, model.values, at.equality,
            (stencil.low - at.z).div_(model.scale), (stencil.high - at.z).div_(model.scale),
            at.working, guess, precision.softness,
        )  # fmt: skip
        if escape is None:
            return qp, convex, at.kicked
        # A warm start sits on a saddle when the solution bifurcates.
        still = qp.step.abs().amax(1) < 100 * precision.step
        resting = indices((still > at.kicked)[escape.rows])
        if not len(resting):
            return qp, convex, at.kicked
        downhill, curved = escape.direction(resting, precision.flatness)
        rows, downhill = escape.rows[resting[curved]], downhill[curved]
        outwards = (downhill * qp.working[rows, : stencil.size]).sum(1, keepdim=True) > 0
        step = qp.step.index_copy(0, rows, SADDLE_STEP * torch.where(outwards, -downhill, downhill))
        return qp._replace(step=step), convex, at.kicked.index_fill(0, rows, True)

    def _prices(
        self, at: _Iterate, model: Quadratic, duals: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The multipliers, the merit's penalties, and whether the constraints conflict."""
        if model.inert is None:
            return duals, at.penalty, at.kicked
        sizes = duals.abs()
        conflict = sizes.amax(1, keepdim=True) > CONFLICT
        remembered = (at.penalty / model.price).clamp_max_(10).mul_(0.5)
        penalty = sizes.mul_(2.0).add_(1e-6).maximum(remembered)
        penalty = penalty.masked_fill_(conflict, 100 * CONFLICT).masked_fill_(model.inert, 0)
        multipliers = (duals * model.price).masked_fill_(conflict, 0)
        return multipliers, penalty.mul_(model.price), conflict.squeeze(1)

    def _is_flat(self, at: _Ending) -> Tensor:
        if not isinstance(at, _ModelledEnding):
            return torch.zeros_like(at.done)
        force = at.gradient
        if self.m:
            multipliers = at.hint.multipliers / at.price
            force = torch.cat([force - combined(multipliers, at.normals), multipliers], 1)
        pressed = (at.working != 0.0) & (force.abs() > 100 * self.precision.tie)
        pressed[:, self.stencil.size :] |= self.program.equality[at.row]
        return is_flat(at.hessian, at.normals, pressed, at.fuzz, self.precision.flatness)
