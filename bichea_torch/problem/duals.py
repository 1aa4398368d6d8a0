"""The follower's duals, as a leader with `duals=True` reads them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .definition import Function
from .functions import KINDS


class Duals(NamedTuple):
    """Derivatives of the follower's optimal value, in the user's sign: [..., m] each."""

    ge: Any
    le: Any
    eq: Any


def as_duals(multipliers: Any, kinds: list[int], factors: list[float]) -> Duals:
    """From the multipliers [..., m] of min f under constraints ≥ 0, which are sorted by kind.

    The factors turn the derivative of that f into the derivative of its own follower's objective.
    """
    is_tensor = isinstance(multipliers, Tensor)
    multipliers = multipliers * (
        multipliers.new_tensor(factors) if is_tensor else np.array(factors)
    )
    ends = np.cumsum([0, *(kinds.count(index) for index in range(len(KINDS)))]).tolist()
    ge, le, eq = (multipliers[..., ends[index] : ends[index + 1]] for index in range(len(KINDS)))
    return Duals(ge + 0.0, 0.0 - le, eq + 0.0)


def reading_duals(function: Function, ny: int, kinds: list[int], factors: list[float]) -> Function:
    """A function of x and of y with the multipliers behind it.

    Where y is no response, as in the published sectors, there are none, and each counts as 1.
    """

    def reading(x: Any, joined: Any, *context: Any) -> Any:
        multipliers, shape = joined[..., ny:], (*joined.shape[:-1], len(kinds))
        if multipliers.shape != shape:
            ones = joined.new_ones if isinstance(joined, Tensor) else np.ones
            multipliers = ones(shape)
        return function(x, joined[..., :ny], as_duals(multipliers, kinds, factors), *context)

    return reading


def with_multipliers(y: Tensor, multipliers: Tensor) -> Tensor:
    return torch.cat([y, multipliers.nan_to_num(0).expand(*y.shape[:-1], -1)], -1)
