"""Which standard form a problem has, if any. What is not proved stays a black box."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.precision import DOUBLE
from ...core.ranking import median
from ..affine import Affine
from ..functions import UserFunction
from ..model import LevelModel, Model
from .degrees import Degree, degree_of, highest
from .expansion import Expansion, agrees, expand, value_and_gradient

if TYPE_CHECKING:
    from ...core.quadratics import Quadratics

TRACED = 2  # points
SPREAD = "the coefficients of {} span too many decades, even in our own units"
AFFINE = Degree(1, 1, 1, 0)
# Beyond these sizes, dense coefficients would take too long or too much memory.
MOST_VARIABLES, MOST_QP_VARIABLES, MOST_COEFFICIENTS = 2000, 200, 20_000_000
# Beside a function's largest coefficient, the outside solvers may take a smaller one for zero.
LEAST_COEFFICIENT = 1e-8
MOST_BOUND = 1e11  # its rounding then hides a variable of ordinary size
LEAST_WIDTH = 1e-7  # of a variable's values: within less, it is fixed to their tolerances


class Obstacle(Exception):
    """Why a form does not apply, in words for the user."""


class FollowerForm(NamedTuple):
    """min c·y + y·Qy/2 with Ay + b ≥ 0 or = 0, where c and b may depend on x in any way."""

    kind: str  # "LP", "QP" or "MILP"
    # These two hold for every x, unless they vary.
    matrix: Tensor
    hessian: Tensor
    varies: bool
    least_cost: float  # the smallest entry of f's gradient, at a typical x
    is_resolved: bool  # HiGHS can tell all entries of the matrix from zero


class Polynomials(NamedTuple):
    """Each level's objective and then its constraints, in x, y and the follower's multipliers."""

    leader: "Quadratics"
    follower: "Quadratics"


@dataclass
class Reading:
    degrees: dict[str, Degree] = field(default_factory=dict)  # by the functions' labels
    follower: FollowerForm | None = None
    polynomials: Polynomials | None = None
    obstacle: str = ""  # to the first of those two that is missing
    unresolved: str = ""  # which coefficients are too far apart for a proof
    was_cut: bool = False  # by the allowance or the clock
    leader_is_affine: bool = False  # in y and the duals
    costs: list[int] = field(default_factory=lambda: [0, 0])  # in points, at each level


def read(
    model: Model,
    allowance: float = np.inf,
    whole: bool = True,
    must_stop: Callable[[], bool] = lambda: False,
) -> Reading:
    """The reading takes no more evaluations than the allowance. It may end with the follower."""
    reader = _Reader(model, allowance, must_stop)
    try:
        reader.trace()
        reader.reading.follower = reader.follower()
        reader.reading.polynomials = reader.polynomials() if whole else None
    except Obstacle as obstacle:
        reader.reading.obstacle = str(obstacle)
    except RuntimeError as error:  # the functions do work, but not under our eyes
        reader.reading.obstacle = (
            f"the functions could not be read ({str(error).splitlines()[0]:.80})"
        )
    return reader.reading


def is_convex(hessians: Tensor) -> Tensor:
    return _least_curvature(hessians) >= -1e-13 * hessians.shape[-1]


def is_strictly_convex(hessian: Tensor) -> bool:
    return bool(_least_curvature(hessian) > 1e-9)


def _least_curvature(hessians: Tensor) -> Tensor:
    """The least eigenvalue once the diagonal is scaled to ±1, which no unit changes."""
    hessians = hessians.nan_to_num(0, 0, 0)
    roots = hessians.diagonal(0, -2, -1).abs().sqrt()
    is_flat = roots == 0
    roots = roots.masked_fill(is_flat, 1)
    least = torch.linalg.eigvalsh(hessians / roots[..., None] / roots[..., None, :])[..., 0]
    # A variable with no curvature of its own makes a saddle with any that it multiplies.
    return least.masked_fill((is_flat & (hessians != 0).any(-1)).any(-1), -1)


def is_spread(coefficients: Tensor, width: Tensor) -> Tensor:
    """Which functions [..., n] have a coefficient that is lost beside their largest.

    One whose effect over the box is mere rounding does no harm.
    """
    size = coefficients.abs()
    effect = size * width
    matters = effect > 1e-15 * effect.amax(-1, keepdim=True)
    return (matters & (size < LEAST_COEFFICIENT * size.amax(-1, keepdim=True))).any(-1)


def origin_of(level: LevelModel) -> Tensor:
    """The point about which coefficients are taken."""
    return level.box.clip(torch.zeros_like(level.box.low))


class _Reader:
    def __init__(self, model: Model, allowance: float, must_stop: Callable[[], bool]) -> None:
        self.model, self.allowance, self.must_stop = model, allowance, must_stop
        self.reading = Reading(was_cut=model.sizing_was_cut)
        self.terms = len(model.follower.functions) + len(model.players)
        # At the trial points, each dual was 1 in the user's units.
        duals = 1 / model.units.multipliers[: model.follower.constraints * model.leader.reads_duals]
        self.multipliers = duals.expand(len(model.trial_y), -1)

    def _spend(self, level: LevelModel, points: int) -> None:
        if sum(self.reading.costs) + points > self.allowance:
            self.reading.was_cut = True
            raise Obstacle("max_evaluations leaves too little to read the functions")
        self._heed_stop()
        self.reading.costs[level is self.model.follower] += points

    def _heed_stop(self) -> None:
        if self.must_stop():
            self.reading.was_cut = True
            raise Obstacle("the run was stopped before the functions were read")

    def _expanded(
        self, level: LevelModel, x: Tensor | None, point: Tensor, curved: list[int]
    ) -> Expansion:
        """In y at each x [B, nx]; with no x, in all variables."""
        nx = self.model.nx

        def function(z: Tensor) -> Tensor:
            self._heed_stop()
            if x is not None:
                return _at(level, x)(z)
            return level.raw(z[0, :, :nx].clone(), z[0, :, nx:].clone())[None]

        if (matrix := _given_matrix(level, self.model)) is None:
            self._spend(level, point.numel())
            return expand(function, point, curved, self.terms)
        self._spend(level, 1)
        n = point.shape[1]
        with torch.no_grad():
            values = function(point[:, None])[:, 0]
        return Expansion(values, matrix[None, :, -n:], point.new_zeros(1, len(curved), n, n))

    def _degree(self, function: UserFunction) -> Degree:
        return self.reading.degrees[function.label]

    def _require(self, function: UserFunction, most: int, in_y: bool) -> None:
        own, name = self._degree(function), f"t{function.label[1:]}"
        degree, operation = (own.y, own.obstacle_in_y) if in_y else (own.total, own.obstacle)
        if degree > most:
            shape = ("linear", "quadratic")[most - 1] + " in y" * in_y
            raise Obstacle(f"{name} is not {shape}" + f" (it uses {operation})" * bool(operation))

    def trace(self) -> None:
        model = self.model
        if not model.vectorized:
            raise Obstacle("the functions take one point at a time")
        if model.precision is not DOUBLE:
            raise Obstacle("a proof needs float64")
        joined = torch.cat([model.trial_y, self.multipliers], 1)
        for level, y in ((model.leader, joined), (model.follower, model.trial_y)):
            self._spend(level, TRACED)
            for function in level.functions:
                at = level.stated_points(model.trial_x[:TRACED], y[:TRACED])
                is_given = isinstance(function.function, Affine)
                degree = AFFINE if is_given else degree_of(function, *at)
                self.reading.degrees[function.label] = degree
        self.reading.leader_is_affine = highest(map(self._degree, model.leader.functions)).y <= 1

    def follower(self) -> FollowerForm:
        model, level = self.model, self.model.follower
        if model.is_game:
            raise Obstacle("the followers play a game")
        objective, *constraints = level.functions
        for function in level.functions:
            self._require(function, 2 if function is objective else 1, in_y=True)
        if model.ny > MOST_VARIABLES or model.ny * level.constraints > MOST_COEFFICIENTS / 5:
            raise Obstacle("the follower is too large for its exact solver")
        varies = (
            self._degree(objective).mixed > 1 or highest(map(self._degree, constraints)).mixed > 0
        )
        origin, x = origin_of(level), model.trial_x
        if varies and model.ny > MOST_QP_VARIABLES:
            raise Obstacle("the follower is too large for its exact solver")
        sampled = x if varies else x[:1]
        self._spend(level, len(x) * (not varies))
        about = self._expanded(level, sampled, origin.expand(len(sampled), -1), [0])
        if not varies:
            values, gradient = value_and_gradient(_at(level, x), origin.expand(len(x), -1))
            jacobian = torch.cat(
                [gradient[:, None], about.jacobian[:, 1:].expand(len(x), -1, -1)], 1
            )
            about = Expansion(values, jacobian, about.hessians)
        self._check(level, about, model.trial_y - origin, [0])
        matrix, hessians = about.jacobian[:, 1:], about.hessians[:, 0]
        kind = "QP" if hessians.any() else "MILP" if level.box.has_integers else "LP"
        if kind == "QP" and level.box.has_integers:
            raise Obstacle("the follower's objective is quadratic in integer variables")
        if kind == "QP" and model.ny > MOST_QP_VARIABLES:
            raise Obstacle("the follower is too large for its exact solver")
        if kind == "QP" and not is_convex(hessians[: len(sampled)]).all():
            raise Obstacle("the follower's objective is not convex in y")
        is_resolved = not is_spread(matrix[: len(sampled)], level.box.width).any()
        if not is_resolved:
            self.reading.unresolved = SPREAD.format("a constraint of the follower's")
        costs = median(about.jacobian[:, 0].abs() + hessians.diagonal(0, 1, 2).abs(), 0)
        costs = costs[costs > 1e-15 * costs.max()]
        least_cost = float(costs.min()) if len(costs) else 1.0
        return FollowerForm(kind, matrix[0], hessians[0], varies, least_cost, is_resolved)

    def polynomials(self) -> Polynomials:
        model, form = self.model, self.reading.follower
        assert form is not None
        for function in (*model.leader.functions, *model.follower.functions):
            self._require(function, 2, in_y=False)
        if form.varies:
            raise Obstacle("the follower's constraints hold products of x and y")
        leader = self._polynomial(model.leader, self.multipliers)
        follower = self._polynomial(model.follower, self.multipliers[:, :0])
        row, _, second = follower.products.T
        if form.kind == "MILP" and ((row > 0) | (second >= model.nx)).any():
            raise Obstacle(
                "the follower has integer variables, and x multiplies a variable in its functions"
            )
        return Polynomials(leader, follower)

    def _polynomial(self, level: LevelModel, multipliers: Tensor) -> "Quadratics":
        from ...core.quadratics import Quadratics

        model = self.model
        trial = torch.cat([model.trial_x, model.trial_y, multipliers], 1)
        degrees = [self._degree(own).total for own in level.functions for _ in range(own.width)]
        curved, n = [at for at, degree in enumerate(degrees) if degree > 1], trial.shape[1]
        if n > MOST_VARIABLES or n * (len(degrees) + n * len(curved)) > MOST_COEFFICIENTS:
            raise Obstacle("the problem is too large for the exact method")
        origin = torch.cat(
            [origin_of(model.leader), origin_of(model.follower), torch.zeros_like(multipliers[0])]
        )

        about = self._expanded(level, None, origin[None], curved)
        self._check(level, about, trial - origin, curved)
        constant, linear, hessians = (own[0].clone() for own in about)
        constant -= linear @ origin
        constant[curved] += hessians @ origin @ origin / 2
        linear[curved] -= hessians @ origin
        self._note_spread(level, linear, hessians, curved)
        products = hessians.nonzero()
        weights = hessians[tuple(products.T)] / 2
        products[:, 0] = products.new_tensor(curved)[products[:, 0]]
        return Quadratics.of(*(own.cpu().numpy() for own in (constant, linear, products, weights)))

    def _note_spread(
        self, level: LevelModel, linear: Tensor, hessians: Tensor, curved: list[int]
    ) -> None:
        """All of a function's coefficients count together, as SCIP divides them by one unit."""
        box, role = self.model.box, "leader" if level is self.model.leader else "follower"
        width = torch.nn.functional.pad(box.width, (0, linear.shape[1] - box.size), value=1)
        if role == "follower":  # the terms of f in x alone are nothing to its choice
            linear, hessians = linear.clone(), hessians.clone()
            linear[0, : self.model.nx] = 0
            hessians[: int(curved[:1] == [0]), : self.model.nx, : self.model.nx] = 0
        spread = is_spread(linear, width)
        if curved:
            both = torch.cat([linear[curved], hessians.flatten(1)], 1)
            spread[curved] = is_spread(both, torch.cat([width, width.outer(width).flatten()]))
        if spread.any():
            what = f"the {role}'s objective" if spread[0] else f"a constraint of the {role}'s"
            self.reading.unresolved = SPREAD.format(what)
        elif ((box.width > 0) & (box.width < LEAST_WIDTH * box.low.abs())).any():
            self.reading.unresolved = "a variable's range is too many decades below its values"
        elif (torch.cat([box.lowest, box.highest]).nan_to_num(0, 0, 0).abs() > MOST_BOUND).any():
            self.reading.unresolved = "a bound lies too many decades out; None leaves an end open"

    def _check(self, level: LevelModel, about: Expansion, step: Tensor, curved: list[int]) -> None:
        if not agrees(level.trial_values * step.new_tensor(level.signs), about, step, curved):
            raise Obstacle("the coefficients from autograd do not give the functions' values")


def _at(level: LevelModel, x: Tensor) -> Callable[[Tensor], Tensor]:
    def function(y: Tensor) -> Tensor:
        xs = x.repeat_interleave(y.shape[1], 0)
        return level.raw(xs, y.flatten(0, 1).clone()).unflatten(0, y.shape[:2])

    return function


def _given_matrix(level: LevelModel, model: Model) -> Tensor | None:
    """[1 + m, nx + ny] in internal units, if all the level's functions bring their coefficients."""
    given = [own.function for own in level.functions if isinstance(own.function, Affine)]
    if len(given) < len(level.functions):
        return None
    matrix = torch.cat([torch.from_numpy(own.matrix.toarray()) for own in given]).to(model.device)
    factors = level.units.new_tensor(level.signs) / level.units
    return matrix.mul_(factors[:, None]).mul_(model.units.variables)
