"""Choosing parents."""

import torch
from torch import Tensor

from ..rows import indices, take
from .members import Members
from .ranking import precedes, rounded
from .streams import to_distinct_pair

NEIGHBOUR_SHARE = 0.05
TOURNAMENT_SCALE = 1e3  # objectives tie at three decimals


def novelty(points: Tensor, wanted: Tensor | None = None) -> Tensor:
    """How far each of the points [S, N, D] is from its nearest neighbours, as a whole number.

    With a mask [S, N], only the `wanted` points are ranked, which is most of the cost.
    """
    neighbours = max(1, int(NEIGHBOUR_SHARE * points.shape[1]))
    centred = points - points[:, :1]
    norms = (centred * centred).sum(-1)
    # Each row lacks its own point's norm, which does not change who is nearest.
    apart = torch.baddbmm(norms[:, None], centred, centred.mT, alpha=-2).flatten(0, 1)

    def summed(rows: Tensor) -> Tensor:  # the nearest of all is the point itself
        return rows.topk(neighbours + 1, largest=False).values.sum(-1)

    if wanted is None:
        nearest = summed(apart)
    else:
        rows = indices(wanted.flatten())
        nearest = torch.zeros_like(apart[:, 0]).index_copy_(0, rows, summed(apart[rows]))
    return rounded((nearest.view_as(norms) + (neighbours + 1) * norms) / neighbours**2, 1)


def tournament(members: Members, F_first: bool | Tensor, uniform: Tensor, lazily: bool) -> Tensor:
    """The winners [S, K] of K duels, drawn by uniform numbers [S, K, 2]."""
    scores = members.scores
    keys = [scores.violated, rounded(scores.objectives(F_first)[0], TOURNAMENT_SCALE)]
    one, other = to_distinct_pair(uniform, members.point.shape[1])
    wanted = None
    if lazily:  # novelty decides only the duels that are level so far
        level = (take(keys[0], one) == take(keys[0], other)) & (
            take(keys[1], one) == take(keys[1], other)
        )
        wanted = torch.zeros_like(keys[0], dtype=torch.bool)
        wanted.scatter_add_(1, one, level).scatter_add_(1, other, level)
    keys.append(-novelty(members.point, wanted))
    wins = precedes(tuple(take(k, one) for k in keys), tuple(take(k, other) for k in keys))
    # The pair is in random order, so giving a draw to the second is the toss of a coin.
    return torch.where(wins, one, other)
