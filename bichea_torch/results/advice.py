"""What a result leaves open, and what to try next."""

from .data import ResultData

UNPROVED = {
    "none": "That y is the follower's best, and that no other x is better.",
    "follower": "That no other x is better.",
}
FEW_SEEDS = 5
# By a phrase of the best seed's message, since that is all of the cause that a result stores.
BY_CAUSE = {
    "proved that no x": "Check the constraints' signs and the bounds: no search can help.",
    "edge of the searched range": "Check the model, or give that variable finite bounds.",
    "follower's problem is unbounded": "Give the follower a bound or a constraint that holds it.",
    "leader's problem is unbounded": "Give the leader a bound or a constraint that holds it.",
    "max_iterations": "Raise max_iterations in the method's settings.",
    "default effort": "Set a timeout or max_evaluations, or write the functions in torch.",
    "not finite": "Narrow the bounds to where the functions are finite, or give such an x0.",
    "Not refined": "Solve with refine=True, or with method='auto'.",
    "no equilibrium": "Check that the game has an equilibrium in pure strategies.",
}
BY_STATUS = {
    "budget": "Raise the budget. With checkpoint=, a later call goes on where this one stopped.",
    "interrupted": "Solve again. With checkpoint=, a later call goes on where this one stopped.",
    "infeasible": "Check the constraints' signs, or give a feasible leader decision as x0.",
    "unverified": "Judge the point with verify(problem, x, y, effort=10).",
}


def next_step(result: ResultData, agreeing: int) -> str | None:
    """None for a proved optimum. `agreeing` seeds have reached the best F by themselves."""
    best = result.best
    if not best.success:
        step = next((own for cause, own in BY_CAUSE.items() if cause in best.message), None)
        other = best.status == "unverified" and not result.reason
        return step or ("Try method='auto'." if other else BY_STATUS[best.status])
    if best.proof == "global":
        return None
    if best.bound.isfinite():
        return "method='exact', with a long timeout, may close the distance to the bound."
    if agreeing < FEW_SEEDS:
        return "Run more seeds: their agreement is the evidence that this optimum is global."
    if best.proof == "none":
        return "verify(problem, x, y, effort=10) searches harder for a better response."
    return "Other seeds, or an x0 of your own, would test whether this optimum is global."
