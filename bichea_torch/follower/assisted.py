"""Follower solvers that leave part of their work to a general one."""

from typing import Any

from torch import Tensor

from ..core.streams import Streams
from .base import Certificate, FollowerSolver, Memory, Response


class AssistedFollower(FollowerSolver[Any]):
    """It shares the memory of its `helper`, whose answers are the default."""

    def __init__(self, helper: FollowerSolver[Any]) -> None:
        self.helper, self.uses_autograd = helper, helper.uses_autograd
        super().__init__(helper.task)

    @property
    def memory(self) -> Any:
        return self.helper.memory

    @memory.setter
    def memory(self, memory: Any) -> None:
        self.helper.memory = memory

    def blank_memory(self, common: Memory) -> Any:
        return self.helper.blank_memory(common)

    def bytes_for(self, rows: int) -> int:
        return self.helper.bytes_for(rows)

    def tie_margin(self, seed_index: Tensor, f: Tensor) -> Tensor:
        return self.helper.tie_margin(seed_index, f)

    def unchecked_ties(self) -> Tensor:
        return self.helper.unchecked_ties()

    def remember(self, y: Tensor) -> None:
        self.helper.remember(y)

    def certify(self, x: Tensor, y: Tensor, streams: Streams, effort: float) -> Certificate:
        return self.helper.certify(x, y, streams, effort)

    def tied(self, seed_index: Tensor, given: Response, other: Response) -> Tensor:
        # A given y may use up the constraints' tolerance, and so seem a little better than any.
        tolerance_gain = other.multipliers.abs().nan_to_num(0) @ self.feasibility.tolerance
        margin = 10 * self.tie_margin(seed_index, given.f) + 2 * tolerance_gain
        return other.finished & ((other.f - given.f).abs() <= margin)
