"""The walk that both cloning and intermarriage make: the first accepted of P + r^k·d.

This is the paper's Eq. 9, with P added as in the program. Its Fig. 6 varies the steps k = 1..T.
"""

from __future__ import annotations  # the compiler cannot evaluate a generic one

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from ....core.fusing import stored
from ....core.rows import Rows, columns, indices
from .members import Score, Scored, Scores

# Up to this many variables, each is stored as a contiguous column, which vectorizes. Sums over
# more columns than this round differently from one batch size to the next.
COLUMN_LAYOUT_LIMIT = 6
# The numbers that one look builds, when finished walks are dropped: they stay in cache.
LOOK_SIZE = 2**19
# The steps after which finished walks are dropped. Most finish early, but a look has a fixed cost,
# which matters less where points are costly.
LOOK_ENDS, COSTLY_LOOK_ENDS = (3, 10, 20), (1, 4, 10, 20)


class Judgement(NamedTuple, Generic[Score]):
    accepted: Tensor  # [T, R]: booleans, or 1 and 0
    scores: Score  # [T, R]
    # If given, the other walks have no accepted step, and `accepted` and `scores` leave them out.
    among: Tensor | None = None


# Judges points [T, R, D] against their parents' scores [R], for the seeds [R].
Judge = Callable[[Tensor, Score, Tensor], Judgement[Score]]


@dataclass(frozen=True)
class Arrivals(Rows, Generic[Score]):
    """Where walks ended. One that found nothing has meaningless scores."""

    found: Tensor
    length: Tensor
    scores: Score


@dataclass(frozen=True)
class Walks(Rows, Generic[Score]):
    parents: Scored[Score]  # [R]
    direction: Tensor  # [R, D]
    ratio: Tensor  # [R]
    active: Tensor  # [R]


def walk(
    walks: Walks[Score],
    seed_index: Tensor,
    steps: int,
    judge: Judge[Score],
    looks: tuple[int, ...],
    width: int,
) -> Arrivals[Score]:
    """Return each walk's first accepted step. A point and its constraints have `width` numbers.

    Finished walks are dropped after the steps in `looks`. With none, all shapes are fixed.
    """
    if not looks:
        return _walk_every_step(walks, seed_index, steps, judge)

    progress, start = _Progress(walks, seed_index), 0
    for end in [*(end for end in looks if end < steps), steps]:
        walking = indices(walks.active > progress.ended.found)
        if not len(walking):
            break
        parts = -(-len(walking) * width * (end - start) // LOOK_SIZE)
        for rows in walking.tensor_split(min(parts, len(walking))):
            progress.look(rows, end - start, judge)
        start = end
    return progress.ended


def _walk_every_step(
    walks: Walks[Score], seed_index: Tensor, steps: int, judge: Judge[Score]
) -> Arrivals[Score]:
    def judged(lengths: Tensor) -> Judgement[Score]:
        points = walks.parents.point + lengths[..., None] * walks.direction
        return judge(points, walks.parents.scores, seed_index)

    lengths = _lengths(walks.ratio, walks.ratio, steps)
    judgement = judged(lengths)
    if not torch.compiler.is_dynamo_compiling():
        return _first_accepted(judgement, lengths, walks.active)
    # Fused, one more evaluation costs less than storing every step's scores. Steps only shrink.
    longest = stored(torch.where(judgement.accepted > 0, lengths, -1)).amax(0)
    length = longest.clamp_min(0)
    again = judged(length[None])
    scores = again.scores[0].map(stored)
    return Arrivals((longest >= 0) & walks.active, length, scores)


class _Progress(Generic[Score]):
    """Walks that advance some rows and some steps at a time."""

    def __init__(self, walks: Walks[Score], seed_index: Tensor) -> None:
        self.walks, self.seed_index = walks, seed_index
        self.length = torch.ones_like(walks.ratio)  # of the last step looked at
        nowhere = Arrivals(torch.zeros_like(walks.active), self.length, walks.parents.scores)
        self.ended = nowhere.map(torch.clone)
        self.by_columns = walks.direction.shape[1] <= COLUMN_LAYOUT_LIMIT
        if self.by_columns:
            self.rays = torch.cat([walks.parents.point.T, walks.direction.T])

    def look(self, rows: Tensor, steps: int, judge: Judge[Score]) -> None:
        ratio = self.walks.ratio.index_select(0, rows)
        lengths = _lengths(self.length.index_select(0, rows) * ratio, ratio, steps)
        self.length.index_copy_(0, rows, lengths[-1])
        parents, seed_index = self.walks.parents.scores, self.seed_index.index_select(0, rows)
        judgement = judge(self._points(rows, lengths), parents.rows(rows), seed_index)
        if judgement.among is not None:
            rows, lengths = rows.index_select(0, judgement.among), columns(lengths, judgement.among)
        ends = _first_accepted(judgement, lengths)
        self.ended.map(lambda old, new: old.index_copy_(0, rows, new), ends)

    def _points(self, rows: Tensor, lengths: Tensor) -> Tensor:
        if self.by_columns:
            origin, direction = columns(self.rays, rows)[:, None].chunk(2)
            return (direction * lengths).add_(origin).permute(1, 2, 0)
        moves = self.walks.direction.index_select(0, rows)[None]
        moves = moves.mul_(lengths[..., None]) if len(lengths) == 1 else moves * lengths[..., None]
        return moves.add_(self.walks.parents.point.index_select(0, rows))


def _lengths(first: Tensor, ratio: Tensor, steps: int) -> Tensor:
    """[steps, R]. Plain products round alike in every look, and `cumprod` is slower."""
    lengths = [first]
    for _ in range(steps - 1):
        lengths.append(lengths[-1] * ratio)
    return torch.stack(lengths)


def _first_accepted(
    judgement: Judgement[Score], lengths: Tensor, active: Tensor | bool = True
) -> Arrivals[Score]:
    """A walk with no accepted step ends at its last."""
    steps = len(lengths)
    countdown = torch.arange(steps, 0, -1, dtype=lengths.dtype, device=lengths.device)
    remaining = (judgement.accepted * countdown[:, None]).amax(0)
    step = (steps - remaining).clamp(max=steps - 1).long()[None]

    def at_step(tensor: Tensor) -> Tensor:
        index = step if tensor.ndim == 2 else step[..., None].expand(1, *tensor.shape[1:])
        return tensor.gather(0, index)[0]

    return Arrivals((remaining > 0) & active, at_step(lengths), judgement.scores.map(at_step))


# A walk with its steps and its judge already chosen, for walks laid out as [S, ...].
Walker = Callable[[Walks[Scores]], Arrivals[Scores]]


def walker(
    seed_index: Tensor, steps: int, judge: Judge[Scores], looks: tuple[int, ...], width: int
) -> Walker:
    def walk_by_seed(walks: Walks[Scores]) -> Arrivals[Scores]:
        shape = walks.active.shape
        flat = walks.map(lambda tensor: _flattened(tensor, len(shape)))
        seeds = seed_index[:, None].expand(-1, shape[1:].numel()).flatten()
        return walk(flat, seeds, steps, judge, looks, width).unflatten(*shape)

    return walk_by_seed


def _flattened(values: Tensor, axes: int) -> Tensor:
    """The leading axes as one. The compiler stores each variable as a column, for its loops."""
    if values.ndim == axes or not torch.compiler.is_dynamo_compiling():
        return (stored(values) if values.is_floating_point() else values).flatten(0, axes - 1)
    return stored(values.movedim(-1, 0)).flatten(1).t()
