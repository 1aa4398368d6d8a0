"""Which follower solver serves a search, and which checks its answer."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..problem.model import Model
from ..problem.structure import Structure
from ..problem.task import Task
from .assisted import AssistedFollower
from .base import FollowerSolver
from .external import ExternalFollower, UserFollower
from .game.solver import GameFollower
from .interior.solver import InteriorFollower
from .newton.solver import NewtonFollower
from .sqp.local import NEIGHBOURS
from .sqp.solver import SqpFollower

# HiGHS takes one program at a time. Up to these sizes, the batched solvers are faster.
BATCHED_LP_SIZE, BATCHED_QP_CONSTRAINTS = 12, 12


def searches_exactly(model: Model, structure: Structure) -> bool:
    """Whether the exact follower serves the search as well as the check."""
    form, level = structure.reading.follower, model.follower
    if form is None or model.solver:
        return False
    if form.kind == "MILP":
        lattice = np.log(level.box.bounds.high - level.box.bounds.low + 1).sum()
        return bool(len(level.box.continuous) or lattice > np.log(NEIGHBOURS))
    if form.kind == "LP":
        return model.leader.reads_duals or model.ny + level.constraints > BATCHED_LP_SIZE
    most = 0 if structure.large_follower else BATCHED_QP_CONSTRAINTS
    return model.leader.reads_duals or level.constraints > most


def for_search(task: Task, preferred: Callable[[Task], FollowerSolver[Any]]) -> FollowerSolver[Any]:
    """The solver that a method prefers, unless the user's own or an exact one serves better."""
    solver, structure = preferred(task), task.structure
    is_external = isinstance(solver, ExternalFollower)
    if task.model.solver:
        return UserFollower(solver.helper if isinstance(solver, ExternalFollower) else solver)
    if task.model.is_game and not is_external:
        return GameFollower(task, _local)
    if structure.blocks is not None and not is_external and not _pivots(task):
        return InteriorFollower(task)
    return solver if is_external or not searches_exactly(task.model, structure) else _exact(solver)


def for_check(task: Task) -> FollowerSolver[Any]:
    """A fresh solver that suits the follower's problem, whichever method has run."""
    return GameFollower(task, _local) if task.model.is_game else _exact(_local(task))


def _pivots(task: Task) -> bool:
    """Whether the exact method is likely to follow, which wants HiGHS's exact active sets."""
    is_quadratic = task.structure.reading.polynomials is not None
    return (
        is_quadratic
        and task.model.device.type == "cpu"
        and searches_exactly(task.model, task.structure)
    )


def _local(task: Task) -> FollowerSolver[Any]:
    if task.structure.blocks is not None:
        return InteriorFollower(task)
    return NewtonFollower(task) if task.structure.follower_by_gradient else SqpFollower(task)


def _exact(helper: FollowerSolver[Any]) -> FollowerSolver[Any]:
    form = helper.task.structure.reading.follower
    if form is None:
        return helper
    from .exact.solver import ExactFollower

    return ExactFollower(helper, form)


def as_for_search(solver: FollowerSolver[Any]) -> FollowerSolver[Any]:
    """The check's solver; or its helper, where that is the faster way to many responses."""
    is_slow = not searches_exactly(solver.model, solver.task.structure)
    return solver.helper if isinstance(solver, AssistedFollower) and is_slow else solver
