"""Sort and discard: which of the members and their children go on."""

import math

import torch
from torch import Tensor

from .members import Scores
from .ranking import order

FEASIBLE_SHARE = 0.75


def survivors_as_printed(
    scores: Scores, present: Tensor, size: int, F_first: bool | Tensor, scale: Tensor
) -> Tensor:
    """The `size` best of the candidates [S, K], in order."""
    violated, *objectives = scores.key(F_first, scale)
    return order(torch.where(present, violated, torch.inf), *objectives)[:, :size]


def survivors_as_programmed(
    scores: Scores,  # [S, K]
    present: Tensor,  # [S, K]
    size: int,
    cleans: Tensor,  # [S, 2]: whether the feasible class, and the infeasible one, is cleaned
    F_first: bool | Tensor,
    scale: Tensor,
) -> Tensor:
    """`size` survivors in order; each class is cut to its quota by cleaning or by rank."""
    violated = torch.where(present, scores.violated, torch.inf)
    feasible_count = (violated == 0).sum(1, keepdim=True)
    infeasible_count = present.sum(1, keepdim=True) - feasible_count
    quota = (size - infeasible_count).clamp(min=int(FEASIBLE_SHARE * size)).minimum(feasible_count)

    # Every order below lists the feasible candidates, then the infeasible, then the absent.
    place = torch.arange(present.shape[1], device=present.device)
    is_feasible = place < feasible_count
    is_present = place < feasible_count + infeasible_count
    group = (~is_feasible).to(torch.uint8) + (~is_present).to(torch.uint8)
    ranked = order(violated, *scores.key(F_first, scale)[1:])

    # Within its class, a candidate that comes later in `isolated` has a better claim.
    by_violations = order(violated)
    F = scores.F.gather(1, by_violations)
    gap = (F - F.roll(1, 1)).abs().nan_to_num(0, torch.inf)
    gap = torch.where((place == 0) | (place == feasible_count), torch.inf, gap)
    isolated = by_violations.gather(1, order(group, gap))
    class_end = torch.where(is_feasible, feasible_count, feasible_count + infeasible_count)
    class_quota = torch.where(is_feasible, quota, size - quota)
    by_cleaning = _unsort(is_present & (place >= class_end - class_quota), isolated)

    by_rank = torch.where(
        is_feasible,
        _thinned(feasible_count, quota, place, scores.F.dtype),
        _in_turns(violated.gather(1, ranked), is_present & ~is_feasible, size - quota, place),
    )
    cleaned = torch.where(is_feasible, cleans[:, :1], cleans[:, 1:])
    kept = torch.where(cleaned, by_cleaning.gather(1, ranked), by_rank)
    return ranked.gather(1, order((~kept).to(torch.uint8))[:, :size])


def _thinned(count: Tensor, quota: Tensor, place: Tensor, dtype: torch.dtype) -> Tensor:
    """Keep `quota` of `count` ranks, more densely near the top; the best and the worst stay."""
    share = place.to(dtype) / (quota - 1).clamp(min=1)
    curve = ((0.5 * share.clamp(max=1)).exp() - 1) / (math.exp(0.5) - 1)
    target = torch.where(share >= 1, count - 1, ((count - 1) * curve + 1e-9).floor().long())
    kept = torch.where(place < quota, (target - place).cummax(1).values + place, 0)
    return torch.zeros_like(kept, dtype=torch.bool).scatter(1, kept, True)


def _in_turns(violated: Tensor, eligible: Tensor, quota: Tensor, place: Tensor) -> Tensor:
    """Keep the best at each number of violations, then the second best at each, and so on."""
    run_start = torch.where(violated != violated.roll(1, 1), place, 0).cummax(1).values
    turn = torch.where(eligible, place - run_start, len(place))
    return _unsort(place < quota, order(turn))


def _unsort(values: Tensor, index: Tensor) -> Tensor:
    return torch.empty_like(values).scatter(1, index, values)
