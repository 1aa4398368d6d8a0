"""What a search of all blocks returns."""

from dataclasses import dataclass

from torch import Tensor

from ...core.rows import Rows


@dataclass(frozen=True)
class Found(Rows):
    y: Tensor  # [B, ny]: each block at its best point
    multipliers: Tensor  # [B, m]
    has_ties: Tensor  # [B]: in some block, a distant point is as good
