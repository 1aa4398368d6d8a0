"""The joint descent as the local step. L-BFGS polishes the ends that are not exact."""

from dataclasses import dataclass, replace

from torch import Tensor

from ....core.rows import Rows, indices
from ....core.streams import Streams
from ....follower.base import Response, Start
from ...memetic.starts import Descents
from ...memetic.stopping import Tally
from ...memetic.tuning import Tuning
from ...reduced import Candidate, ReducedProblem
from ..base import LocalStep
from ..lbfgs.step import LbfgsMemory, LbfgsStep
from .descent import JointDescent, JointIterates


@dataclass(frozen=True)
class JointMemory(Rows):
    iterates: JointIterates  # [S, K]
    starts: Descents  # of the joint descents under way; afterwards none is active
    polishing: LbfgsMemory


class JointStep(LocalStep[JointMemory]):
    memory_type = JointMemory

    def __init__(self, reduced: ReducedProblem, tuning: Tuning) -> None:
        super().__init__(reduced, tuning)
        self.descent, self.polisher = JointDescent(reduced), LbfgsStep(reduced, tuning)
        self.places = self.polisher.places

    def blank(self, seed_index: Tensor, members: Candidate) -> JointMemory:
        none = Descents.of(members[:, [0] * self.places], False)
        iterates = self._begun(seed_index, none)
        return JointMemory(iterates, none, self.polisher.blank(seed_index, members))

    def _begun(self, seed_index: Tensor, starts: Descents) -> JointIterates:
        flat, seeds = starts.flatten(), seed_index.repeat_interleave(self.places)
        begun = self.descent.begin(seeds, flat.candidate)
        return replace(begun, ended=~flat.active).unflatten(-1, self.places)

    def bytes_per_seed(self, descents: int) -> int:
        return self.polisher.bytes_per_seed(descents) + self.reduced.follower.bytes_for(descents)

    def is_busy(self, seed_index: Tensor, memory: JointMemory) -> Tensor:
        return memory.starts.active.any(1) | self.polisher.is_busy(seed_index, memory.polishing)

    def descend(
        self,
        seed_index: Tensor,
        memory: JointMemory,
        starts: Descents,
        members: Candidate,
        tally: Tally,
        streams: Streams,
    ) -> tuple[JointMemory, Descents]:
        starts, is_final = self.polisher.relaxed(
            seed_index, starts.filled(self.places, members[:, 0])
        )
        is_new, begun = starts.active.any(1), self._begun(seed_index, starts)
        begun = replace(begun, ended=begun.ended | is_final, is_exact=is_final)
        starts = starts.where(is_new, memory.starts)
        flat = begun.where(is_new, memory.iterates).flatten()
        seeds = seed_index.repeat_interleave(self.places)
        for _ in range(self.tuning.iterations):
            if len(rows := indices(~flat.ended & ~self.reduced.evaluator.refused[seeds])):
                flat = flat.put(rows, self.descent.step(seeds[rows], flat.rows(rows)))
        iterates = flat.unflatten(len(seed_index), self.places)
        starts = replace(starts, candidate=self._answered(seeds, flat, starts.flatten()))
        is_over = iterates.ended.all(1, keepdim=True)
        polishing, ends = self.polisher.advance(
            seed_index, memory.polishing, replace(starts, active=starts.active & is_over), tally,
            iterates.is_exact & starts.candidate.feasible,
        )  # fmt: skip
        going = replace(starts, active=starts.active & ~is_over)
        return JointMemory(iterates, going, polishing), ends.where(is_over[:, 0], starts)

    def _answered(self, seed_index: Tensor, at: JointIterates, starts: Descents) -> Candidate:
        """[B, K]: at the true responses nearest to the iterates [B·K], unless they were better."""

        def answered(rows: Tensor, _: Candidate) -> Candidate:
            own = at.rows(rows)[:, None]
            start = Start(own.y, None, own.round.anchor.multipliers)
            return self.reduced.evaluate(seed_index[rows], own.x, start)[:, 0]

        def as_it_is(rows: Tensor, _: Candidate) -> Candidate:
            """A solver would leave the tie that the leader has picked."""
            own, follower = at.rows(rows), self.reduced.follower
            point, no = (seed_index[rows], own.x[:, None], own.y[:, None]), ~own.ended
            values = follower.evaluator.follower(*point)[:, 0]
            found = follower.solution(own.y, values, no.long(), own.round.anchor.multipliers, no)
            leader = follower.evaluator.leader(*point)[:, 0]
            return self.reduced.candidate(own.x, Response.of(found, leader))

        wanted = starts.active & ~self.reduced.evaluator.refused[seed_index]
        found = starts.candidate.changed(wanted & ~at.is_exact, answered)
        found = found.changed(wanted & at.is_exact, as_it_is)
        is_worse = self.reduced.improves(seed_index, starts.candidate, found)
        return starts.candidate.where(is_worse, found).unflatten(-1, self.places)

    def offspring(
        self,
        seed_index: Tensor,
        memory: JointMemory,
        members: Candidate,
        tally: Tally,
        streams: Streams,
    ) -> tuple[JointMemory, Candidate]:
        members = self.polisher.offspring(seed_index, memory.polishing, members, tally, streams)[1]
        return memory, members
