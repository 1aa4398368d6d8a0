"""BICHEA's local search: clones of a member walk towards corners of the follower's box."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import take
from .members import Members, Scores
from .ranking import either, first, rounded
from .walk import Walker

MAX_CLONES = 10


class CloneLayout(NamedTuple):
    """Which of the C clones belong to which of the N places in the population."""

    owner: Tensor  # [C]
    slots: Tensor  # [N, K]: each place's clones, padded by repeating its last

    @staticmethod
    def of(population: int, beta: float, device: torch.device) -> "CloneLayout":
        counts = torch.tensor(clone_counts(population, beta))
        last = counts.cumsum(0) - 1
        slots = ((last - counts + 1)[:, None] + torch.arange(int(counts[0]))).minimum(last[:, None])
        owner = torch.arange(population).repeat_interleave(counts)
        return CloneLayout(owner.to(device), slots.to(device))


def clone_counts(population: int, beta: float) -> list[int]:
    places = range(1, population + 1)
    return [min(MAX_CLONES, math.ceil(beta * population / place)) for place in places]


def pick_key(
    scores: Scores,
    F_first: bool | Tensor,
    signs: tuple[int | Tensor, int | Tensor],
    random_ties: bool | Tensor,
    luck: Tensor,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """The two keys by which a strategy picks among accepted clones."""
    F, f = signs[0] * rounded(scores.F, scale), signs[1] * rounded(scores.f, scale)
    return either(F_first, F, f), either(random_ties, luck, either(F_first, f, F))


def local_search(
    members: Members,  # [S, N]
    layout: CloneLayout,
    corner: Tensor,  # [S, C, ny]
    ratio: Tensor,  # [S, C]
    searched: Tensor,  # [S, N]
    walk: Walker,
    key: Callable[[Scores], tuple[Tensor, Tensor]],
) -> tuple[Members, Tensor]:
    """Replace each member by its picked clone, if any was accepted; also return the cost."""
    clones = members.map(lambda tensor: tensor.index_select(1, layout.owner))
    ny = corner.shape[-1]
    nx = members.point.shape[-1] - ny
    direction = torch.nn.functional.pad(corner - clones.point[..., nx:], (nx, 0))
    arrivals, cost = walk(clones, direction, ratio, searched.index_select(1, layout.owner))

    def by_member(values: Tensor) -> Tensor:
        return values.index_select(1, layout.slots.flatten()).unflatten(1, layout.slots.shape)

    slot = first(by_member(arrivals.found), *map(by_member, key(arrivals.scores)))
    picked = layout.slots[:, 0] + slot
    winners = arrivals.take(picked)
    point = members.point + winners.length[..., None] * take(direction, picked)
    return Members(point, winners.scores).where(winners.found, members), cost
