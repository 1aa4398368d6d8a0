"""A batch's rows of the result, from the review of its answers."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..follower.choice import for_check
from ..methods.stage import Answer, Bound, Log, Stage
from ..problem.caps import Caps
from ..problem.scales import scale_of
from ..problem.structure import LARGE_EFFORT
from ..results.record import Record
from .budget import Clock
from .plan import Plan
from .review import Review
from .status import Judge


class Ending(NamedTuple):
    rows: Log
    duals: Log
    status: list[str]
    message: list[str]
    proof: list[str]
    checked: bool  # no budget or interrupt cut the check short
    last_step: Log | None  # for the history, if the check has sent a seed back to work


def conclude(plan: Plan, stage: Stage[Any], answer: Answer, bound: Bound, clock: Clock) -> Ending:
    """Judge the answers of a run whose last stage is `stage`."""
    model, task, caps = plan.model, stage.task, stage.task.caps
    structure, judge = plan.structure, Judge(plan, stage.caveat, clock)
    stop = judge.cause_of_stop(task.evaluator.has_refused)
    own = task.of_seeds(task.seed_index)
    counts = own.evaluator.counts
    if structure.large and not structure.follower_by_gradient and not task.budgeted:
        caps = Caps(int(counts.sum(0).max()) + LARGE_EFFORT // model.box.size)
    # The user's own solver would only give the same y again.
    resumes = stage.resumes and not stage.caveat and not model.solver
    review = Review(
        clock, caps, bound.value, not stage.caveat, resumes, stage.check_effort, stage.resumption
    )
    found, checked = review.of(own, answer)
    answer, verdict = found.answer, found.verdict
    is_true = verdict.proved & (verdict.gap == 0) & verdict.leader_feasible & ~verdict.unbounded
    lowest, optimal = _bounded(plan, stage, verdict.F, is_true, bound.value)
    columns = {
        **{name: value for name, value in verdict.named_tensors() if value.ndim == 1},
        "standing": answer.standing,
        "settled": answer.settled,
        "optimal": optimal,
        "bound": lowest,
        "borrowed": bound.borrowed & ~found.resumed,
        "endless": torch.full_like(bound.borrowed, bound.unbounded),
        "unchecked_ties": stage.follower.unchecked_ties()
        if stage.follower
        else task.seed_index < 0,
        "check_cut": found.cut,
        "allowed_gap": review.allowed_gap(own, verdict),
        "nearby_gain": found.nearby_gain,
        "at_open_end": found.at_open_end,
        "reached_further": found.reached_further,
    }
    listed: dict[str, list[Any]] = {name: value.tolist() for name, value in columns.items()}
    check_stop = judge.cause_of_stop(True)
    seeds = [
        Record(dict(zip(listed, row, strict=True))) for row in zip(*listed.values(), strict=True)
    ]
    judged = [judge.status(seed, stop, check_stop) for seed in seeds]
    rows = {
        "x": answer.x,
        "y": answer.y,
        "F": verdict.F,
        "f": verdict.objectives if model.players else verdict.f,
        "violation": verdict.violation,
        "follower_gap": verdict.gap,
        "bound": lowest,
        "leader_evaluations": counts[0],
        "follower_evaluations": counts[1],
    }
    status, message = map(list, zip(*judged, strict=True))
    # Multipliers belong to a best response, and an integer follower has none.
    best = [judge.is_response(seed) and not model.follower.box.has_integers for seed in seeds]
    known = torch.tensor(best, device=model.device)[:, None]
    duals = model.follower.duals(torch.where(known, verdict.multipliers, torch.nan))
    proof = [judge.proof(*own) for own in zip(seeds, status, strict=True)]
    F, f = (torch.where(answer.standing == 0, own, torch.nan) for own in (verdict.F, verdict.f))
    step = {"F": F, "f": f, "best_F": F, "bound": lowest, "evaluations": counts.sum(0)}
    return Ending(
        rows, duals, status, message, proof, checked, step if found.resumed.any() else None
    )


def _bounded(
    plan: Plan, stage: Stage[Any], F: Tensor, feasible: Tensor, bound: float
) -> tuple[Tensor, Tensor]:
    """The bound for each seed, and which values F reach it.

    The bound is the optimistic one. It holds for a pessimistic leader too, whose F reaches it only
    if the worst tie is certain.
    """
    if bound == -math.inf or stage.follower is None:
        return torch.full_like(F, torch.nan), F.isnan() & False
    allowed = (
        plan.tol * scale_of(F, stage.follower.memory.spreads.F)
        + 16 * plan.model.precision.eps * F.abs()
    )
    optimal = (F - bound).abs() <= allowed
    certain = not stage.task.pessimistic or for_check(stage.task).ties_are_exact
    # A feasible point below the bound would show that the proof was wrong.
    lowest = torch.where(
        feasible & (bound - F > allowed), torch.nan, bound + 0 * allowed.nan_to_num()
    )
    return torch.where(optimal, F.clamp_max(bound), lowest), optimal & certain
