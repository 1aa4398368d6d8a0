"""The status that each of a batch's answers has earned."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..follower.choice import for_check
from ..methods.reduced import Standing
from ..methods.registry import spec_of
from ..methods.stage import Answer, Bound, Log, Stage
from ..problem.caps import Caps
from ..problem.scales import scale_of
from ..problem.structure import LARGE_EFFORT
from ..results.data import BORROWED
from ..results.record import Record
from .budget import Clock
from .plan import Plan
from .review import Review

FEW_PER_VARIABLE = 5000  # evaluations
CONVERGED = {
    "none": "Converged: feasible, and no better response was found.",
    "follower": "Converged: feasible, and y is proved to be a best response.",
    "global": "Converged: proved to be the global optimum.",
}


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
    structure, judge = plan.structure, _Judge(plan, stage.caveat, clock)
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
    lowest, optimal = _bounded(
        plan,
        stage,
        verdict.F,
        is_true,
        bound.value,
    )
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


class _Judge(NamedTuple):
    plan: Plan
    caveat: str | None  # of the last stage
    clock: Clock

    def cause_of_stop(self, refused: bool) -> tuple[str, str]:
        """The status and its cause, for a seed that has not ended by its own test."""
        request = self.plan.request
        if self.clock.interrupted:
            return "interrupted", "Interrupted by a signal or the callback"
        # A stage with a caveat plans its steps, so it stops before it is stopped.
        if self.clock.search_must_stop() or (
            request.timeout and self.caveat and not request.max_evaluations
        ):
            return "budget", f"Stopped by timeout={request.timeout}"
        if request.max_evaluations and (refused or self.caveat):
            cap = request.max_evaluations
            return (
                "budget",
                f"Stopped by max_evaluations={cap if isinstance(cap, tuple) else f'{cap:,}'}",
            )
        if refused:
            return "budget", (
                "Stopped at the default effort for a large problem without gradients, which "
                "max_evaluations or timeout replaces"
            )
        return "budget", "Stopped by the method's max_iterations"

    def status(
        self, seed: Record, stop: tuple[str, str], check_stop: tuple[str, str]
    ) -> tuple[str, str]:
        fault = self._fault(seed)
        if not seed.settled:
            status, message = stop[0], f"{stop[1]}. This is the best point so far"
            flaw = fault or (self._doubt(seed) if seed.gap > 0 else None)
            message += f", but {flaw}." if flaw else "."
        elif fault and (not self.caveat or seed.standing != Standing.FEASIBLE):
            none = "It is proved that no x is feasible" if seed.bound == math.inf else ""
            status, message = (
                "infeasible",
                f"{none or 'No bilevel-feasible point was found'}: {fault}.",
            )
        elif self.caveat:
            flaw = fault or self._doubt(seed)
            status = "unverified"
            message = f"Not refined{f', and {flaw}' if flaw else ''}. {self.caveat}."
        elif seed.check_cut and not seed.gap > seed.allowed_gap:
            status, message = check_stop[0], f"{check_stop[1]} before the final check had ended."
        elif doubt := self._doubt(seed):
            status, message = "unverified", f"Feasible, but {doubt}."
        else:
            status, message = "converged", CONVERGED[self.proof(seed, "converged")]
        if status == "budget" and self.plan.request.max_evaluations and self._is_spendthrift:
            message += " With so few evaluations, try method='surrogate'."
        message += BORROWED * seed.borrowed
        if seed.at_open_end and not seed.optimal:
            message += " An unbounded variable lies at the edge of the searched range" + (
                ", however far that was moved: the problem appears to be unbounded."
                if seed.reached_further
                else ": the problem may be unbounded, or may need wider finite bounds."
            )
        return status, message

    @property
    def _is_spendthrift(self) -> bool:
        plan = self.plan
        few = Caps.of(plan.request.max_evaluations).least < FEW_PER_VARIABLE * plan.model.box.size
        return few and not (spec_of(plan.method).frugal or plan.structure.large or self.caveat)

    def proof(self, seed: Record, status: str) -> str:
        if not (seed.proved and self.is_response(seed)):
            return "none"
        return "global" if seed.optimal and status == "converged" else "follower"

    def is_response(self, seed: Record) -> bool:
        feasible = seed.follower_feasible
        bounded = seed.standing != Standing.UNBOUNDED and not seed.unbounded
        return feasible and bounded and not seed.check_cut and seed.gap <= seed.allowed_gap

    def _fault(self, seed: Record) -> str | None:
        """Why a point is not feasible, if it is not."""
        for level, value in (("follower", seed.f), ("leader", seed.F)):
            if math.isnan(value):
                return f"the {level}'s objective is not finite (NaN or infinite) there"
        if not seed.follower_feasible:
            return f"the follower's constraints fail, by {seed.follower_violation:.3g} at best"
        if not seed.leader_feasible:
            where = "" if self.caveat else " at the follower's response"
            return f"the leader's constraints fail{where}, by {seed.leader_violation:.3g} at best"
        pessimistic = self.plan.request.stance == "pessimistic" and not self.caveat
        if pessimistic and seed.standing == Standing.VIOLATED:
            return "the leader's constraints fail at another of the follower's tied responses"
        return None

    def _doubt(self, seed: Record) -> str | None:
        """Why a feasible point is not verified, if it is not."""
        if self.plan.model.is_game and seed.gap > seed.allowed_gap:
            return f"no equilibrium was found: one follower could do better, by {seed.gap:.3g}"
        if seed.gap > seed.allowed_gap:
            return f"the follower could do better, by {seed.gap:.3g}"
        if self.caveat:
            return None
        if seed.against_stance:
            return f"the {self.plan.request.stance} stance prefers a response that ties with y"
        if seed.nearby_gain:
            return f"an x nearby is better, by {seed.nearby_gain:.3g}"
        if seed.endless:
            return "the leader's problem is unbounded: other feasible x are better without end"
        if seed.unchecked_ties:
            return "the follower has ties, and its solver does not honour the pessimistic stance"
        if seed.unbounded and seed.proved:
            return "the follower's problem is unbounded, so it has no best response"
        if seed.standing == Standing.UNBOUNDED:
            return "the follower's objective still improves at the edge of an open bound"
        if seed.at_open_end and not seed.optimal:
            return "it is held by our stand-in for an open bound"
        if not seed.conclusive or math.isnan(seed.gap):
            return "independent searches of the follower's problem could not confirm its response"
        if seed.standing > Standing.VIOLATED:
            return "the follower's solver did not reach a response"
        return None
