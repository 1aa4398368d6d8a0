"""Which standard form a problem has, if any. What is not proved stays a black box."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.precision import DOUBLE
from ..functions import UserFunction
from ..model import LevelModel, Model
from .degrees import Degree, degree_of, highest
from .expansion import Expansion, agrees, expand, value_and_gradient

if TYPE_CHECKING:
    from ...core.quadratics import Quadratics

TRACED = 2  # points
# Beyond these sizes, dense coefficients would take too long or too much memory.
MOST_VARIABLES, MOST_QP_VARIABLES, MOST_COEFFICIENTS = 2000, 200, 20_000_000
# The outside solvers take coefficients far below a row's largest for zero, and so prove nothing.
LEAST_COEFFICIENT, LEAST_WIDTH = 1e-8, 1e-4


class Obstacle(Exception):
    """Why a form does not apply, in words for the user."""


class FollowerForm(NamedTuple):
    """min c·y + y·Qy/2 with Ay + b ≥ 0 or = 0, where c and b may depend on x in any way."""

    kind: str  # "LP", "QP" or "MILP"
    # These two hold for every x, unless they vary.
    matrix: Tensor
    hessian: Tensor
    varies: bool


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
    was_cut: bool = False  # by the allowance
    leader_is_affine: bool = False  # in y and the duals
    costs: list[int] = field(default_factory=lambda: [0, 0])  # in points, at each level


def read(model: Model, allowance: float = np.inf, whole: bool = True) -> Reading:
    """The reading takes no more evaluations than the allowance. It may end with the follower."""
    reader = _Reader(model, allowance)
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
    values = torch.linalg.eigvalsh(hessians.nan_to_num(0, 0, 0))
    return values[..., 0] >= -1e-13 * values.abs().amax(-1)


def origin_of(level: LevelModel) -> Tensor:
    """The point about which coefficients are taken."""
    return level.box.clip(torch.zeros_like(level.box.low))


class _Reader:
    def __init__(self, model: Model, allowance: float) -> None:
        self.model, self.allowance, self.reading = model, allowance, Reading()
        self.terms = len(model.follower.functions) + len(model.players)
        duals = model.follower.constraints * model.leader.reads_duals
        self.multipliers = model.trial_y.new_ones(len(model.trial_y), duals)

    def _spend(self, level: LevelModel, points: int) -> None:
        if sum(self.reading.costs) + points > self.allowance:
            self.reading.was_cut = True
            raise Obstacle("max_evaluations leaves too little to read the functions")
        self.reading.costs[level is self.model.follower] += points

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
                degree = degree_of(function, model.trial_x[:TRACED], y[:TRACED])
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
        self._spend(level, len(sampled) * model.ny + len(x) * (not varies))
        about = expand(_at(level, sampled), origin.expand(len(sampled), -1), [0], self.terms)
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
        _check_scales(matrix[: len(sampled)].flatten(0, 1), level.box.width)
        return FollowerForm(kind, matrix[0], hessians[0], varies)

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

        model, nx = self.model, self.model.nx
        trial = torch.cat([model.trial_x, model.trial_y, multipliers], 1)
        degrees = [self._degree(own).total for own in level.functions for _ in range(own.width)]
        curved, n = [at for at, degree in enumerate(degrees) if degree > 1], trial.shape[1]
        if n > MOST_VARIABLES or n * (len(degrees) + n * len(curved)) > MOST_COEFFICIENTS:
            raise Obstacle("the problem is too large for the exact method")
        self._spend(level, n)
        origin = torch.cat([origin_of(model.leader), origin_of(model.follower), 0 * multipliers[0]])

        def function(z: Tensor) -> Tensor:
            return level.raw(z[0, :, :nx].clone(), z[0, :, nx:].clone())[None]

        about = expand(function, origin[None], curved, self.terms)
        self._check(level, about, trial - origin, curved)
        constant, linear, hessians = (own[0].clone() for own in about)
        constant -= linear @ origin
        constant[curved] += hessians @ origin @ origin / 2
        linear[curved] -= hessians @ origin
        width = torch.nn.functional.pad(model.box.width, (0, multipliers.shape[1]), value=1)
        _check_scales(linear, width)
        _check_scales(hessians.flatten(1), width.outer(width).flatten().sqrt())
        products = hessians.nonzero()
        weights = hessians[tuple(products.T)] / 2
        products[:, 0] = products.new_tensor(curved)[products[:, 0]]
        return Quadratics.of(*(own.cpu().numpy() for own in (constant, linear, products, weights)))

    def _check(self, level: LevelModel, about: Expansion, step: Tensor, curved: list[int]) -> None:
        signs = [level.sign, *(-1 if kind == 1 else 1 for kind in level.kinds)]
        if not agrees(level.trial_values * step.new_tensor(signs), about, step, curved):
            raise Obstacle("the coefficients from autograd do not give the functions' values")


def _at(level: LevelModel, x: Tensor) -> Callable[[Tensor], Tensor]:
    def function(y: Tensor) -> Tensor:
        xs = x.repeat_interleave(y.shape[1], 0)
        return level.raw(xs, y.flatten(0, 1).clone()).unflatten(0, y.shape[:2])

    return function


def _check_scales(coefficients: Tensor, width: Tensor) -> None:
    """Coefficients [k, n] whose effect over the box is mere rounding do no harm."""
    size = coefficients.abs()
    effect = size * width
    matters = effect > 1e-13 * effect.amax(1, keepdim=True)
    small = size < LEAST_COEFFICIENT * size.amax(1, keepdim=True)
    if (matters & small).any() or ((width > 0) & (width < LEAST_WIDTH)).any():
        raise Obstacle("its coefficients or bounds span too many decades; rescale the variables")
