"""The walk that both cloning and intermarriage make: the first accepted of P + r^k·d."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import Rows, indices
from .members import Members, Scores

# Up to this many variables, each is stored as a contiguous column, which vectorizes. Sums over
# more columns than this round differently from one batch size to the next.
COLUMN_LAYOUT_LIMIT = 6
# The coordinates that one look builds, when finished walks are dropped: they stay in cache.
LOOK_SIZE = 2**18
# Where the looks of a long walk end. Most walks finish early, but each look has a fixed cost.
LOOK_ENDS = (1, 4, 10, 20)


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
    if not drop_finished:
        lengths = _lengths(ratio, ratio, steps)
        if torch.compiler.is_compiling():
            parents, direction = parents.map(_by_columns), _by_columns(direction)
        points = parents.point + lengths[..., None] * direction
        arrivals, cost = _first_accepted(judge(points, parents.scores), lengths)
        return Arrivals(arrivals.found & active, arrivals.length, arrivals.scores), cost

    ended = Arrivals(torch.zeros_like(active), torch.ones_like(ratio), parents.scores)
    ended = ended.map(torch.clone)
    cost = torch.zeros(2, len(active), dtype=torch.int64, device=active.device)
    size, start = direction.shape[1], 0
    for end in [*(end for end in LOOK_ENDS if end < steps), steps]:
        walking = indices(active & ~ended.found)
        if not len(walking):
            break
        parts = -(-len(walking) * size * (end - start) // LOOK_SIZE)
        for rows in walking.tensor_split(min(parts, len(walking))):
            own, last = ratio.index_select(0, rows), ended.length.index_select(0, rows)
            look = _lengths(last * own, own, end - start)
            points = _points(parents.point.index_select(0, rows), direction, rows, look)
            arrivals, spent = _first_accepted(judge(points, parents.scores.rows(rows)), look)
            ended.map(lambda old, new: old.index_copy_(0, rows, new), arrivals)  # noqa: B023
            cost.index_add_(1, rows, spent)
        start = end
    return ended, cost


def _lengths(first: Tensor, ratio: Tensor, steps: int) -> Tensor:
    """[steps, R]. Plain products round alike in every look, and `cumprod` is slower."""
    lengths = [first]
    for _ in range(steps - 1):
        lengths.append(lengths[-1] * ratio)
    return torch.stack(lengths)


def _by_columns(values: Tensor) -> Tensor:
    """Makes the compiler store [R, ...] with the walks adjacent, so that its loops vectorize."""
    if not values.numel():
        return values
    stored = values.t().contiguous()
    return stored.as_strided(stored.shape, stored.stride()).t()


def _points(origin: Tensor, directions: Tensor, rows: Tensor, lengths: Tensor) -> Tensor:
    direction = directions.index_select(0, rows)
    if origin.shape[1] > COLUMN_LAYOUT_LIMIT:
        return (lengths[..., None] * direction).add_(origin)
    columns = torch.stack(direction.unbind(1))[:, None] * lengths
    return columns.add_(torch.stack(origin.unbind(1))[:, None]).permute(1, 2, 0)


def _first_accepted(verdict: Verdict, lengths: Tensor) -> tuple[Arrivals, Tensor]:
    """A walk with no accepted step ends at its last."""
    steps = len(lengths)
    if steps == 1:
        return Arrivals(verdict.accepted, lengths, verdict.scores)[0], verdict.cost
    countdown = torch.arange(steps, 0, -1, dtype=lengths.dtype, device=lengths.device)
    remaining = (verdict.accepted * countdown[:, None]).amax(0)
    step = (steps - remaining).clamp(max=steps - 1).long()[None]

    def at_step(tensor: Tensor) -> Tensor:
        index = step if tensor.ndim == 2 else step[..., None].expand(1, *tensor.shape[1:])
        return tensor.gather(0, index)[0]

    return Arrivals(remaining > 0, at_step(lengths), verdict.scores.map(at_step)), verdict.cost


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
