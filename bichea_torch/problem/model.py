"""The internal form of a problem: minimize, constraints ≥ 0, and non-finite values last."""

from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.errors import ProblemError
from ..core.precision import Precision
from ..core.streams import Streams
from .bounds import read_bounds
from .box import Box
from .checks import trial_cost, trial_size, try_function
from .definition import Level, Problem
from .duals import as_duals, reading_duals
from .functions import KINDS, UserFunction, as_columns, cast, user_functions
from .solver import UserSolver

EQUALITY = KINDS.index("eq")
NEAR_POINTS = 5


class LevelModel:
    """One level. Its values at a point are its objective, then its m constraints."""

    def __init__(
        self, level: Level, functions: list[UserFunction], box: Box, x: Tensor, y: Tensor
    ) -> None:
        trials = [try_function(function, x, y) for function in functions]
        self.box = box
        self.sign = -1 if level.maximize else 1
        self.functions, self.reads_duals = functions, level.duals
        kinds = [function.kind for function in functions[1:] for _ in range(function.width)]
        self.constraints = len(kinds)
        self.kinds = [KINDS.index(kind) for kind in kinds]
        self.equality = torch.tensor([k == "eq" for k in kinds], dtype=torch.bool, device=x.device)
        self.eps = max(trial.eps for trial in trials)
        self.allows_inference_mode = all(trial.allows_inference_mode for trial in trials)
        self.trial_values = torch.cat([trial.values for trial in trials], 1)  # in the user's sign
        self.typical_values = self.trial_values

    def raw(self, x: Tensor, y: Tensor) -> Tensor:
        """[P, 1 + m] at x[P, nx], y[P, ny]."""
        return as_columns(self.blocks(x, y), x)

    def blocks(self, x: Tensor, y: Tensor) -> list[Tensor]:
        """The same values as the functions give them, each [P] or [P, k], without a copy."""
        return [self.objective(x, y), *self.constraint_blocks(x, y)]

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        (value,) = self.functions[0](x, y)
        return -cast(value, x) if self.sign < 0 else cast(value, x)

    def constraint_blocks(self, x: Tensor, y: Tensor) -> list[Tensor]:
        blocks = []
        for function in self.functions[1:]:
            own = [cast(block, x) for block in function(x, y)]
            blocks += [-block for block in own] if function.kind == "le" else own
        width = sum(block.shape[1] if block.ndim > 1 else 1 for block in blocks)
        if width != self.constraints:
            raise ProblemError(
                f"A level had {self.constraints} constraints, and now returns "
                f"{width}. Their number must be the same at every point."
            )
        return blocks

    def finite(self, values: Tensor, huge: float) -> Tensor:
        """Replace what is not a number by the worst value that there is."""
        objective = values.narrow(1, 0, 1).nan_to_num(huge, huge, huge)
        if not self.constraints:
            return objective.clamp(-huge, huge)
        values = values.nan_to_num(-huge, huge, -huge)
        values.narrow(1, 0, 1).copy_(objective)
        return values.clamp(-huge, huge)

    def duals(self, multipliers: Tensor) -> dict[str, Tensor]:
        return as_duals(multipliers, self.kinds, self.sign)._asdict()

    def violations(self, constraints: Tensor) -> Tensor:
        """By how much each of the constraints [..., m] fails."""
        return violations(constraints, self.equality)


def violations(constraints: Tensor, equality: Tensor) -> Tensor:
    return torch.maximum(-constraints, constraints * equality)


@dataclass(frozen=True)
class Model:
    """All that a solver may know of a problem: neither its name nor its optimum."""

    leader: LevelModel
    follower: LevelModel
    box: Box  # of x, then y
    device: torch.device
    dtype: torch.dtype
    precision: Precision
    vectorized: bool
    check_cost: int  # the points that the checks evaluated, at each level
    solver: UserSolver | None
    trial_x: Tensor  # at which the functions were checked
    trial_y: Tensor

    @property
    def nx(self) -> int:
        return self.leader.box.size

    @property
    def ny(self) -> int:
        return self.follower.box.size

    @property
    def width(self) -> int:
        """The numbers that an evaluated point takes."""
        return self.box.size + self.leader.constraints + self.follower.constraints

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    def reaching_further(self) -> "Model":
        """With wider stand-ins for the open bounds."""
        leader, follower = copy(self.leader), copy(self.follower)
        for level in (leader, follower):
            level.box = Box(level.box.bounds.reaching_further(), self.device, self.dtype)
        solver = self.solver and UserSolver(self.solver.function, follower.box, self.vectorized)
        box = leader.box.join(follower.box)
        return replace(self, leader=leader, follower=follower, box=box, solver=solver)

    def mode(self, with_autograd: bool) -> AbstractContextManager[object]:
        """No graphs are recorded unless asked for; inference mode is the faster way to that."""
        # A user's solver may well take derivatives, which inference mode forbids.
        with_autograd |= self.solver is not None
        allowed = self.leader.allows_inference_mode and self.follower.allows_inference_mode
        return torch.inference_mode() if allowed and not with_autograd else torch.no_grad()


def build_model(problem: Problem, device: torch.device, dtype: torch.dtype) -> Model:
    """Check a problem's functions and bring it into the internal form."""
    levels = {"leader": problem.leader, "follower": problem.follower}
    boxes = [Box(read_bounds(v.bounds, v.integer), device, dtype) for v in levels.values()]
    points = trial_size(boxes[0].size, boxes[1].size)
    streams = Streams.of([0], device, dtype)
    x, y = (
        box.sample(streams.at(role).uniform(points, box.size)[0])
        for role, box in zip(levels, boxes, strict=True)
    )
    functions = [user_functions(level, role, problem.vectorized) for role, level in levels.items()]
    follower = LevelModel(problem.follower, functions[1], boxes[1], x, y)
    for own in functions[0] if problem.leader.duals else ():
        own.function = reading_duals(own.function, boxes[1].size, follower.kinds, follower.sign)
    leader = LevelModel(problem.leader, functions[0], boxes[0], x, y)
    precision = Precision.of(max(leader.eps, follower.eps), dtype)
    box, cost = leader.box.join(follower.box), trial_cost(points)
    if box.has_open_ends and leader.constraints + follower.constraints:
        # Far out, a constraint's values say nothing of the size at which it must hold.
        near = box.drawn_in(torch.cat([x, y], 1)[:NEAR_POINTS]).split([x.shape[1], y.shape[1]], 1)
        with torch.no_grad():
            for level in (leader, follower):
                level.typical_values = level.raw(*(own.clone() for own in near))
        cost += NEAR_POINTS
    solver, vectorized = None, problem.vectorized
    if problem.follower.solver is not None:
        solver = UserSolver(problem.follower.solver, follower.box, vectorized)
    return Model(leader, follower, box, device, dtype, precision, vectorized, cost, solver, x, y)
