"""The status that an answer has earned, and the message that says why."""

import math
from typing import NamedTuple

from ..methods.reduced import Standing
from ..methods.registry import spec_of
from ..problem.caps import Caps
from ..results.data import BORROWED
from ..results.record import Record
from .budget import Clock
from .plan import Plan

FEW_PER_VARIABLE = 5000  # evaluations
CONVERGED = {
    "none": "Converged: feasible, and no better response was found.",
    "follower": "Converged: feasible, and y is proved to be a best response.",
    "global": "Converged: proved to be the global optimum.",
}


class Judge(NamedTuple):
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
