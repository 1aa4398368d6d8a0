"""A population on true responses for a large problem, whose leading members descend by L-BFGS."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.autograd import finite_derivative
from ...core.ranking import best
from ...core.rows import Rows, indices
from ...core.streams import Streams, to_index
from ...follower.base import TRIAL
from ...problem.task import Task
from ...solvers.scans import SCAN_COORDINATES, best_moves
from ..evolution.generation import Walk, generation
from ..evolution.population import admit, fresh_points
from ..evolution.search import PopulationSearch
from ..reduced import Candidate
from ..stage import Answer, Log, Points, progress
from .descent import NARROW_SMOOTHING, Iterate
from .search import GradientSearch, GradientState
from .settings import Gradient

AGREEMENT = 100  # in resolutions of F; L-BFGS ends less exactly than Newton steps
# Clones make the moves that gain at least these shares of the best move's gain.
CLONE_SHARES = (0, 1e-3, 0.1, 1)
# Of the box. The linearization may mislead far away, so a seed whose clones fail tries nearer.
REACHES = (1, 0.4, 0.16, 0.06)
SCAN_EVERY, SCANNED_MEMBERS = 3, 3  # generations; and the leading members that a scan picks from


class Pace(NamedTuple):
    starts: int
    generations: int  # between descents
    patience: int  # rounds of them without gain
    iterations: int  # of a descent, in one step


# A large problem ends as soon as its first descents agree. For a smaller one that is too little,
# since smoothed descents all end alike; and all its seeds come to their generations together.
DEAR, CHEAP = Pace(2, 1, len(REACHES), 20), Pace(6, 15, 2, 200)


@dataclass(frozen=True)
class MemeticState(Rows):
    descending: GradientState
    members: Candidate
    settled: Tensor
    failures: Tensor  # -1 until the first descents, which are independent, have ended
    epoch: Tensor


class MemeticSearch(PopulationSearch[MemeticState]):
    state_type = MemeticState

    def __init__(self, task: Task, size: int, walk: Walk) -> None:
        super().__init__(task)
        self.pace = DEAR if task.structure.large else CHEAP
        self.size, self.walk = size, walk
        self.gradient = GradientSearch(task, Gradient(starts=self.pace.starts))
        self.follower, self.reduced = self.gradient.follower, self.gradient.reduced
        self.steps, self.names = self.gradient.steps // 4, self.gradient.names
        self.streams = task.streams.at("memetic")

    def bytes_per_seed(self) -> int:
        breeding = self.breeding_bytes(self.size) + self.reduced.follower.bytes_for(self.size)
        return self.gradient.bytes_per_seed() + breeding

    def init(self, starts: Points | None) -> MemeticState:
        every, reduced = self.task.seed_index, self.reduced
        if starts is None:
            descending = self.gradient.init(None)
        else:
            descending = self.gradient.resume(starts[:, : self.gradient.settings.starts], 0)
        members = descending.descents.candidate.sorted()[:, : self.size]
        if (missing := self.size - members.F.shape[1]) > 0:
            x, _ = fresh_points(reduced, missing, self.streams.at("init"))
            near = members[:, [0] * missing].start
            members = members.join(reduced.evaluate(every, x, near))
        zero = torch.zeros_like(every)
        return MemeticState(descending, members, every < 0, zero - 1, zero)

    def step(self, state: MemeticState, index: int) -> tuple[MemeticState, Log]:
        live, descending = ~state.settled & ~self.evaluator.refused, state.descending
        streams = self.streams.at(state.epoch)
        for iteration in range(self.pace.iterations):
            going = live & ~descending.settled
            if self.pace is DEAR:  # the first steps are short, to show the curve
                going &= iteration < 2 + 2 * state.epoch
            if not going.any():
                break
            descending = self.gradient.advanced(descending, going, streams.at(iteration))
        members = admit(state.members, descending.descents.candidate, self.reduced.box)
        members = members.where(live, state.members)
        state = replace(state, descending=descending, members=members, epoch=state.epoch + live)
        if len(rows := indices(live & descending.settled)):
            state = state.put(rows, self._go_on(rows, state.rows(rows), streams.rows(rows)))
        return state, progress(self.reduced, self.incumbent(state), members, descending.gap)

    def _go_on(self, seed_index: Tensor, at: MemeticState, streams: Streams) -> MemeticState:
        """The descents have ended. Unless they agree, look for a better start."""
        top, iterates = at.descending.best, at.descending.descents.at
        ends, margin = iterates.candidate, AGREEMENT * self.reduced.resolution(seed_index, top.F)
        level = ends.feasible & (ends.F - ends.best().F[:, None] <= margin[:, None])
        at = replace(at, settled=(level.sum(1) > 1) & (at.failures < 0) & (self.pace is DEAR))
        rows = indices(~at.settled)
        if not len(rows):
            return at
        seed_index, own, streams = seed_index[rows], at.rows(rows), streams.at("on").rows(rows)
        members = own.members
        if self.pace is DEAR:
            reach = top.F.new_tensor(REACHES)[own.failures.clamp(0, len(REACHES) - 1)]
            clones = self._clones(
                seed_index, iterates.take(best(*ends.key)).rows(rows), reach, streams
            )
            members = admit(members, clones, self.reduced.box)
        for index in range(self.pace.generations):
            members = generation(self.reduced, seed_index, members, self.walk, streams.at(index))
            if index % SCAN_EVERY == 1:
                members = self._scanned(seed_index, members, streams.at("scans").at(index))
        own = self._reviewed(seed_index, replace(own, members=members))
        failures = (own.failures.relu() + 1) * own.descending.settled
        return at.put(rows, replace(own, failures=failures, settled=failures >= self.pace.patience))

    def _scanned(self, seed_index: Tensor, members: Candidate, streams: Streams) -> Candidate:
        """After clones of a leading member, each with one variable at a bound, have competed."""
        box, ranked = self.reduced.box, members.sorted()
        origin = ranked.take(to_index(streams.uniform(1), min(SCANNED_MEMBERS, self.size)))
        ends = torch.stack([box.low, box.high])[:, None]
        ends = torch.where(
            torch.eye(box.size, dtype=torch.bool, device=ends.device), ends, origin.x[:, None]
        )
        x = ends.flatten(1, 2)
        clones = self.reduced.evaluate(seed_index, x, origin[:, [0] * x.shape[1]].start, TRIAL)
        return admit(ranked, clones, box)

    def _clones(
        self, seed_index: Tensor, at: Iterate, reach: Tensor, streams: Streams
    ) -> Candidate:
        """Clones [B, K] that move single variables across the box.

        A response for each move would be too dear. So y is held, and its effect is linearized.
        """
        x, y, reduced = at.candidate.x, at.candidate.y, self.reduced

        def held(rows: Tensor, moved: Tensor) -> Tensor:
            ys = y[rows, None].expand(-1, moved.shape[1], -1)
            values = self.evaluator.leader(seed_index[rows], moved, ys).flatten(0, 1)
            lagrangian = at.lagrangian.rows(rows.repeat_interleave(moved.shape[1]))
            return lagrangian.merit(values, self.model.leader.equality).view(moved.shape[:2])

        with torch.enable_grad():
            leaf, every = x.clone().requires_grad_(), torch.arange(len(x), device=x.device)
            direct = finite_derivative(held(every, leaf[:, None]), leaf)
        # A descent has ended here, so what is left of the hypergradient inside the box is noise.
        implicit = at.gradient * ~self.gradient.descent.region.free(x, at.gradient) - direct

        def merit(rows: Tensor, moved: Tensor) -> Tensor:
            value = held(rows, moved) + ((moved - x[rows, None]) @ implicit[rows, :, None])[..., 0]
            far = reduced.box.distance(moved, x[rows, None]) > reach[rows, None]
            return value.masked_fill(far, torch.inf)

        margin = AGREEMENT * reduced.resolution(seed_index, at.candidate.F)
        points, streams = SCAN_COORDINATES // self.model.box.size, streams.at("clones")
        moves = best_moves(reduced.box, merit, x, margin, points, self.evaluator, streams)
        clones = torch.stack([moves.above(x, share) for share in CLONE_SHARES], 1)
        near = at.candidate[:, None][:, [0] * len(CLONE_SHARES)].start
        return reduced.evaluate(seed_index, clones, near)

    def _descending(self, seed_index: Tensor, at: MemeticState, start: Candidate) -> MemeticState:
        """With the worst of each seed's descents begun again from the start [B]."""
        descents = at.descending.descents
        worst = descents.candidate.ranking()[:, -1:]
        places = torch.arange(descents.ended.shape[1], device=worst.device)
        begun = self.gradient.descent.begin(seed_index, start, None, NARROW_SMOOTHING)[:, None]
        no = seed_index < 0
        descending = replace(
            at.descending, descents=begun.where(places == worst, descents), settled=no,
            refutations=torch.zeros_like(seed_index),
        )  # fmt: skip
        return replace(at, descending=descending, settled=no)

    def members(self, state: MemeticState) -> Candidate:
        return state.members

    def incumbent(self, state: MemeticState) -> Candidate:
        return state.descending.best

    def gap(self, state: MemeticState) -> Tensor:
        return state.descending.gap

    def bred(self, state: MemeticState, seed_index: Tensor, streams: Streams) -> MemeticState:
        at = state.rows(seed_index)
        members = generation(self.reduced, seed_index, at.members, self.walk, streams)
        at = replace(at, members=members)
        return state.put(seed_index, self._reviewed(seed_index, at))

    def joined(
        self, state: MemeticState, seed_index: Tensor, newcomers: Candidate, streams: Streams
    ) -> MemeticState:
        at = state.rows(seed_index)
        members = admit(at.members, newcomers, self.reduced.box)
        at = replace(at, members=members)
        return state.put(seed_index, self._reviewed(seed_index, at))

    def _reviewed(self, seed_index: Tensor, at: MemeticState) -> MemeticState:
        """A member that is clearly better than the incumbent begins a descent."""
        top = at.members.best()
        incumbent = at.descending.best
        margin = AGREEMENT * self.reduced.resolution(seed_index, incumbent.F)
        clearly = ~incumbent.feasible | (incumbent.F - margin > top.F)
        rows = indices(self.reduced.improves(seed_index, top, incumbent) & clearly)
        if not len(rows):
            return at
        own = self._descending(seed_index[rows], at.rows(rows), top.rows(rows))
        descending = replace(own.descending, best=own.descending.descents.candidate.best())
        return at.put(rows, replace(own, descending=descending))

    def population(self, state: MemeticState) -> Points:
        members = state.descending.best[:, None].join(state.members.sorted())
        return Points(members.x, members.y)

    def answer(self, state: MemeticState) -> Answer:
        return Answer.of(state.descending.best, state.settled)
