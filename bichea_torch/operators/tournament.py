"""Choosing parents."""

import torch
from torch import Tensor

from ..rows import take
from .members import Members
from .ranking import precedes, rounded
from .streams import to_distinct_pair

NEIGHBOUR_SHARE = 0.05
TOURNAMENT_SCALE = 1e3  # objectives tie at three decimals
# Beyond this many variables, distances come from a matrix product.
PAIRWISE_LIMIT = 32


def novelty(points: Tensor) -> Tensor:
    """How far each of the points [S, N, D] is from its nearest neighbours, as a whole number."""
    count, size = points.shape[1:]
    neighbours = max(1, int(NEIGHBOUR_SHARE * count))
    if size > PAIRWISE_LIMIT:
        centred = points - points[:, :1]
        norms = (centred * centred).sum(-1)
        squared = (norms[:, :, None] + norms[:, None] - 2 * centred @ centred.mT).clamp_min(0)
    else:
        columns = points.permute(2, 0, 1).contiguous().unbind()
        squared = (columns[0][:, :, None] - columns[0][:, None]).square()
        for column in columns[1:]:
            squared += (column[:, :, None] - column[:, None]).square_()
    # The nearest of all is the point itself, at no distance.
    nearest = squared.topk(neighbours + 1, largest=False).values.sum(-1)
    return rounded(nearest / neighbours**2, 1)


def tournament(members: Members, F_first: bool | Tensor, uniform: Tensor) -> Tensor:
    """The winners [S, K] of K duels, drawn by uniform numbers [S, K, 2]."""
    scores = members.scores
    main = rounded(scores.objectives(F_first)[0], TOURNAMENT_SCALE)
    keys = scores.violated, main, -novelty(members.point)
    one, other = to_distinct_pair(uniform, members.point.shape[1])
    wins = precedes(tuple(take(k, one) for k in keys), tuple(take(k, other) for k in keys))
    # The pair is in random order, so giving a draw to the second is the toss of a coin.
    return torch.where(wins, one, other)
