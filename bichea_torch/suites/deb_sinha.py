"""MTP1, MTP2, MTP4 and DS1-DS5, with two objectives at each level.

They are from Kalyanmoy Deb and Ankur Sinha, Evolutionary Computation 18(3), 2010, where MTP is
called TP. In a deceptive form, a follower that is not optimal improves the leader's objectives.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.errors import ProblemError
from ..problem.definition import Level, Optimum, Problem
from .terms import named, positions, squares

SAMPLES, POINTS = 3000, 500  # along each arc of a front, and in the known front
HOLE = 0.02  # of a front's extent


def _along(low: float, high: float, count: int = SAMPLES) -> Tensor:
    return torch.linspace(low, high, count, dtype=torch.float64, device="cpu")


def _known(first: Tensor, second: Tensor, *, sign: int = 1) -> Optimum:
    """The nondominated ones among these values of the two objectives, evenly spaced."""
    F = sign * torch.stack([first.flatten(), second.flatten()], 1)
    F = F[F[:, 0].argsort()]
    F = F[F[:, 1] <= F[:, 1].cummin(0).values]
    steps, extent = F.diff(dim=0, prepend=F[:1]), (F[-1] - F[0]).abs()
    lengths = (steps.norm(dim=1) * ((steps / extent).norm(dim=1) < HOLE)).cumsum(0)
    places = torch.searchsorted(lengths, _along(0, 1, POINTS) * lengths[-1])
    return Optimum(sign * F[places.clamp_max(len(F) - 1)])


def _both(objectives: Callable[..., Any], bounds: Any, **options: Any) -> Level:
    return Level(objectives, bounds, **{"maximize": [False, False], **options})


def _equal_sizes(nx: int, ny: int) -> int:
    if nx != ny or nx < 3:
        raise ProblemError("DS1-DS3 have the same number of variables at each level, at least 3.")
    return nx


def _one_leader(nx: int, ny: int) -> None:
    if nx != 1 or ny < 3:
        raise ProblemError("This problem has one leader variable and at least 3 of the follower's.")


def mtp1() -> Problem:
    y2 = _along(-1, 0)
    return Problem(
        _both(
            named(lambda x, y1, y2: [y1 - x, y2]), [(0, 1)], ge=named(lambda x, y1, y2: 1 + y1 + y2)
        ),
        _both(
            named(lambda x, y1, y2: [y1, y2]),
            [(-1, 1)] * 2,
            le=named(lambda x, y1, y2: y1**2 + y2**2 - x**2),
        ),
        known_optimum=_known(-1 - y2 - torch.hypot(1 + y2, y2), y2),
    )


def mtp2(nx: int = 1, ny: int = 14) -> Problem:
    _one_leader(nx, ny)

    def leader(x: Tensor, y: Tensor) -> list[Tensor]:
        distance = (y[..., 0] - 1) ** 2 + squares(y[..., 1:])
        return [distance + squares(x), distance + squares(x - 1)]

    def follower(x: Tensor, y: Tensor) -> list[Tensor]:
        return [squares(y), squares(y[..., :1] - x) + squares(y[..., 1:])]

    x = _along(0.5, 1)
    return Problem(
        _both(leader, [(-1, 2)]),
        _both(follower, [(-1, 2)] * ny),
        known_optimum=_known(x**2 + (x - 1) ** 2, 2 * (x - 1) ** 2),
    )


def mtp4() -> Problem:
    def gains(x1: Tensor, x2: Tensor, y1: Tensor, y2: Tensor, y3: Any) -> list[Tensor]:
        return [x1 + 9 * x2 + 10 * y1 + y2 + 3 * y3, 9 * x1 + 2 * x2 + 2 * y1 + 7 * y2 + 4 * y3]

    def leader_excess(x1: Tensor, x2: Tensor, y1: Tensor, y2: Tensor, y3: Tensor) -> list[Tensor]:
        return [
            3 * x1 + 9 * x2 + 9 * y1 + 5 * y2 + 3 * y3 - 1039,
            -4 * x1 - x2 + 3 * y1 - 3 * y2 + 2 * y3 - 94,
        ]

    def own_gains(x1: Tensor, x2: Tensor, y1: Tensor, y2: Tensor, y3: Tensor) -> list[Tensor]:
        return [
            4 * x1 + 6 * x2 + 7 * y1 + 4 * y2 + 8 * y3,
            6 * x1 + 4 * x2 + 8 * y1 + 7 * y2 + 4 * y3,
        ]

    def own_excess(x1: Tensor, x2: Tensor, y1: Tensor, y2: Tensor, y3: Tensor) -> list[Tensor]:
        return [
            3 * x1 - 9 * x2 - 9 * y1 - 4 * y2 - 61,
            5 * x1 + 9 * x2 + 10 * y1 - y2 - 2 * y3 - 924,
            3 * x1 - 3 * x2 + y2 + 5 * y3 - 420,
        ]

    # On the front y3 = 0, and the leader's first constraint and the follower's last two are active.
    x2 = _along(0, 955 / 33)
    x1 = (11353 + 93 * x2) / 96
    y2 = 420 - 3 * (x1 - x2)
    first, second = gains(x1, x2, (924 - 5 * x1 - 9 * x2 + y2) / 10, y2, 0)
    return Problem(
        _both(named(gains), [(0, 1000)] * 2, le=named(leader_excess), maximize=[True, True]),
        _both(named(own_gains), [(0, 1000)] * 3, le=named(own_excess), maximize=[True, True]),
        known_optimum=_known(first, second, sign=-1),
    )


def _on_circle(across: Any, up: Any, radius: Any, angle: Tensor, shift: Any = 0) -> list[Tensor]:
    return [across + shift - radius * angle.cos(), up + shift - radius * angle.sin()]


def ds1(nx: int = 10, ny: int = 10, deceptive: bool = False) -> Problem:
    size, sign = _equal_sizes(nx, ny), -1 if deceptive else 1

    def leader(x: Tensor, y: Tensor) -> list[Tensor]:
        turn, rest = math.pi * x[..., 0], x[..., 1:]
        shift = squares(rest - positions(rest) / 2) + sign * squares(y[..., 1:] - rest)
        angle = math.pi / 2 * y[..., 0] / x[..., 0]
        return _on_circle(1.1 - turn.cos(), 1.1 - turn.sin(), 0.1, angle, shift)

    def follower(x: Tensor, y: Tensor) -> list[Tensor]:
        error = (y - x)[..., 1:]
        waves = math.pi / size * error
        return [
            y[..., 0] ** 2 + squares(error) + 10 * (1 - waves.cos()).sum(-1),
            squares(y - x) + 10 * waves.sin().abs().sum(-1),
        ]

    return Problem(
        _both(leader, [(1, 4)] + [(-size, size)] * (size - 1)),
        _both(follower, [(-size, size)] * size),
        known_optimum=_known(*_on_circle(1.1, 1.1, 1.1, _along(0, math.pi / 2))),
    )


def _ds2_centre(x1: Tensor) -> tuple[Tensor, Tensor]:
    cosine, sine = math.cos(math.pi / 5), math.sin(math.pi / 5)
    ripple = ((5 * math.pi * x1).sin().abs() / 50).sqrt()
    return (
        torch.where(x1 > 1, x1 - 1 + cosine, cosine * x1 + sine * ripple),
        torch.where(x1 > 1, (x1 - 1) / 10 - sine, cosine * ripple - sine * x1),
    )


def ds2(nx: int = 10, ny: int = 10, deceptive: bool = False) -> Problem:
    size, sign = _equal_sizes(nx, ny), -1 if deceptive else 1

    def leader(x: Tensor, y: Tensor) -> list[Tensor]:
        rest = x[..., 1:]
        shift = squares(rest) + 10 * (1 - (math.pi / size * rest).cos()).sum(-1)
        shift = shift + sign * squares(y[..., 1:] - rest)
        angle = 2 * math.pi * y[..., 0] / x[..., 0]
        return _on_circle(*_ds2_centre(x[..., 0]), 0.25, angle, shift)

    def follower(x: Tensor, y: Tensor) -> list[Tensor]:
        return [y[..., 0] ** 2 + squares((y - x)[..., 1:]), (positions(y) * (y - x) ** 2).sum(-1)]

    centres = _ds2_centre(_along(0, 1, 6).clamp_min(0.001)[:, None])
    return Problem(
        _both(leader, [(0.001, size)] + [(-size, size)] * (size - 1)),
        _both(follower, [(-size, size)] * size),
        known_optimum=_known(*_on_circle(*centres, 0.25, _along(0, math.pi / 2))),
    )


def _ds3_radius(x1: Tensor) -> Tensor:
    return 0.1 + 0.15 * (2 * math.pi * (x1 - 0.1)).sin().abs()


def ds3(nx: int = 10, ny: int = 10, deceptive: bool = False) -> Problem:
    """The paper's x1 moves in steps of 0.1. Our first variable is the integer 10·x1."""
    size, sign = _equal_sizes(nx, ny), -1 if deceptive else 1

    def offset(x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([x[..., :1] / 10, x[..., 1:]], -1) - y

    def leader(x: Tensor, y: Tensor) -> list[Tensor]:
        x1, rest, away = x[..., 0] / 10, x[..., 2:], offset(x, y)
        shift = squares(rest - 1 - positions(rest) / 2) + sign * squares(away[..., 2:])
        angle = 4 * away[..., 1].atan2(away[..., 0])
        return _on_circle(x1, x[..., 1], _ds3_radius(x1), angle, shift)

    def follower(x: Tensor, y: Tensor) -> list[Tensor]:
        return [y[..., index] + squares((y - x)[..., 2:]) for index in (0, 1)]

    x1 = _along(0, 1.5, 16)[:, None]
    arcs = _on_circle(x1, (1 - x1**2).relu(), _ds3_radius(x1), _along(0, math.pi / 2))
    return Problem(
        _both(
            leader,
            [(0, 10 * size)] + [(0, size)] * (size - 1),
            ge=lambda x, y: x[..., 1] + (x[..., 0] / 10) ** 2 - 1,
            integer=[True] + [False] * (size - 1),
        ),
        _both(
            follower, [(-size, size)] * size, le=lambda x, y: squares(offset(x, y)[..., :2]) - 0.04
        ),
        known_optimum=_known(*arcs),
    )


def ds4(nx: int = 1, ny: int = 9, deceptive: bool = False, stepped: bool = False) -> Problem:
    """DS5 if it is `stepped`. Only the leader feels y2 up to the middle one."""
    _one_leader(nx, ny)
    middle = (ny + 1) // 2

    def shares(x: Tensor, y: Tensor, factor: Any = 1) -> list[Tensor]:
        return [factor * x[..., 0] * (1 - y[..., 0]), factor * x[..., 0] * y[..., 0]]

    def leader(x: Tensor, y: Tensor) -> list[Tensor]:
        first, second = shares(x, y, 1 + squares(y[..., 1:middle]))
        return [first * (1 - squares(y[..., middle:])) if deceptive else first, second]

    def slack(x: Tensor, y: Tensor) -> Tensor:
        first, second = shares(x, y)
        return x[..., 0] - 1.8 + (5 * first).floor() / 5 if stepped else first + second / 2 - 1

    x = _along(1, 1.8, 5)[:, None] if stepped else _along(1, 2)
    first = (1.8 - x + _along(0, 0.2)) if stepped else 2 - x
    return Problem(
        _both(leader, [(1, 2)], ge=slack),
        _both(
            lambda x, y: shares(x, y, 1 + squares(y[..., middle:])),
            [(0, 1)] + [(-ny, ny)] * (ny - 1),
        ),
        known_optimum=_known(first, x - first),
    )


_DS: list[Callable[..., Problem]] = [ds1, ds2, ds3, ds4, partial(ds4, stepped=True)]
PROBLEMS: dict[str, Callable[..., Problem]] = {
    "MTP1": mtp1,
    "MTP2": mtp2,
    "MTP4": mtp4,
    **{f"DS{number}": build for number, build in enumerate(_DS, 1)},
    **{f"DS{number}D": partial(build, deceptive=True) for number, build in enumerate(_DS, 1)},
}
