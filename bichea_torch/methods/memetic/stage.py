"""The memetic search as a stage of a run: one of BICHEA's sectors, or the search to the end."""

from dataclasses import fields
from typing import Any, get_type_hints

import torch
from torch import Tensor

from ...problem.model import Model
from ...problem.structure import LARGE, Structure
from ..bichea.search import LOGGED_MEMBERS
from ..bichea.settings import Bichea
from ..reduced import Candidate
from ..stage import Answer, Begun, Log, Points, Stage, progress
from .search import MemeticSearch
from .state import SearchState


def unsuited_nested(model: Model, structure: Structure) -> str | None:
    if model.nx > LARGE and not structure.gradient_obstacle:
        return f"takes finite differences in {model.nx} variables, though autograd works here."
    return None


def unsuited_gradient(model: Model, structure: Structure) -> str | None:
    form = structure.reading.follower
    if form is not None and form.kind == "LP":
        return "follows derivatives, but the response of an LP jumps from vertex to vertex."
    return None


class MemeticStage(Stage[SearchState]):
    """The stages of a run share one search, and each goes on from the state of the one before."""

    state_type = SearchState

    def __init__(self, search: MemeticSearch, names: list[str], steps: int) -> None:
        super().__init__(search.task)
        self.search, self.follower, self.names, self.steps = search, search.follower, names, steps

    def bytes_per_seed(self) -> int:
        return self.search.bytes_per_seed()

    def init(self, starts: Points | None) -> SearchState:
        return self.search.begin(starts)

    def after(self, earlier: list[Begun]) -> SearchState:
        states = [state for stage, state in earlier if isinstance(stage, MemeticStage)]
        if not states:
            return super().after(earlier)
        self.continues, (previous, state) = True, earlier[-1]
        newcomers = None if isinstance(previous, MemeticStage) else previous.candidates(state)
        return states[-1] if newcomers is None else self.search.joined(states[-1], newcomers)

    def step(self, state: SearchState, index: int) -> tuple[SearchState, Log]:
        state = self.search.step(state, ~state.tally.settled)
        return state, self.curves(state)

    def curves(self, state: SearchState) -> Log:
        return progress(self.search.reduced, self.search.best(state), state.members, state.gap)

    def answer(self, state: SearchState) -> Answer:
        return Answer.of(self.search.best(state), state.tally.settled)

    def candidates(self, state: SearchState) -> Points:
        return self.population(state)

    def population(self, state: SearchState) -> Points:
        members = state.members.sorted()
        return Points(members.x, members.y)

    def restored(self, tensors: dict[str, Tensor], prefix: str) -> SearchState:
        kinds = get_type_hints(SearchState) | {"local": self.search.local.memory_type}
        parts: list[Any] = [
            tensors[prefix + name]
            if kinds[name] is Tensor
            else kinds[name].from_named_tensors(tensors, f"{prefix}{name}.")
            for name in (field.name for field in fields(SearchState))
        ]
        return SearchState(*parts)


class TrueSector(MemeticStage):
    """O_F or P_F, in which every member has its true response."""

    def __init__(
        self, search: MemeticSearch, name: str, steps: int, plain: int, settings: Bichea
    ) -> None:
        """The first steps are `plain` generations, with no descents."""
        super().__init__(search, [name], steps)
        self.plain, self.settings = plain, settings
        self.streams = self.task.streams.at("sector").at(name)

    def logged_numbers(self) -> int:
        points = self.model.box.size * self.settings.record_points
        return self.steps * (10 + LOGGED_MEMBERS * (2 + points))

    def next_step(self, state: SearchState, index: int) -> int:
        is_due = index == 0 or self.settings.patience is None
        return index if is_due else super().next_step(state, index)

    def step(self, state: SearchState, index: int) -> tuple[SearchState, Log]:
        search, settled = self.search, state.tally.settled
        breeding = settled & (self.settings.patience is None)
        if index < self.plain:
            breeding = breeding | ~settled
        else:
            state = search.step(state, ~settled)
        state = search.bred(state, breeding, self.streams.at(index))
        others = state.members.sorted()[:, 1:LOGGED_MEMBERS]
        top = _reported(search.best(state)[:, None].join(others))
        names = ("F", "f", "x", "y") if self.settings.record_points else ("F", "f")
        return state, self.curves(state) | {f"top_{name}": top[name] for name in names}

    def sectors(self, state: SearchState) -> dict[str, Log]:
        return {self.names[0]: _reported(self.search.best(state))}


def _reported(members: Candidate) -> Log:
    F, f = (torch.where(members.feasible, value, torch.nan) for value in (members.F, members.f))
    return {"x": members.x, "y": members.y, "F": F, "f": f}
