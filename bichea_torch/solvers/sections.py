"""Bisection with many points at a time, for each row."""

from collections.abc import Callable

import torch
from torch import Tensor

SECTIONS = 16


def last_holding(holds: Callable[[Tensor], Tensor], like: Tensor, rounds: int) -> Tensor:
    """How far from 0 towards 1 a condition lasts: [B]. It maps shares [B, P] to flags [B, P]."""
    share = torch.zeros_like(like)
    places = torch.arange(1, SECTIONS + 1, dtype=like.dtype, device=like.device)
    for round_ in range(1, rounds + 1):
        width = SECTIONS**-round_
        lasting = holds((share[:, None] + width * places).clamp_max(1)).cumprod(1).sum(1)
        share = (share + width * lasting.to(like.dtype)).clamp_max(1)
    return share
