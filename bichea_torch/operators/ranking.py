"""Lexicographic comparison. Keys are never packed into one number: that loses digits."""

import torch
from torch import Tensor


def order(*keys: Tensor) -> Tensor:
    """The stable order along the last axis, by the keys, most significant first."""
    index = keys[-1].argsort(dim=-1, stable=True)
    for key in reversed(keys[:-1]):
        index = index.gather(-1, key.gather(-1, index).argsort(dim=-1, stable=True))
    return index


def first(eligible: Tensor, *keys: Tensor) -> Tensor:
    """The eligible entry that `order` would put first, without sorting; 0 if there is none."""
    for key in keys:
        masked = torch.where(eligible, key, torch.inf)
        eligible = eligible & (masked == masked.amin(-1, keepdim=True))
    if not torch.compiler.is_compiling():
        return eligible.to(torch.uint8).argmax(-1)
    # The compiler's vectorized argmax can return a place beyond the end.
    count = eligible.shape[-1]
    places = torch.arange(count, dtype=keys[0].dtype, device=eligible.device)
    return torch.where(eligible, places, count).amin(-1).long() % count


def best(*keys: Tensor) -> Tensor:
    """The entry that `order` would put first."""
    return first(torch.ones_like(keys[0], dtype=torch.bool), *keys)


def precedes(own: tuple[Tensor, ...], other: tuple[Tensor, ...]) -> Tensor:
    """Whether one tuple of keys comes strictly before another."""
    before = own[-1] < other[-1]
    for mine, theirs in zip(own[-2::-1], other[-2::-1], strict=True):
        before = (mine < theirs) | ((mine == theirs) & before)
    return before


def rounded(value: Tensor, scale: Tensor | float) -> Tensor:
    """The paper's q: values that agree to p decimals become equal, for scale = 10^p."""
    return (value * scale + 0.5).floor()


def either(flag: bool | Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """Choose by a flag, which is a tensor where one compiled graph serves every sector."""
    if isinstance(flag, bool):
        return yes if flag else no
    return torch.where(flag, yes, no)
