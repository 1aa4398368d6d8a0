"""What method="auto" runs, and why."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..follower.choice import searches_exactly
from ..problem.bounds import read_bounds
from ..problem.caps import Caps
from ..problem.definition import Problem
from ..problem.model import Model
from ..problem.structure import LARGE as LARGE_SIZE
from ..problem.structure import Structure
from ..problem.task import Task
from .bichea.exact import ExactSectors
from .bichea.settings import Bichea
from .bichea.stages import has_vertices
from .nested.settings import Nested
from .settings import Settings
from .stage import Stage
from .surrogate.settings import Surrogate

# The published sectors find few answers, so they are brief; O_F takes what it needs.
SMALL = Bichea(population=20, generations=48, local_search="exact", patience=4)
LARGE = Bichea(population=5, generations=60, directions=2, local_search="exact", patience=4)
# Where responses are dear and a proof may be near, the search waits for the exact method.
BRIEF = replace(LARGE, population=6, generations=8, patience=3)
# Beyond this many variables, branch and bound on products of variables seldom ends.
MOST_NONCONVEX = 60
PROVED_AFTER = SMALL, BRIEF
FRUGAL = Surrogate()
FEW_PER_VARIABLE = 5000  # evaluations; with fewer, only the surrogate may end
KINDS = {"LP": "an LP", "QP": "a convex QP", "MILP": "a MILP"}


class Choice(NamedTuple):
    method: Settings
    reason: str
    proves: bool = False  # the exact method follows


def why_frugal(problem: Problem, max_evaluations: Any, timeout: float | None) -> str:
    """Why evaluations seem to be dear, if they do. That is settled before any is made."""
    followers = problem.follower if isinstance(problem.follower, Sequence) else [problem.follower]
    nx, *parts = (len(read_bounds(own.bounds, None).low) for own in (problem.leader, *followers))
    is_tight = Caps.of(max_evaluations).least < FEW_PER_VARIABLE * (nx + sum(parts))
    # The surrogate's models grow with the square of the size.
    fits = max(nx, sum(parts)) <= LARGE_SIZE
    if isinstance(max_evaluations, tuple) and is_tight and fits:
        return "a level has a small cap on its evaluations"
    if not problem.vectorized and (is_tight or timeout):
        return "the functions take one point at a time, and there is a budget"
    return ""


def choose(model: Model, structure: Structure, pessimistic: bool) -> Choice:
    size, obstacle = f"{model.nx}+{model.ny} variables", structure.gradient_obstacle
    if not model.vectorized:
        return Choice(Nested(), "the functions take one point at a time")
    method, reason = SMALL, f"{size} are few enough for a global search"
    if has_vertices(model, structure, pessimistic):
        method, reason = BRIEF, f"{size}, and the optimum is a vertex"
    elif not obstacle:
        method = LARGE if structure.large else SMALL
        reason = f"{size}, and autograd matches finite differences"
    elif structure.large:
        method, reason = replace(SMALL, directions=2), f"{size} are many, but {obstacle}"
    form, hindrance = structure.reading.follower, _hindrance(model, structure)
    reason += f". The follower is {KINDS[form.kind]}" if form else ""
    if structure.blocks is not None and not form:
        kind = "convex" if structure.convex else "constrained"
        reason += f". The follower is {kind}{', with kinks' * bool(structure.kinks)}"
    if hindrance:
        return Choice(method, f"{reason}. The exact method does not apply: {hindrance}")
    return Choice(
        method if _is_quick(model, structure, pessimistic) else BRIEF,
        f"{reason}, and the exact method follows",
        True,
    )


def can_prove(model: Model, structure: Structure) -> bool:
    return not _hindrance(model, structure)


def with_proof(task: Task, stages: list[Stage[Any]]) -> list[Stage[Any]]:
    from .exact.proving import Proving

    (sectors,) = stages
    assert isinstance(sectors, ExactSectors)
    return [Proving(task, sectors, _is_quick(task.model, task.structure, task.pessimistic))]


def _is_quick(model: Model, structure: Structure, pessimistic: bool) -> bool:
    dear = structure.large or searches_exactly(model, structure)
    return not (dear or has_vertices(model, structure, pessimistic))


def _hindrance(model: Model, structure: Structure) -> str:
    polynomials = structure.reading.polynomials
    if polynomials is None:
        return structure.reading.obstacle
    if model.solver:
        return "the follower has a solver of its own"
    if model.box.size <= MOST_NONCONVEX or model.follower.box.has_integers:
        return ""
    from .exact.kkt import Kkt, is_convex

    convex = is_convex(Kkt(model, polynomials).program.objective)
    return "" if convex else "the leader's objective has too many products for a quick proof"
