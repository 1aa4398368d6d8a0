"""Choosing parents by binary tournaments, with the program's tie-break on novelty."""

import torch
from torch import Tensor

from ....core.ranking import precedes, rounded
from ....core.rows import indices, take
from ....core.streams import to_distinct_pair
from .members import Members

NEIGHBOUR_SHARE = 0.05
TOURNAMENT_SCALE = 1e3  # objectives tie at three decimals


def novelty(points: Tensor, rows: Tensor | None = None) -> Tensor:
    """How far each of the points [S, N, D] is from its nearest neighbours, as a whole number.

    The result is flat, [S·N], or has only the given `rows` of that.
    """
    neighbours = _neighbours(points)
    centred = points - points[:, :1]
    norms = (centred * centred).sum(-1)
    # Each row lacks its own point's norm, which does not change who is nearest.
    apart = torch.baddbmm(norms[:, None], centred, centred.mT, alpha=-2).flatten(0, 1)
    norms = norms.flatten()
    if rows is not None:
        apart, norms = apart.index_select(0, rows), norms.index_select(0, rows)
    nearest = apart.topk(neighbours + 1, largest=False).values  # the first is the point itself
    return rounded((nearest.sum(-1) + (neighbours + 1) * norms) / neighbours**2, 1)


def may_be_novel(points: Tensor) -> Tensor:
    """[S, N]. Any neighbours bound `novelty`, and those next in rank mostly show that it is 0."""
    size, neighbours = points.shape[1], _neighbours(points)
    run, left_over = neighbours + 1, size % (neighbours + 1)
    runs = points[:, : size - left_over].unflatten(1, (-1, run))
    squares = (runs - runs.mean(2, keepdim=True)).square_().sum(3)
    to_the_run = (run * squares + squares.sum(2, keepdim=True)).flatten(1)
    return torch.nn.functional.pad(to_the_run > 0.49 * neighbours**2, (0, left_over), value=True)


def novelty_of_some(points: Tensor, wanted: Tensor) -> Tensor:
    """`novelty`, as [S, N], of the `wanted` members; elsewhere 0."""
    seeds, size = points.shape[:2]
    rows, values = indices(wanted.flatten()), points.new_zeros(seeds * size)
    if len(rows):
        needed, seed_index = (rows // size).unique_consecutive(return_inverse=True)
        places = (rows % size).add_(seed_index, alpha=size)
        values.index_copy_(0, rows, novelty(points.index_select(0, needed), places))
    return values.view(seeds, size)


def _neighbours(points: Tensor) -> int:
    return max(1, int(NEIGHBOUR_SHARE * points.shape[1]))


# Its shapes depend on the values, so a compiled graph calls it as one opaque operation.
_opaque_novelty = torch.library.custom_op("bichea::novelty", novelty_of_some, mutates_args=())
_opaque_novelty.register_fake(lambda points, *_: points.new_empty(points.shape[:2]))


def tournament(members: Members, F_first: bool | Tensor, uniform: Tensor, lazily: bool) -> Tensor:
    """The winners [S, K] of K duels, drawn by uniform numbers [S, K, 2]."""
    scores = members.scores
    keys = [scores.violated, rounded(scores.objectives(F_first)[0], TOURNAMENT_SCALE)]
    one, other = to_distinct_pair(uniform, members.point.shape[1])
    own, theirs = ([take(key, side) for key in keys] for side in (one, other))
    if lazily:  # novelty decides only the duels that are level so far
        level = (own[0] == theirs[0]) & (own[1] == theirs[1])
        of_some = _opaque_novelty if torch.compiler.is_dynamo_compiling() else novelty_of_some
        marks = torch.zeros_like(scores.F, dtype=torch.bool)
        marks.scatter_add_(1, one, level).scatter_add_(1, other, level)
        novel = of_some(members.point, marks & may_be_novel(members.point))
    else:
        novel = novelty(members.point).view_as(scores.F)
    wins = precedes((*own, -take(novel, one)), (*theirs, -take(novel, other)))
    # The pair is in random order, so giving a draw to the second is the toss of a coin.
    return torch.where(wins, one, other)
