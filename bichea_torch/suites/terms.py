"""Terms that several test problems share. Each reduces the last axis, unless it says not."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def named(formula: Callable[..., Any]) -> Callable[[Tensor, Tensor], Any]:
    """Give a formula each variable as an argument of its own: x1, x2, ..., y1, y2, ..."""
    return lambda x, y: formula(*x.unbind(-1), *y.unbind(-1))


def squares(v: Tensor) -> Tensor:
    return (v * v).sum(-1)


def positions(v: Tensor) -> Tensor:
    """The vector 1, 2, ..., n."""
    return torch.arange(1, v.shape[-1] + 1, dtype=v.dtype, device=v.device)


def griewank(v: Tensor, divisor: float = 4000) -> Tensor:
    return 1 + squares(v) / divisor - (v / positions(v).sqrt()).cos().prod(-1)


def rastrigin(v: Tensor) -> Tensor:
    return v.shape[-1] + (v * v - (2 * math.pi * v).cos()).sum(-1)


def rosenbrock(v: Tensor) -> Tensor:
    """Without the usual factor 100."""
    return squares(v[..., 1:] - v[..., :-1] ** 2) + squares(v[..., :-1] - 1)


def ackley(v: Tensor) -> Tensor:
    radius = torch.linalg.vector_norm(v, dim=-1) / math.sqrt(v.shape[-1])
    return 20 + math.e - 20 * (-0.2 * radius).exp() - (2 * math.pi * v).cos().mean(-1).exp()


def pairs(v: Tensor) -> Tensor:
    """Zero where v1 = v2, v3 = v4 and so on; an odd last element is free."""
    return squares(v[..., 1::2] - v[..., :-1:2])


def cubics(*parts: Tensor) -> Tensor:
    """One value per element: it, less the cubes of all the others."""
    v = torch.cat(parts, -1)
    return v + v**3 - (v**3).sum(-1, keepdim=True)


def shells(square: Tensor) -> Tensor:
    """Elementwise: negative in every second half unit of a squared radius."""
    return square - (square + 0.5).floor()


def nested_squares(v: Tensor) -> Tensor:
    return (v * v).cumsum(-1).sum(-1)


def rising_powers(v: Tensor) -> Tensor:
    return (v.abs() ** (positions(v) + 1)).sum(-1)
