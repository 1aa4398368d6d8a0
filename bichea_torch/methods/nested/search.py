"""The nested method's epochs: explore, evolve, audit, and stop when nothing moves."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...core.rows import indices
from ...core.streams import Streams
from ...follower.base import Start
from ...follower.choice import for_search
from ...follower.sqp.local import SqpMemory
from ...follower.sqp.solver import SqpFollower
from ...problem.model import Model
from ...problem.structure import LARGE, LARGE_EFFORT, Structure
from ...problem.task import Task
from ..evolution.auditing import audit_best
from ..evolution.generation import Walk, generation
from ..evolution.population import admit, fresh_points
from ..evolution.search import PopulationSearch
from ..reduced import Candidate, ReducedProblem
from ..stage import Answer, Log, Points, Stage, progress
from .adaptation import cma_generation, distribution_of
from .exploration import SAME_BASIN
from .restart import Restart
from .rounds import LAST_EXPLORING_EPOCH, Rounds
from .settings import Nested
from .state import NestedState, Phase, entering, is_agreed, reviewed, without_false_alarms

GENERATIONS = {Phase.EXPLORING: 1, Phase.CONFIRMING: 1, Phase.EVOLVING: 5, Phase.RESTARTING: 2}
RESTART_SIZE = 40  # the least members of a restart
# The effort of the audit before a seed stops; where its follower is multimodal, for each variable.
EXIT_EFFORT, LEAST_MULTIMODAL_EFFORT, MULTIMODAL_EFFORT = 2.5, 8, 1.5
# Epochs without gain that end a seed with no feasible point, and any seed.
INFEASIBLE_PATIENCE, STALL_PATIENCE = 4, 12
FUTILE_EPOCHS, RECORD_GAIN = 8, 10  # beyond that patience; and in resolutions of F


def stages(task: Task, settings: Nested) -> list[Stage[Any]]:
    return [NestedSearch(task, settings)]


def unsuited(model: Model, structure: Structure) -> str | None:
    if model.nx > LARGE and not structure.gradient_obstacle:
        return f"takes finite differences in {model.nx} variables, though autograd works here."
    return None


class NestedSearch(PopulationSearch[NestedState]):
    state_type = NestedState

    def __init__(
        self,
        task: Task,
        settings: Nested,
        walk: Walk = Walk(),  # noqa: B008
        restarts: int = 0,
        patience: int = STALL_PATIENCE,
        spent: int = 0,  # evaluations, by earlier stages
    ) -> None:
        super().__init__(task)
        self.settings, self.walk, self.patience = settings, walk, patience
        self.restart_size = max(RESTART_SIZE, settings.population) if restarts else 1
        self.steps, self.names = settings.max_iterations, ["nested"]
        self.follower = for_search(task, SqpFollower)
        self.reduced, self.box = ReducedProblem(self.follower), task.model.leader.box
        self.rounds = Rounds(self.reduced, settings.starts, walk, restarts)
        self.streams = task.streams.at("nested")
        if task.structure.large:
            self.default_cap = spent + LARGE_EFFORT // task.model.box.size

    def bytes_per_seed(self) -> int:
        nx, population = self.model.nx, max(self.settings.population, self.restart_size)
        rows = max((sum(self.rounds.counts(1)) + 1) * (2 * nx + 4), 3 * population)
        return (
            self.reduced.follower.bytes_for(rows)
            + population**2 * (4 * nx + 32) * self.model.itemsize
        )

    def init(self, starts: Points | None) -> NestedState:
        task, reduced, streams = self.task, self.reduced, self.streams.at("init")
        every, follower = task.seed_index, reduced.follower
        given = task.given_starts()
        x, y = fresh_points(reduced, self.settings.population, streams)
        x, y = torch.cat([given, x], 1), torch.cat([y[:, :1].expand(-1, given.shape[1], -1), y], 1)
        if starts is not None:
            x, y = torch.cat([starts.x, x], 1), torch.cat([starts.y, y], 1)
        follower.prepare()
        if task.budgeted:  # one first, so that any budget buys an answer
            members = reduced.evaluate(every, x[:, :1], Start(y[:, :1]))
            members = members.join(reduced.evaluate(every, x[:, 1:], Start(y[:, 1:])))
        else:
            members = reduced.evaluate(every, x, Start(y))
        members, gap, _ = audit_best(reduced, every, members, 1, streams)
        members, zero = members.sorted()[:, : self.settings.population], torch.zeros_like(every)
        return NestedState(
            members, Restart.blank(members[:, 0], self.restart_size),
            members[:, 0], zero + Phase.EXPLORING, torch.full_like(gap, torch.nan),
            zero, distribution_of(members, self.box), stalls=zero, gap=gap, epoch=zero,
            record=members.F[:, 0], record_epoch=zero,
        )  # fmt: skip

    def step(self, state: NestedState, index: int) -> tuple[NestedState, Log]:
        seed_index = indices((state.phase != Phase.SETTLED) & ~self.evaluator.refused)
        streams, at = self.streams.at("epoch").rows(seed_index), state.rows(seed_index)
        if len(seed_index):
            streams, before = streams.at(at.epoch), at.incumbent
            self._doubt_kinks(seed_index[at.epoch == 0])
            at = self.rounds.restart(seed_index, at, streams.at("restart"))
            at = self.rounds.explore(seed_index, at, streams.at("explore"))
            at = self.rounds.cross_borders(seed_index, at, streams.at("borders"))
            at = self._evolve(seed_index, at, streams.at("evolve"))
            at = without_false_alarms(self.reduced, seed_index, at, streams)
            at = self._conclude(seed_index, at, before, streams.at("audit"))
            state = state.put(seed_index, replace(at, epoch=at.epoch + 1))
        return state, progress(self.reduced, state.incumbent, state.members, state.gap)

    def _doubt_kinks(self, seed_index: Tensor) -> None:
        """Kinks that were met before the first descent say little of where it will end."""
        memory = self.reduced.follower.memory
        if isinstance(memory, SqpMemory):
            kinks = memory.kinks.index_copy(0, seed_index, memory.kinks[seed_index].clamp_max(1))
            self.reduced.follower.learn(kinks=kinks)

    def population(self, state: NestedState) -> Points:
        return Points(state.members.x, state.members.y)

    def answer(self, state: NestedState) -> Answer:
        return Answer.of(state.incumbent, state.phase == Phase.SETTLED)

    def members(self, state: NestedState) -> Candidate:
        return state.members

    def incumbent(self, state: NestedState) -> Candidate:
        return state.incumbent

    def gap(self, state: NestedState) -> Tensor:
        return state.gap

    def bred(self, state: NestedState, seed_index: Tensor, streams: Streams) -> NestedState:
        at = self._generation(seed_index, state.rows(seed_index), streams)
        return state.put(seed_index, reviewed(self.reduced, seed_index, at, streams.at("audit")))

    def joined(
        self, state: NestedState, seed_index: Tensor, newcomers: Candidate, streams: Streams
    ) -> NestedState:
        at = state.rows(seed_index)
        at = replace(at, members=admit(at.members, newcomers, self.box))
        return state.put(seed_index, reviewed(self.reduced, seed_index, at, streams))

    def _generation(self, seed_index: Tensor, at: NestedState, streams: Streams) -> NestedState:
        return replace(
            at, members=generation(self.reduced, seed_index, at.members, self.walk, streams)
        )

    def _evolve(self, seed_index: Tensor, at: NestedState, streams: Streams) -> NestedState:
        sampling = (at.phase == Phase.EVOLVING) & (len(self.box.continuous) > 0)
        due = at.phase.new_tensor(list(GENERATIONS.values()))[at.phase].masked_fill(sampling, 0)
        for index in range(GENERATIONS[Phase.EVOLVING]):
            draws = streams.at(index)
            if len(rows := indices(sampling)):
                own = at.rows(rows)
                members, normal = cma_generation(
                    self.reduced, seed_index[rows], own.members, own.normal, draws.rows(rows)
                )
                at = at.put(rows, replace(own, members=members, normal=normal))
            if len(rows := indices(due > index)):
                at = at.put(
                    rows, self._generation(seed_index[rows], at.rows(rows), draws.rows(rows))
                )
        return at

    def _conclude(
        self, seed_index: Tensor, at: NestedState, before: Candidate, streams: Streams
    ) -> NestedState:
        """Audit the best member, more widely if the seed is about to stop."""
        top = at.members.best()
        closer = (top.standing != before.standing) | (top.violated != before.violated)
        closer |= top.violates_less(before)
        moved = torch.where(top.feasible, self.reduced.differs(seed_index, top, before), closer)
        restarting = at.phase == Phase.RESTARTING
        stalls, exploring = (at.stalls + ~restarting) * ~moved, at.phase == Phase.EXPLORING
        agreed = is_agreed(self.reduced, seed_index, at)
        leaving = (agreed | self._contracted(seed_index, at, stalls)) & top.feasible & ~exploring
        leaving |= stalls >= torch.where(top.feasible, self.patience, INFEASIBLE_PATIENCE)
        leaving &= ~restarting

        members, gap, refuted = at.members, at.gap, torch.zeros_like(leaving)
        multimodal = self.reduced.follower.memory.multimodal[seed_index]
        changed = (top.x != at.incumbent.x).any(1) | (top.y != at.incumbent.y).any(1)
        widest = max(LEAST_MULTIMODAL_EFFORT, MULTIMODAL_EFFORT * self.model.ny)
        for wanted, effort in (
            (~leaving & changed, 1),
            (leaving & ~multimodal, EXIT_EFFORT),
            (leaving & multimodal, widest),
        ):
            if len(rows := indices(wanted)):
                own = seed_index[rows], members.rows(rows), effort, streams.rows(rows)
                found = audit_best(self.reduced, *own)
                members, refuted[rows] = members.put(rows, found.members), found.refuted
                gap = gap.index_copy(0, rows, found.gap)
        at = replace(
            at, members=members, incumbent=members.best(), stalls=stalls * ~refuted, gap=gap
        )
        misled = refuted & (agreed | leaving) & (at.epoch < LAST_EXPLORING_EPOCH) & ~restarting
        anew = (at.phase != Phase.EVOLVING) | (refuted & leaving)
        at = replace(at, phase=at.phase.masked_fill(misled, Phase.EXPLORING))
        at = entering(self.reduced, seed_index, at, anew)
        at = self._with_record(seed_index, at)
        # Gains that audits take back again, as on a very flat follower, would go on for ever.
        futile = (at.epoch - at.record_epoch >= self.patience + FUTILE_EPOCHS) & ~restarting
        settled = ((leaving & ~refuted) | futile) & ~self.evaluator.refused[seed_index]
        return replace(at, phase=at.phase.masked_fill(settled, Phase.SETTLED))

    def _with_record(self, seed_index: Tensor, at: NestedState) -> NestedState:
        """A clear gain sets a new record. So does a setback far too large for noise."""
        top = at.incumbent
        gain = (at.record - top.F) / self.reduced.resolution(seed_index, top.F)
        new = (gain > RECORD_GAIN) | (gain < -SAME_BASIN) | ~top.feasible
        record_epoch = torch.where(new, at.epoch, at.record_epoch)
        return replace(at, record=torch.where(new, top.F, at.record), record_epoch=record_epoch)

    def _contracted(self, seed_index: Tensor, at: NestedState, stalls: Tensor) -> Tensor:
        """Whether a search that has stalled has also run out of places to look."""
        if not len(self.box.continuous):
            return stalls >= 2
        F = at.members.F[:, : max(2, at.members.F.shape[1] // 4)]
        level = (F - F[:, :1]).abs().amax(1) <= self.reduced.resolution(seed_index, F[:, 0])
        collapsed = at.normal.width < self.model.precision.tie
        return (at.phase == Phase.EVOLVING) & (stalls >= 1) & (level | collapsed)
