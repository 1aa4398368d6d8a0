"""The walk that both cloning and intermarriage make: the first accepted of P + r^k·d."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import Rows, indices, take
from .members import Members, Scores

# Up to this many variables, each is stored as a contiguous column, which vectorizes. Sums over
# more columns than this round differently from one batch size to the next.
COLUMN_LAYOUT_LIMIT = 6
# The coordinates that one look builds, when finished walks are dropped: they stay in cache.
LOOK_SIZE = 2**18
# Where the looks of a long walk end. Most walks finish early, but each look has a fixed cost.
LOOK_ENDS = (1, 3, 8, 20)


class Verdict(NamedTuple):
    accepted: Tensor  # [T, R]
    scores: Scores  # [T, R]; complete where accepted
    cost: Tensor  # [2, R]: the points evaluated at each level


# Judges points [T, R, D] against their parents' scores [R].
Judge = Callable[[Tensor, Scores], Verdict]


@dataclass(frozen=True)
class Arrivals(Rows):
    """Where walks ended. One that found nothing has meaningless scores."""

    found: Tensor
    length: Tensor
    scores: Scores


def walk(
    parents: Members,  # [R]
    direction: Tensor,  # [R, D]
    ratio: Tensor,  # [R]
    active: Tensor,  # [R]
    steps: int,
    judge: Judge,
    drop_finished: bool,
) -> tuple[Arrivals, Tensor]:
    """Return each walk's first accepted step, and its cost [2, R].

    Without `drop_finished` every step of every walk is evaluated, in fixed shapes.
    """
    lengths = ratio.expand(steps, -1).cumprod(0)
    if not drop_finished:
        points = parents.point + lengths[..., None] * direction
        arrivals, cost = _first_accepted(judge(points, parents.scores), lengths)
        return Arrivals(arrivals.found & active, arrivals.length, arrivals.scores), cost

    ended = Arrivals(torch.zeros_like(active), torch.zeros_like(ratio), parents.scores)
    ended = ended.map(torch.clone)
    cost = torch.zeros(2, len(active), dtype=torch.int64, device=active.device)
    size = direction.shape[1]
    start = 0
    for end in [*(end for end in LOOK_ENDS if end < steps), steps]:
        walking = indices(active & ~ended.found)
        if not len(walking):
            break
        for rows in walking.split(max(1, LOOK_SIZE // (size * (end - start)))):
            look = lengths[start:end].index_select(1, rows)
            points = _points(parents.point.index_select(0, rows), direction, rows, look)
            arrivals, spent = _first_accepted(judge(points, parents.scores.rows(rows)), look)
            ended.map(lambda old, new: old.index_copy_(0, rows, new), arrivals)  # noqa: B023
            cost.index_add_(1, rows, spent)
        start = end
    return ended, cost


def _points(origin: Tensor, directions: Tensor, rows: Tensor, lengths: Tensor) -> Tensor:
    direction = directions.index_select(0, rows)
    if origin.shape[1] > COLUMN_LAYOUT_LIMIT:
        return (lengths[..., None] * direction).add_(origin)
    columns = direction.T.contiguous()[:, None] * lengths
    return columns.add_(origin.T.contiguous()[:, None]).permute(1, 2, 0)


def _first_accepted(verdict: Verdict, lengths: Tensor) -> tuple[Arrivals, Tensor]:
    steps = len(lengths)
    if steps == 1:
        return Arrivals(verdict.accepted[0], lengths[0], verdict.scores[0]), verdict.cost
    countdown = torch.arange(steps, 0, -1, dtype=torch.int16, device=lengths.device)
    remaining = (verdict.accepted * countdown[:, None]).amax(0)
    step = (steps - remaining).clamp(max=steps - 1).long()
    arrivals = Arrivals(verdict.accepted, lengths, verdict.scores)
    return arrivals.map(lambda tensor: take(tensor.transpose(0, 1), step)), verdict.cost


# A walk with its steps and its judge already chosen, for walks laid out as [S, W].
Walker = Callable[[Members, Tensor, Tensor, Tensor], tuple[Arrivals, Tensor]]


def walker(steps: int, judge: Judge, drop_finished: bool) -> Walker:
    def walk_by_seed(
        parents: Members, direction: Tensor, ratio: Tensor, active: Tensor
    ) -> tuple[Arrivals, Tensor]:
        flat = parents.flatten(), direction.flatten(0, 1), ratio.flatten(), active.flatten()
        arrivals, cost = walk(*flat, steps, judge, drop_finished)
        return arrivals.unflatten(*active.shape), cost.unflatten(1, active.shape).sum(-1)

    return walk_by_seed
