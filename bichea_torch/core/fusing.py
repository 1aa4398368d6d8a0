"""A few operations with a second form, for the compiler. Both forms give the same values.

In compiled C++ a choice by comparison is one instruction, where a minimum or a test for NaN
takes several; run eagerly, it is the other way round.
"""

import torch
from torch import Tensor

# `is_compiling` holds in every thread for as long as one of them compiles.
from torch.compiler import is_dynamo_compiling as is_compiling


def stored(values: Tensor) -> Tensor:
    """Makes the compiler compute the values once, not again in every loop that reads them."""
    if not is_compiling() or not values.numel():
        return values
    values = values.contiguous()
    return values.as_strided(values.shape, values.stride())


def clamped(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    if is_compiling():
        return torch.where(values < low, low, torch.where(values > high, high, values))
    if values.stride(-1) > 1:  # along columns, only one limit at a time vectorizes
        return values.clamp_min(low).clamp_max_(high)
    return values.clamp(low, high)


def finite_or(values: Tensor, instead: float) -> Tensor:
    if is_compiling():
        return torch.where(values.abs() < torch.inf, values, instead)
    return values.nan_to_num(instead, instead, instead)


def is_broken(value: Tensor, other: Tensor) -> Tensor:
    """1 where `value` is not finite or `other`, which is never NaN or -inf, is infinite."""
    if is_compiling():
        return (torch.where(value.abs() < torch.inf, other, torch.inf) == torch.inf).to(value.dtype)
    return (finite_or(value, torch.inf).maximum(other) == torch.inf).to(value.dtype)


def positive_part(values: Tensor, huge: float) -> Tensor:
    """`huge` stands in for NaN and for infinity."""
    if is_compiling():
        return torch.where(values <= 0, 0, torch.where(values < torch.inf, values, huge))
    return values.clamp_min(0).nan_to_num_(huge, huge)


def is_positive(sizes: Tensor) -> Tensor:
    """1 or 0, for sizes that are not negative."""
    return (sizes > 0).to(sizes.dtype) if is_compiling() else sizes.sign()


def decided(wins: Tensor, level: Tensor, otherwise: Tensor, dtype: torch.dtype) -> Tensor:
    """wins | (level & otherwise). Compiled, as 1 or 0: there `|` and `&` repack their masks."""
    if is_compiling():
        return torch.where(wins, 1, torch.where(level, otherwise.to(dtype), 0))
    return wins | (level & otherwise)
