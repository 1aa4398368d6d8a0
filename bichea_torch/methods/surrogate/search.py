"""Descents in trust regions, one after another, for as long as the budget lasts."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.rows import Rows, all_false, indices, select, take
from ...core.streams import Streams
from ...follower.base import APART, FollowerSolver, Solution, Start
from ...follower.blind import BlindSearch
from ...follower.choice import built, searcher_names
from ...problem.model import Model
from ...problem.scales import Spreads
from ...problem.structure import LARGE, Structure
from ...problem.task import Task
from ...solvers.scans import scans
from ..memetic.basins import SAME_BASIN
from ..reduced import Candidate, ReducedProblem
from ..stage import Answer, Log, Points, Stage, progress
from .region import ROUGHEST, SPARING, Region, TrustRegion
from .settings import Surrogate

ARRIVALS = 3  # at the best optimum, which end the search
OFFERS = 32  # from which the start furthest from all that is known is picked
AUDIT_EFFORT, MOST_REFUTATIONS = 0.5, 8
SCAN_POINTS = 40  # for each variable
MOST_STEPS = 60  # of one descent
CHECK_SHARE, LEAST_CHECK = 0.2, 0.1  # of the budget, and of the check's usual effort


@dataclass(frozen=True)
class SurrogateState(Rows):
    region: Region
    lead: Candidate  # the latest feasible centre of the current descent
    best: Candidate  # among the ends of descents
    visited: Tensor  # [S, 2·starts, nx]: where descents began and ended
    descents: Tensor  # that have ended
    arrivals: Tensor
    steps: Tensor  # of the current descent
    refutations: Tensor
    done: Tensor


def stage(task: Task, settings: Surrogate, follower: FollowerSolver[Any]) -> Stage[Any]:
    return SurrogateSearch(task, settings, follower)


def _one_descent(task: Task) -> Stage[Any]:
    follower = built(task, searcher_names(task.model, task.structure, "sqp"))
    return SurrogateSearch(task, Surrogate(starts=1), follower)


def unsuited_surrogate(model: Model, structure: Structure) -> str | None:
    if model.box.size > 2 * LARGE:
        return f"needs up to {model.box.size**2 // 2:,} evaluations for one model of this problem."
    return None


class SurrogateSearch(Stage[SurrogateState]):
    state_type = SurrogateState

    def __init__(self, task: Task, settings: Surrogate, follower: FollowerSolver[Any]) -> None:
        super().__init__(task)
        self.starts, self.steps, self.names = (
            settings.starts,
            settings.max_iterations,
            ["surrogate"],
        )
        self.follower = follower
        self.reduced, self.box = ReducedProblem(self.follower), task.model.leader.box
        self.regions, self.streams = TrustRegion(self.reduced), task.streams.at("surrogate")
        self.resumption, model = _one_descent, task.model
        # About what a response takes from afar, and what the whole final check does.
        self.response_cost = 12 * model.ny + 12
        full = (40 + 3 * model.nx) * self.response_cost
        self.check_effort = max(LEAST_CHECK, min(1, CHECK_SHARE * task.caps.least / full))
        self.check_cost = (3 + 1.5 * model.nx) * self.response_cost + self.check_effort * full

    def bytes_per_seed(self) -> int:
        model, rows = self.model, 4 * (2 * self.model.nx + 4)
        functions = 2 + model.leader.constraints + model.follower.constraints
        return (
            4 * rows * functions * model.box.size** 2 * model.itemsize
            + self.reduced.follower.bytes_for(rows)
        )

    def init(self, starts: Points | None) -> SurrogateState:
        """The first start is near the middle, which on average is closest to an optimum."""
        task, model, every = self.task, self.model, self.task.seed_index
        self.reduced.follower.prepare(Spreads.of_trials(model, len(every)))
        x, y = (
            level.box.drawn_in(
                level.box.spread(0.35 + 0.3 * self.streams.at(name).uniform(level.box.size))
            )
            for name, level in (("x", model.leader), ("y", model.follower))
        )
        if starts is not None:
            x, y = starts.x[:, 0], starts.y[:, 0]
        elif (given := task.given_starts()).shape[1]:
            rough = torch.full_like(x[:, 0], ROUGHEST)
            found = [self.regions.respond(every, own, y, rough)[:, None] for own in given.unbind(1)]
            top = found[0].join(*found[1:]).best()
            x, y = top.x, top.y
        region, zero = self._begun(every, x, y), torch.zeros_like(every)
        visited = x[:, None].repeat(1, 2 * self.starts, 1)
        return SurrogateState(
            region, region.centre, region.centre, visited, zero, zero, zero, zero, all_false(every)
        )

    def _begun(self, seed_index: Tensor, x: Tensor, y: Tensor) -> Region:
        rough = torch.full_like(x[:, 0], ROUGHEST)
        return self.regions.begin(seed_index, self.regions.respond(seed_index, x, y, rough), rough)

    def step(self, state: SurrogateState, index: int) -> tuple[SurrogateState, Log]:
        streams, refused = self.streams.at(index), self.evaluator.refused
        if len(rows := indices(~state.done & ~refused & state.region.ended)):
            state = state.put(
                rows, self._go_on(rows, state.rows(rows), streams.at("on").rows(rows))
            )
        if len(rows := indices(~state.done & ~self.evaluator.refused & ~state.region.ended)):
            at = state.rows(rows)
            region = self.regions.step(rows, at.region, streams.rows(rows))
            region = at.region.where(self.evaluator.refused[rows], region)
            region = replace(
                region, ended=region.ended | (at.steps >= MOST_STEPS) | self._is_known(at, region)
            )
            lead = region.centre.where(region.centre.feasible | ~at.lead.feasible, at.lead)
            state = state.put(rows, replace(at, region=region, lead=lead, steps=at.steps + 1))
        members = state.lead[:, None].join(state.best[:, None])
        unknown = torch.full_like(state.best.F, torch.nan)
        return state, progress(self.reduced, self._incumbent(state), members, unknown)

    def _is_known(self, at: SurrogateState, region: Region) -> Tensor:
        """A descent that has come to the best optimum again need not find its digits."""
        near = self.box.distance(region.centre.x, at.best.x) < APART
        return near & (at.descents > 0) & at.best.feasible & ~region.centre.beats(at.best)

    def _go_on(self, seed_index: Tensor, at: SurrogateState, streams: Streams) -> SurrogateState:
        """A descent has ended. Audit a new best; then resume it, begin another, or stop."""
        reduced, end = self.reduced, at.lead
        is_new = (at.descents == 0) | reduced.improves(seed_index, end, at.best)
        affords = self.task.left(seed_index) > self.check_cost + 12 * self.response_cost
        refuted = all_false(seed_index)
        if len(rows := indices(is_new & end.answered & affords)):
            own = seed_index[rows], end.rows(rows)
            audited = self._audited(*own, streams.at("audit").rows(rows))
            jumped = reduced.follower.box.distance(audited.y, own[1].y) > APART / 10
            refuted[rows] = jumped & reduced.differs(own[0], audited, own[1])
            end = end.put(rows, audited)
        refuted &= at.refutations < MOST_REFUTATIONS
        at = replace(
            at,
            lead=end,
            refutations=(at.refutations + 1) * refuted,
            steps=torch.zeros_like(at.steps),
        )
        if len(rows := indices(refuted)):
            region = self.regions.begin(
                seed_index[rows], end.rows(rows), torch.zeros_like(end.F[rows])
            )
            at = replace(at, region=at.region.put(rows, region))
        if len(rows := indices(~refuted)):
            at = at.put(rows, self._next(seed_index[rows], at.rows(rows), streams.rows(rows)))
        return at

    def _audited(self, seed_index: Tensor, at: Candidate, streams: Streams) -> Candidate:
        """Briefly. Where that shows other basins, each of the follower's variables is scanned."""
        reduced, follower = self.reduced, self.reduced.follower
        at = reduced.audit(seed_index, at, streams, AUDIT_EFFORT)
        if self.model.is_game or not len(rows := indices(follower.is_multimodal(seed_index))):
            return at

        def descend(seeds: Tensor, x: Tensor, y: Tensor, _: object) -> Solution:
            return follower.respond(seeds, x, Start(y), replace(SPARING, rivals=False)).solution

        seed_index, own, points = seed_index[rows], at.rows(rows), SCAN_POINTS * self.model.ny
        found = BlindSearch(follower, descend).scanned(
            seed_index, own.x, own.response.solution, points, streams.at("scans").rows(rows)
        )
        moved = indices((found.y != own.y).any(1))
        if not len(moved):
            return at
        exact = self.regions.respond(
            seed_index[moved], own.x[moved], found.y[moved], torch.zeros_like(found.f[moved])
        )
        return at.put(
            rows[moved], own.rows(moved).where(self.evaluator.refused[seed_index[moved]], exact)
        )

    def _next(self, seed_index: Tensor, at: SurrogateState, streams: Streams) -> SurrogateState:
        end, evaluator = at.lead, self.evaluator
        level = (end.F - at.best.F).abs() <= SAME_BASIN * self.reduced.resolution(seed_index, end.F)
        same = (
            (level | (self.box.distance(end.x, at.best.x) < APART))
            & end.feasible
            & at.best.feasible
        )
        leads = (at.descents == 0) | end.beats(at.best)
        arrivals = torch.where(
            same, at.arrivals + 1, torch.where(leads, end.feasible.long(), at.arrivals)
        )
        arrivals = torch.where(at.descents == 0, end.feasible.long(), arrivals)
        places = torch.arange(2 * self.starts, device=arrivals.device)
        visited = select(places == 2 * at.descents[:, None] + 1, end.x[:, None], at.visited)
        descents = at.descents + 1
        # Each descent that ends elsewhere shows that there are more optima, and asks for more.
        done = (arrivals >= ARRIVALS + (descents - arrivals) // 2) | (descents >= self.starts)
        at = replace(
            at, best=end.where(leads, at.best), visited=visited, descents=descents,
            arrivals=arrivals, done=done,
        )  # fmt: skip
        price = evaluator.counts[1, seed_index] / descents
        poor = ~done & at.best.feasible & (self.task.left(seed_index) < self.check_cost + price / 2)
        evaluator.refuse(seed_index[poor])
        if not len(rows := indices(~done & ~poor)):
            return at
        own = at.rows(rows)
        x = self._furthest(own, streams.rows(rows))
        region = self._begun(seed_index[rows], x, own.best.y)
        visited = select(places == 2 * own.descents[:, None], x[:, None], own.visited)
        return at.put(rows, replace(own, region=region, lead=region.centre, visited=visited))

    def _furthest(self, at: SurrogateState, streams: Streams) -> Tensor:
        """By turns anywhere in the box, and along a variable of the best point."""
        box = self.box
        anywhere = box.sample(streams.at("anywhere").latin(OFFERS, box.size))
        along = scans(box, at.best.x, OFFERS, streams.at("along"), OFFERS)[:, :: OFFERS // 4]
        offers = select(
            (at.descents % 2 == 0) & at.best.feasible, along.repeat(1, OFFERS // 4, 1), anywhere
        )
        return take(offers, box.distance(offers[:, :, None], at.visited[:, None]).amin(2).argmax(1))

    def _incumbent(self, state: SurrogateState) -> Candidate:
        """Where the follower has several basins, a gain counts only after an audit."""
        trusted = ~self.reduced.follower.is_multimodal(self.task.seed_index) & state.lead.beats(
            state.best
        )
        return state.lead.where((state.descents == 0) | trusted, state.best)

    def population(self, state: SurrogateState) -> Points:
        top = self._incumbent(state)
        return Points(top.x, top.y)[:, None]

    def answer(self, state: SurrogateState) -> Answer:
        """A cap on evaluations is this method's usual end, if its best descent has finished."""
        top = self._incumbent(state)
        finished = (state.descents > 0) & (top.x == state.best.x).all(1) & top.feasible
        spent = self.evaluator.refused & finished & (not self.evaluator.must_stop())
        return Answer.of(top, state.done | spent)
