"""What a result leaves open, and what to try next."""

from .causes import CAUSES
from .data import ResultData

UNPROVED = {
    "none": "That y is the follower's best, and that no other x is better.",
    "follower": "That no other x is better.",
}
FEW_SEEDS = 5
HARDER = "verify(problem, x, y, effort=10) searches harder for a better response."


def next_step(result: ResultData, agreeing: int) -> str | None:
    """None where nothing would help. `agreeing` seeds have reached the best F by themselves."""
    best, is_default = result.best, result.reason.startswith("Chose")
    if advice := CAUSES[best.cause].advice:
        return advice
    if best.cause == "iterations":
        if "max_iterations" in result.settings and not is_default:
            return "Raise max_iterations in the method's settings."
        return "Solve again, with this x as x0."
    if best.cause == "optimal":
        return None
    if not is_default and (not best.success or result.method == "exact"):
        return "Try method='auto'."
    if not best.success:
        return HARDER if best.proof == "none" else "Solve again, with this x as x0."
    if agreeing < FEW_SEEDS:
        return "Run more seeds: their agreement is the evidence that this optimum is global."
    if best.proof == "none":
        return HARDER
    return "Other seeds, or an x0 of your own, would test whether this optimum is global."
