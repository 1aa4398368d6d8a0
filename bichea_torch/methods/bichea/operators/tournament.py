"""Choosing parents by binary tournaments, with the program's tie-break on novelty."""

from collections.abc import Callable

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


def binary_tournament(
    keys: list[Tensor],  # each [S, N], most significant first
    uniform: Tensor,  # [S, K, 2]
    tie_break: Callable[[Tensor, Tensor, list[Tensor], list[Tensor]], Tensor] | None = None,
) -> Tensor:
    """The winners [S, K] of K duels between two different members, as in the paper's Fig. 3.

    The tie-break gets both sides' places and keys, and gives one more key [S, N].
    """
    one, other = to_distinct_pair(uniform, keys[0].shape[1])
    first, second = ([take(key, side) for key in keys] for side in (one, other))
    if tie_break:
        last = tie_break(one, other, first, second)
        first, second = [*first, take(last, one)], [*second, take(last, other)]
    # The pair is in random order, so giving a draw to the second is the toss of a coin.
    return torch.where(precedes(tuple(first), tuple(second)), one, other)


def tournament(members: Members, F_first: bool | Tensor, uniform: Tensor, lazily: bool) -> Tensor:
    """That of the published sectors: by violations, by the main objective, and then by novelty."""
    scores = members.scores

    def by_novelty(one: Tensor, other: Tensor, first: list[Tensor], second: list[Tensor]) -> Tensor:
        if not lazily:
            return -novelty(members.point).view_as(scores.F)
        # Novelty decides only the duels that are level so far.
        level = (first[0] == second[0]) & (first[1] == second[1])
        of_some = _opaque_novelty if torch.compiler.is_dynamo_compiling() else novelty_of_some
        marks = torch.zeros_like(scores.F, dtype=torch.bool)
        marks.scatter_add_(1, one, level).scatter_add_(1, other, level)
        return -of_some(members.point, marks & may_be_novel(members.point))

    keys = [scores.violated, rounded(scores.objectives(F_first)[0], TOURNAMENT_SCALE)]
    return binary_tournament(keys, uniform, by_novelty)
