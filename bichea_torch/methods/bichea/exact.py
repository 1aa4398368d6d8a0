"""The sectors with an exact local search, and the refinement that goes on from them.

O_F and P_F are a search on true responses. The other sectors run as published, and their leading
members join that search, at their true responses.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.rows import Rows, indices
from ...follower.base import START, Start
from ...problem.task import Task
from ..evolution.search import PopulationSearch
from ..reduced import Candidate
from ..stage import Allowance, Answer, Log, Points, Stage, progress
from .search import LOGGED_MEMBERS, SectorSearch, SectorState
from .settings import Bichea
from .strategies import ANSWERING

PUBLISHED_SHARE = 0.1  # of a budget
FIRST_GENERATIONS = 2  # of O_F, before its leading members descend


@dataclass(frozen=True)
class ExactState(Rows):
    published: SectorState
    search: Any  # the state of the search on true responses
    sector_best: Candidate  # [S, sectors]: as in `SectorState`, for the exact sectors


class ExactSectors(Stage[ExactState]):
    state_type = ExactState

    def __init__(self, task: Task, published: SectorSearch, search: PopulationSearch[Any]) -> None:
        super().__init__(task)
        self.published, self.search, self.reduced = published, search, search.reduced
        self.settings: Bichea = published.settings
        self.follower, self.default_cap = search.follower, search.default_cap
        self.caveat, self.streams = published.caveat, task.streams.at("exact sectors")
        self.generations, self.borders = published.steps, published.borders
        self.steps = self.generations + search.steps * self.settings.refine
        self.names = published.names + search.names * self.settings.refine
        self.resumes = self.settings.refine
        self.descends = True  # within O_F; otherwise that is left to refinement
        # Refinement counts as one more sector on true responses.
        self.exact = [name in ANSWERING for name in published.schedule] + [True]

    def label(self, index: int) -> str:
        return self.names[self.published.sector(index)]

    def bytes_per_seed(self) -> int:
        return self.published.bytes_per_seed() + self.search.bytes_per_seed()

    def logged_numbers(self) -> int:
        return self.published.logged_numbers() + self.search.logged_numbers()

    def init(self, starts: Points | None) -> ExactState:
        published, search = self.published.init(None, PUBLISHED_SHARE), self.search.init(None)
        incumbent = self.search.incumbent(search)[:, None]
        return ExactState(published, search, incumbent[:, [0] * len(self.published.schedule)])

    def population(self, state: ExactState) -> Points:
        exact = Points(state.sector_best.x, state.sector_best.y)
        return exact.join(
            self.published.population(state.published), self.search.population(state.search)
        )

    def resume(self, population: Points, step: int) -> ExactState:
        count, end = len(self.published.schedule), self.settings.population
        exact, published = population[:, :count], population[:, count : 2 * count + end]
        search = self.search.resume(population[:, 2 * count + end :], step)
        sector_best = self.reduced.evaluate(self.task.seed_index, exact.x, Start(exact.y))
        return ExactState(self.published.resume(published, step), search, sector_best)

    def restored(self, tensors: dict[str, Tensor], prefix: str) -> ExactState:
        return ExactState(
            self.published.restored(tensors, f"{prefix}published."),
            self.search.restored(tensors, f"{prefix}search."),
            Candidate.from_named_tensors(tensors, f"{prefix}sector_best."),
        )

    def next_step(self, state: ExactState, index: int) -> int:
        sector = self.published.sector(index)
        if self.evaluator.has_refused and self.evaluator.refused.all():
            return self.steps
        if not self.exact[sector]:
            return self.published.next_step(state.published, index)
        endless = self.settings.patience is None and index < self.generations
        if index == self.borders[sector] or endless:
            return index
        idle = self.search.next_step(state.search, 0) > 0
        return [*self.borders, self.steps][sector + 1] if idle else index

    def affordable_step(self, index: int, allowance: Allowance) -> int:
        """Only the published sectors skip generations."""
        sector, evaluations = self.published.sector(index), allowance.evaluations
        if self.exact[sector]:
            return index
        part = allowance._replace(evaluations=evaluations and int(PUBLISHED_SHARE * evaluations))
        following = self.borders[self.exact.index(True, sector)]
        return min(self.published.affordable_step(index, part), following)

    def step(self, state: ExactState, index: int) -> tuple[ExactState, Log]:
        sector = self.published.sector(index)
        if index >= self.generations:
            search, log = self.search.step(state.search, index)
            return replace(state, search=search), log
        if self.exact[sector]:
            return self._exact_step(state, sector, index)
        published = state.published
        if index and index == self.borders[sector] and self.exact[sector - 1]:
            members = self.search.members(state.search)
            published = self.published.handed(published, Points(members.x, members.y), index)
        published, log = self.published.step(published, index)
        state, end = replace(state, published=published), self.borders[sector + 1]
        if index + 1 == end or self.published.next_step(published, index + 1) == end:
            state = self._judged(state, sector)
        best = self.search.incumbent(state.search)
        return state, log | {"best_F": torch.where(best.feasible, best.F, torch.nan)}

    def _judged(self, state: ExactState, sector: int) -> ExactState:
        """After a published sector's leading member has met the search, at its true response."""
        every, top = self.task.seed_index, state.published.sector_best[:, sector : sector + 1]
        shown, best = self.published.reported(top), self.search.incumbent(state.search)[:, None]
        judged = self.reduced.evaluate(
            every, shown["x"], best.start._replace(guess=shown["y"]), START
        )
        streams = self.streams.at("judged").at(sector)
        return replace(state, search=self.search.joined(state.search, every, judged, streams))

    def _exact_step(self, state: ExactState, sector: int, index: int) -> tuple[ExactState, Log]:
        search, refused = state.search, self.evaluator.refused
        settled = self.search.answer(search).settled
        breeding = settled & (self.settings.patience is None)
        first = min(FIRST_GENERATIONS, self.borders[sector + 1] - self.borders[sector] - 1)
        if index - self.borders[sector] < first or not self.descends:
            breeding = breeding | ~settled
        else:
            search, _ = self.search.step(search, index)
        if len(rows := indices(breeding & ~refused)):
            search = self.search.bred(search, rows, self.streams.at(index).rows(rows))
        best, members = self.search.incumbent(search), self.search.members(search)
        current = (torch.arange(len(self.exact) - 1, device=refused.device) == sector)[None]
        published = replace(state.published, reached=state.published.reached | current)
        state = ExactState(published, search, best[:, None].where(current, state.sector_best))
        top = _reported(best[:, None].join(members.sorted()[:, 1:LOGGED_MEMBERS]))
        names = ("F", "f", "x", "y") if self.settings.record_points else ("F", "f")
        log = progress(self.reduced, best, members, self.search.gap(search))
        return state, log | {f"top_{name}": top[name] for name in names}

    def answer(self, state: ExactState) -> Answer:
        """With no refinement, the leading member of the last O_F or P_F sector."""
        if self.settings.refine:
            return self.search.answer(state.search)
        at, published = self.published.answering, self.published.answer(state.published)
        if not self.exact[at]:
            return published
        exact = Answer.of(state.sector_best[:, at], published.settled)
        return exact.where(state.published.reached[:, at], published)

    def sectors(self, state: ExactState) -> dict[str, Log]:
        sectors = self.published.sectors(state.published)
        for at, name in enumerate(self.published.names):
            if self.exact[at] and name in sectors:
                sectors[name] = _reported(state.sector_best[:, at])
        return sectors


def _reported(members: Candidate) -> Log:
    F, f = (torch.where(members.feasible, v, torch.nan) for v in (members.F, members.f))
    return {"x": members.x, "y": members.y, "F": F, "f": f}
