"""What a search of all blocks returns, and its usual size."""

from dataclasses import dataclass

from torch import Tensor

from ...core.rows import Rows

# A usual search samples each block in proportion to this. With more, it also looks for ties.
PLACES = 32


@dataclass(frozen=True)
class Found(Rows):
    y: Tensor  # [B, ny]: each block at its best point
    multipliers: Tensor  # [B, m]
    rival: Tensor  # as y, but at a distant point in each block that has one as good

    @property
    def has_ties(self) -> Tensor:
        return (self.rival != self.y).any(-1)
