"""What BICHEA's sectors ask of a search on true responses."""

from abc import abstractmethod

from torch import Tensor

from ...core.streams import Streams
from ..reduced import Candidate, ReducedProblem
from ..stage import Stage, State


class PopulationSearch(Stage[State]):
    """Its `step` passes over the seeds that have settled."""

    reduced: ReducedProblem

    def breeding_bytes(self, population: int) -> int:
        """For one seed's generation, apart from its responses."""
        return population * (80 * self.model.nx + 32 * population) * self.model.itemsize

    @abstractmethod
    def members(self, state: State) -> Candidate:
        """[S, N]."""

    @abstractmethod
    def incumbent(self, state: State) -> Candidate:
        """[S]: the best member, as of the last audit."""

    @abstractmethod
    def gap(self, state: State) -> Tensor:
        """[S]: what the last audit found that the follower could gain."""

    @abstractmethod
    def bred(self, state: State, seed_index: Tensor, streams: Streams) -> State:
        """After one plain generation of some seeds, whether or not they have settled."""

    @abstractmethod
    def joined(
        self, state: State, seed_index: Tensor, newcomers: Candidate, streams: Streams
    ) -> State:
        """After newcomers [B, K] have competed. A better incumbent sends its seed back to work."""
