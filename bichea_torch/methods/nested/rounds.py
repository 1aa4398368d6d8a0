"""Rounds of descents and restarts, for as long as the best point is in doubt."""

from dataclasses import replace

import torch
from torch import Tensor

from ...core.rows import indices
from ...core.streams import Streams
from ...follower.base import START
from ..evolution.generation import Walk
from ..evolution.population import admit, evaluate_near, fresh_points
from ..reduced import Candidate, ReducedProblem
from .borders import along_ray, at_jump
from .exploration import (
    agrees,
    explore,
    integer_neighbours,
    leaps,
    new_starts,
    reaches,
    unconstrained_start,
)
from .restart import DESCENTS, restart_epoch
from .state import NestedState, Phase, entering, without_false_alarms

SECOND_ROUND = 4  # times as many starts as the first
MAX_SCANS = 60
LAST_EXPLORING_EPOCH = 12
# Unless this many fresh starts lead to the best point, all of the first few rounds are run.
CONFIRMATIONS, EAGER_EPOCHS = 2, 4
MANY_ARRIVALS = 6  # with fewer, a restart follows all eager rounds, and must come to rest
RAYS = 4  # under equalities, which few lines follow
DESCEND_EVERY = 4  # epochs, while a seed evolves


class Rounds:
    def __init__(self, reduced: ReducedProblem, starts: int, walk: Walk, restarts: int) -> None:
        self.reduced, self.box = reduced, reduced.box
        self.starts, self.walk, self.restarts = starts, walk, restarts

    def counts(self, epoch: int) -> tuple[int, int]:
        """How many fresh starts an epoch has, and how many from scans of the best member."""
        starts = self.starts
        if epoch == 0:
            return starts, 0
        each = starts * SECOND_ROUND // 2
        return each if epoch < EAGER_EPOCHS else starts, min(max(each, self.box.size), MAX_SCANS)

    def explore(self, seed_index: Tensor, at: NestedState, streams: Streams) -> NestedState:
        """Descend from the incumbent; for the seeds that still explore, from new starts too."""
        exploring, epoch = at.phase == Phase.EXPLORING, at.epoch
        if len(self.box.discrete):
            due = ~exploring & (at.stalls == 0) & (at.phase != Phase.RESTARTING)
        else:
            due = (at.phase == Phase.EVOLVING) & (at.stalls < DESCEND_EVERY)
            due &= epoch % DESCEND_EVERY == 0
        groups = (
            (exploring & (epoch == 0), self.counts(0)),
            (exploring & (epoch > 0) & (epoch < EAGER_EPOCHS), self.counts(1)),
            (exploring & (epoch >= EAGER_EPOCHS), self.counts(EAGER_EPOCHS)),
            (due, (0, 0)),
        )
        for wanted, counts in groups:
            if len(rows := indices(wanted)):
                own = seed_index[rows], at.rows(rows), *counts, streams.rows(rows)
                at = at.put(rows, self._descend(*own))
        return at

    def cross_borders(self, seed_index: Tensor, at: NestedState, streams: Streams) -> NestedState:
        """For seeds that have stalled, or are about to stop."""
        stalled = (at.phase == Phase.EVOLVING) | ~at.incumbent.feasible
        due = (stalled & (at.stalls % DESCEND_EVERY == 1)) | (at.phase == Phase.CONFIRMING)
        if not len(rows := indices(due & (len(self.box.continuous) > 0))):
            return at
        seed_index, members = seed_index[rows], at.members.rows(rows)
        reduced, streams = self.reduced, streams.rows(rows)
        # The members may all have left the other side of a jump.
        x, _ = fresh_points(reduced, self.starts, streams)
        others = members.join(evaluate_near(reduced, seed_index, x, members, START))
        found = at_jump(reduced, seed_index, others)[:, None]
        rays = RAYS if reduced.model.leader.equality.any() else 1
        each = torch.arange(len(rows), device=rows.device).repeat_interleave(rays)
        ends = along_ray(reduced, seed_index[each], members.rows(each), streams.split(rays))
        found = found.join(ends.unflatten(len(rows), rays))
        return replace(at, members=at.members.put(rows, admit(members, found, self.box)))

    def restart(self, seed_index: Tensor, at: NestedState, streams: Streams) -> NestedState:
        rows = indices(at.phase == Phase.RESTARTING)
        if not len(rows):
            return at
        seed_index, own = seed_index[rows], at.rows(rows)
        rugged = own.arrivals < torch.where(self._is_dear(seed_index), CONFIRMATIONS, MANY_ARRIVALS)
        restart, confirmed = restart_epoch(
            self.reduced,
            seed_index,
            own.restart,
            own.incumbent,
            rugged,
            self.walk,
            streams.rows(rows),
        )
        found = restart.members.best()[:, None]
        agreed = agrees(self.reduced, seed_index, found, restart.rival.F)[:, 0]
        own = replace(
            own,
            members=admit(own.members, restart.members.sorted()[:, :DESCENTS], self.box),
            agreed_F=torch.where(agreed, restart.rival.F, own.agreed_F),
            restart=replace(restart, count=restart.count.masked_fill(confirmed, self.restarts)),
        )
        over = own.restart.count >= self.restarts
        # The best point of the last restart has yet to be scanned.
        unscanned = leaps(self.reduced, seed_index, found[:, 0], restart.rival)
        phase = torch.where(
            over, torch.where(unscanned, Phase.EXPLORING, Phase.CONFIRMING), own.phase
        )
        return at.put(rows, entering(self.reduced, seed_index, replace(own, phase=phase), over))

    def _descend(
        self, seed_index: Tensor, at: NestedState, fresh: int, scanned: int, streams: Streams
    ) -> NestedState:
        reduced, starts = self.reduced, at.members.best()[:, None]
        first_round = fresh > 0 and not scanned
        if len(self.box.discrete):
            starts = starts.join(integer_neighbours(reduced, seed_index, at.members)[:, :8])
        first_new = starts.F.shape[1]
        if fresh:
            new = new_starts(reduced, seed_index, at.members, fresh, scanned, streams)
            islands = (
                fresh > 1 and self.reduced.model.leader.constraints and len(self.box.continuous)
            )
            if islands and (first_round or self.restarts):
                free = unconstrained_start(reduced, seed_index, at.members.best())
                new = new[:, :1].join(free, new[:, 2:])
            starts = starts.join(new)
        before, (members, ends) = at.incumbent, explore(reduced, seed_index, at.members, starts)
        at = without_false_alarms(self.reduced, seed_index, replace(at, members=members), streams)
        top = at.members.best()
        moved = reduced.differs(seed_index, top, before)
        leapt = leaps(reduced, seed_index, top, before)
        agreeing = agrees(reduced, seed_index, ends, top.F)
        arrived = reaches(reduced, seed_index, ends[:, first_new : first_new + fresh], top)
        # Descents that never left a plateau agree on nothing.
        level = (starts.F - ends.F).abs() <= reduced.resolution(seed_index, top.F)[:, None]
        stuck = level[:, first_new:].all(1) & (len(self.box.continuous) > 0)
        arrived &= ~stuck[:, None]
        at = replace(at, arrivals=at.arrivals * ~leapt + arrived.sum(1))
        phase = torch.full_like(at.phase, Phase.CONFIRMING)
        if first_round:
            phase.masked_fill_(~agreeing.all(1) | stuck, Phase.EXPLORING)
        elif fresh:
            phase = self._after_round(seed_index, at, arrived, leapt, top)
        agreed_F = torch.where(agreeing.sum(1) >= 2, top.F, at.agreed_F)
        anew = (at.phase != Phase.EVOLVING) | (moved & self._far_from_mean(at, top))
        return entering(self.reduced, seed_index, replace(at, agreed_F=agreed_F, phase=phase), anew)

    def _after_round(
        self, seed_index: Tensor, at: NestedState, arrived: Tensor, leapt: Tensor, top: Candidate
    ) -> Tensor:
        """The phase that follows a round of fresh starts [B, K], by how many reached the best."""
        dear, count = self._is_dear(seed_index), arrived.sum(1)
        rugged = (at.arrivals < CONFIRMATIONS) | ~top.feasible
        # Where responses are dear, only a late round that has gained earns a restart.
        doubtful = torch.where(dear, rugged & leapt & (at.epoch > 1), 2 * count < arrived.shape[1])
        doubtful &= at.restart.count < self.restarts
        rugged &= at.epoch + 1 < EAGER_EPOCHS
        early = (at.arrivals < MANY_ARRIVALS) & (at.epoch + 1 < EAGER_EPOCHS)
        again = torch.where(doubtful & top.feasible, (leapt | early) & ~dear, leapt | rugged)
        phase = torch.where(doubtful, Phase.RESTARTING, Phase.CONFIRMING)
        return phase.masked_fill_(again & (at.epoch < LAST_EXPLORING_EPOCH), Phase.EXPLORING)

    def _is_dear(self, seed_index: Tensor) -> Tensor:
        """Whether each response takes several searches."""
        memory = self.reduced.follower.memory
        return (memory.multimodal | memory.ties_matter | memory.nonsmooth)[seed_index]

    def _far_from_mean(self, at: NestedState, top: Candidate) -> Tensor:
        position = ((top.x - self.box.low) / self.box.span)[:, self.box.continuous]
        if not position.shape[1]:
            return torch.zeros_like(top.feasible)
        return (position - at.normal.mean).abs().amax(1) > 3 * at.normal.width
