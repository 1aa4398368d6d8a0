"""Starts of other kinds than the search's own, so that the check has other blind spots."""

from typing import Any

import torch
from torch import Tensor

from ...core.ranking import order
from ...core.rows import take
from ...core.streams import Streams, to_index
from ...solvers.scans import at_small_scales, best_of_groups, mirrored, special_values
from ..base import APART, FollowerSolver, Solution

SAMPLES = 64  # from which each start at a small scale is picked
ELITE = 12  # the minima that are combined


def probes(
    solver: FollowerSolver[Any],
    seed_index: Tensor,
    x: Tensor,
    y: Tensor,
    effort: float,
    streams: Streams,
) -> Tensor:
    """[B, K, ny]: the best of y with variables at special values, and of tiny values; -y."""
    box, special = solver.box, special_values(solver.box)
    single = torch.eye(box.size, dtype=torch.bool, device=y.device)
    one_moved = torch.where(single, special[:, None], y[:, None, None]).flatten(1, 2)
    moved = torch.cat([special.expand(len(y), -1, -1), one_moved], 1)
    if effort < 0.5:
        return _best(solver, seed_index, x, moved, moved.shape[1])
    small = at_small_scales(box, 4 * SAMPLES, streams.at("scales"))
    picks = [
        _best(solver, seed_index, x, *pair) for pair in ((moved, 1 + box.size), (small, SAMPLES))
    ]
    return torch.cat([*picks, mirrored(box, y, small[:, 0])[:, :1]], 1)


def combinations(
    solver: FollowerSolver[Any],
    seed_index: Tensor,
    x: Tensor,
    minima: Solution,
    count: int,
    streams: Streams,
) -> Tensor:
    """[B, count, ny]: means of the best minima, and sums a + b - c. Neither needs axes."""
    ranked = take(minima.y, order(minima.violation, minima.f)[:, : 8 * ELITE])
    repeats = (solver.box.distance(ranked[:, :, None], ranked[:, None]) < APART).tril(-1).any(2)
    elite = take(ranked, order(repeats.to(torch.uint8))[:, :ELITE])
    size, sums = elite.shape[1], count - count // 4
    one, other, third = (
        take(elite, index) for index in to_index(streams.uniform(3, 8 * sums), size).unbind(1)
    )
    shifted = _best(solver, seed_index, x, solver.box.clip(one + other - third), 8, unlike=elite)
    weights = streams.at("means").uniform(count // 4, size)
    return torch.cat([shifted, solver.box.clip(weights @ elite / weights.sum(2, keepdim=True))], 1)


def _best(
    solver: FollowerSolver[Any],
    seed_index: Tensor,
    x: Tensor,
    points: Tensor,
    group: int,
    unlike: Tensor | None = None,
) -> Tensor:
    """The best of each group of the points [B, P, ny]; if it can be, none that is known already."""
    f, *key = solver.screened(seed_index, x, points)
    known = torch.zeros_like(f)
    if unlike is not None:
        known += solver.box.distance(points[:, :, None], unlike[:, None]).amin(2) < APART
    return take(points, best_of_groups(group, known, *key, f))
