"""Swaps as the local step, for a leader whose variables are all integers."""

from dataclasses import replace

from torch import Tensor

from ....core.rows import indices
from ....core.streams import Streams
from ...memetic.starts import Descents
from ...memetic.stopping import Tally
from ...reduced import Candidate
from ..base import LocalStep, NoMemory
from .neighbours import BATCHED, neighbours


class SwapStep(LocalStep[NoMemory]):
    memory_type = NoMemory

    def blank(self, seed_index: Tensor, members: Candidate) -> NoMemory:
        return NoMemory()

    def bytes_per_seed(self, descents: int) -> int:
        return self.reduced.follower.bytes_for(2 * BATCHED)

    def descend(
        self,
        seed_index: Tensor,
        memory: NoMemory,
        starts: Descents,
        members: Candidate,
        tally: Tally,
        streams: Streams,
    ) -> tuple[NoMemory, Descents]:
        """Each start moves to its best neighbour, for as long as that is clearly better."""
        shape, ends = starts.active.shape, starts.candidate.flatten()
        seeds, draws = seed_index.repeat_interleave(shape[1]), streams.split(shape[1])
        rows = indices(starts.active.flatten())
        for iteration in range(self.tuning.iterations):
            if not len(rows):
                break
            here = ends.rows(rows)
            found = neighbours(self.reduced, seeds[rows], here, draws.at(iteration).rows(rows))
            top = found.found.best()
            gains = self.reduced.improves(seeds[rows], top, here)
            ends, rows = ends.put(rows, top.where(gains, here)), rows[gains]
        return memory, replace(starts, candidate=ends.unflatten(*shape))
