"""BICHEA as a method: the sectors, and the search on true responses that suits the problem."""

from typing import Any

from ...follower.choice import searches_exactly
from ...problem.model import Model
from ...problem.structure import Structure
from ...problem.task import Task
from ..evolution.generation import Walk
from ..gradient.memetic import MemeticSearch
from ..gradient.search import GradientSearch
from ..gradient.settings import Gradient
from ..nested.search import STALL_PATIENCE, NestedSearch
from ..nested.settings import Nested
from ..stage import Stage
from .exact import ExactSectors
from .search import SectorSearch
from .settings import Bichea

RESTARTS = 3


def has_vertices(model: Model, structure: Structure, pessimistic: bool) -> bool:
    """Whether the follower is an LP or a MILP, and the search should go from vertex to vertex."""
    form, polynomials = structure.reading.follower, structure.reading.polynomials
    if form is None or polynomials is None or form.kind == "QP" or model.solver:
        return False
    if pessimistic and len(model.leader.box.continuous):  # its optimum lies beside a vertex
        return structure.large
    # As with tolls: the objectives may multiply x by y, but neither by itself.
    degrees = [
        (structure.reading.degrees[own.label], own.kind == "objective")
        for own in (*model.leader.functions, *model.follower.functions)
    ]
    is_linear = not model.box.has_integers and all(
        (max(own.x, own.y) if is_objective else own.total) <= 1 for own, is_objective in degrees
    )
    is_integer = form.kind == "MILP" and not len(model.leader.box.continuous)
    return is_linear or is_integer or searches_exactly(model, structure)


def stages(task: Task, settings: Bichea) -> list[Stage[Any]]:
    sectors, by_gradient = SectorSearch(task, settings), not task.structure.gradient_obstacle
    spent = sectors.step_cost * sectors.steps
    if settings.local_search == "exact":
        size, walk = settings.population, Walk(settings.steps, settings.ratio)
        if has_vertices(task.model, task.structure, task.pessimistic):
            from ..vertex.search import VertexSearch

            patience = settings.patience or STALL_PATIENCE
            return [ExactSectors(task, sectors, VertexSearch(task, size, walk, patience))]
        if by_gradient:
            return [ExactSectors(task, sectors, MemeticSearch(task, size, walk))]
        patience = max(STALL_PATIENCE, settings.patience or 0)
        search = NestedSearch(task, Nested(population=size), walk, RESTARTS, patience, spent)
        return [ExactSectors(task, sectors, search)]
    if not settings.refine:
        return [sectors]
    if by_gradient:
        return [sectors, GradientSearch(task, Gradient())]
    return [sectors, NestedSearch(task, Nested(), restarts=RESTARTS, spent=spent)]
