"""Whether the follower's objective is a sum with one term for each variable.

This is found by trial, so a black box has it too. The final check tries it again at the answer.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...core.ranking import median
from ...core.streams import Streams
from ..box import Box
from ..model import Model
from ..players import Followers

LEAST_VARIABLES = 4  # with fewer, a search of the whole box is as good
MOST_UNSEEN = 100  # variables whose terms cannot be seen, so that each must move by itself
TRIALS, PLACES = 4, 32
BREAKING = {
    "abs", "relu", "clamp", "clamp_min", "clamp_max", "clip", "minimum", "maximum", "min", "max",
    "amin", "amax", "where", "floor", "ceil", "round", "trunc", "frac", "sign", "remainder", "mod",
    "floor_divide", "gt", "ge", "lt", "le", "eq", "ne", "detach",
}  # fmt: skip


class Separation(NamedTuple):
    # Maps x [P, nx], y [P, ny] and their context to the terms [P, ny], if a call shows them.
    terms: Callable[..., Tensor] | None


class _LastSum(TorchFunctionMode):
    """Keeps what the last sum or mean over values of a given shape has added up."""

    def __init__(self, shape: torch.Size) -> None:
        super().__init__()
        self.shape, self.terms = shape, torch.zeros(0)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_sum = getattr(function, "__name__", "") in ("sum", "mean") and bool(args)
        if is_sum and getattr(args[0], "shape", None) == self.shape:
            self.terms = args[0]
        return function(*args, **(kwargs or {}))


def exchanged(one: Tensor, other: Tensor, chances: Tensor) -> Tensor:
    """[..., 4, n]: two points, and the two that they become by exchanging some variables."""
    swaps = chances < 0.5
    return torch.stack(
        [one, other, torch.where(swaps, other, one), torch.where(swaps, one, other)], -2
    )


def grid_over(box: Box, shares: Tensor) -> Tensor:
    """[..., 2K, n] for shares [..., K, 1]: an even grid, and one that is denser near zero."""
    even, zero = box.low + shares * box.width, box.nearest_zero()
    room = torch.where(even > zero, box.high - zero, zero - box.low)
    return box.clip(
        torch.cat([even, zero + (even - zero) * ((even - zero) / room).nan_to_num(0) ** 2], -2)
    )


def is_additive(values: Tensor, eps: float) -> Tensor:
    """From f [..., 4] at such points. Its sum stays the same where no term joins two variables."""
    error = values[..., :2].sum(-1) - values[..., 2:].sum(-1)
    return error.abs() <= 256 * eps * values.abs().amax(-1)


def find_separation(model: Model, allowance: float) -> tuple[Separation | None, int]:
    """Only if searching the variables apart pays. Also returns the points that it has evaluated."""
    level, box, n = model.follower, model.follower.box, model.ny
    is_plain = not (level.constraints or box.has_open_ends or model.is_game or model.solver)
    if not (is_plain and n >= LEAST_VARIABLES and model.vectorized and allowance > 8 * TRIALS):
        return None, 0
    streams = Streams.of([0], model.device, model.dtype).at("separation")
    x, y = model.trial_x[:TRIALS].repeat_interleave(4, 0), model.trial_y
    points = exchanged(y[:TRIALS], y[-TRIALS:], streams.uniform(TRIALS, n)[0]).flatten(0, 1)
    with torch.no_grad():
        f = level.raw(x.clone(), points.clone())[:, 0]
        if not is_additive(f.view(-1, 4), model.precision.eps).all():
            return None, len(x)
        separation, cost = Separation(_terms_of(model, x, points, f)), 2 * len(x)
        if isinstance(level, Followers) and level.are_many and separation.terms:
            return separation, cost
        if not separation.terms:  # a call for each variable pays only where descents cannot help
            cost += 1
            if _is_smooth(model):
                return None, cost
        scan = math.prod(_scan_size(model, separation)) * (1 if separation.terms else n)
        if cost + scan > allowance or not (separation.terms or n <= MOST_UNSEEN):
            return None, cost
        return separation if _has_basins(model, separation) else None, cost + scan


class _Breaks(TorchFunctionMode):
    """Notes an operation that puts a kink or a jump into a tensor with a gradient."""

    found = False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if any(isinstance(own, Tensor) and own.requires_grad for own in args):
            self.found |= getattr(function, "__name__", "").strip("_") in BREAKING
        return function(*args, **(kwargs or {}))


def _is_smooth(model: Model) -> bool:
    x, y = model.trial_x[:1].clone(), model.trial_y[:1].clone().requires_grad_()
    with torch.enable_grad(), _Breaks() as breaks, suppress(RuntimeError):  # NumPy refuses such a y
        return model.follower.raw(x, y.clone()).requires_grad and not breaks.found
    return False


def _terms_of(model: Model, x: Tensor, points: Tensor, f: Tensor) -> Callable[..., Tensor] | None:
    level = model.follower

    def seen(x: Tensor, y: Tensor, *context: Tensor) -> Tensor:
        x, y = level.stated_points(x, y)
        if isinstance(level, Followers):
            return level.objectives(x, y, *context) * level.weights
        with _LastSum(y.shape) as last:
            level.objective(x, y, *context)
        return last.terms.to(x.dtype)

    terms = seen(x.clone(), points.clone())
    if terms.shape != points.shape:
        return None
    terms, f, points = (part.unflatten(0, (-1, 4)) for part in (terms, f, points))
    kept = torch.where(points[:, 2] == points[:, 0], terms[:, 0], terms[:, 1])
    change, total = f.diff(dim=1).flatten(), terms.sum(2).diff(dim=1).flatten()
    factor, tolerance = median(change / total, 0), model.precision.eps**0.7
    explains = (change - factor * total).abs().max() <= tolerance * f.abs().max()
    if not (explains and torch.allclose(terms[:, 2], kept, tolerance, 0)):
        return None
    return lambda *at: factor * seen(*at)


def _scan_size(model: Model, separation: Separation) -> tuple[int, int]:
    """The decisions, and the places at each."""
    return (len(model.trial_x), 8 * PLACES) if separation.terms else (TRIALS // 2, PLACES)


def _has_basins(model: Model, separation: Separation) -> bool:
    """Whether some variable has several local minima. Otherwise Newton steps are faster."""
    box, n = model.follower.box, model.ny
    trials, places = _scan_size(model, separation)
    shares = torch.linspace(0, 1, places // 2, device=model.device, dtype=model.dtype)[:, None]
    grid = grid_over(box, shares).sort(0).values
    for x, y in zip(model.trial_x[:trials], model.trial_y, strict=False):
        if separation.terms:
            profiles = separation.terms(x.repeat(places, 1), grid.clone())
        else:
            points = torch.where(torch.eye(n, device=y.device) > 0, grid[:, None], y).flatten(0, 1)
            profiles = model.follower.raw(x.repeat(len(points), 1), points)[:, 0].view(places, n)
        rounding = 256 * model.precision.eps * profiles.abs()
        has_risen = (profiles - profiles.cummin(0).values > rounding)[:-1]
        if (has_risen & (profiles.diff(dim=0) < -rounding[1:])).any():
            return True
    return False
