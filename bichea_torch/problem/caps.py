"""Limits on each seed's evaluations."""

from typing import NamedTuple

from torch import Tensor

NONE = 2**61


class Caps(NamedTuple):
    total: int = NONE
    leader: int = NONE
    follower: int = NONE

    @staticmethod
    def of(given: int | tuple[int | None, int | None] | None) -> "Caps":
        """From `max_evaluations`."""
        if isinstance(given, tuple):
            return Caps(NONE, given[0] or NONE, given[1] or NONE)
        return Caps(min(given or NONE, NONE))

    def __bool__(self) -> bool:
        return self.least < NONE

    @property
    def least(self) -> int:
        return min(self)

    def left(self, counts: Tensor, level: int | None = None) -> Tensor:
        """[S], after counts [2, S]: the points left for one level, or for either."""
        left = self.total - counts.sum(0)
        for index in (0, 1) if level is None else (level,):
            left = left.minimum(self[1 + index] - counts[index])
        return left

    def less(self, total: int, leader: int, follower: int) -> "Caps":
        kept = total, leader, follower
        return Caps(*(cap - spent * (cap < NONE) for cap, spent in zip(self, kept, strict=True)))
