"""Scoring results with SciPy and the problem's own functions, and no part of our solvers."""

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize

# The best values known where no optimum is proved.
BEST_KNOWN = {"SMD12-5+5": 12.116025, "SMD12-10+10": 28.439800}
LARGE = 30


def anonymous(problem):
    """The problem as a user would bring it: no name, and no known answer."""
    return replace(problem, name=None, known_optimum=None)


def constraint_values(level, kind, x, y):
    """One level's `ge`, `le` or `eq` values at one point, as a flat tensor."""
    functions = getattr(level, kind) or []
    parts = [torch.zeros(0, dtype=torch.float64)]
    for function in functions if isinstance(functions, list) else [functions]:
        value = function(x, y)
        parts += [part.reshape(-1) for part in (value if isinstance(value, list) else [value])]
    return torch.cat(parts)


def violation(level, x, y):
    ge, le, eq = (constraint_values(level, kind, x, y) for kind in ("ge", "le", "eq"))
    return float(torch.cat([-ge, le, eq.abs(), torch.zeros(1)]).max())


def follower_gap(problem, x, y, starts=8):
    """What SLSQP, from y and from random points, or enumeration can gain for the follower."""
    follower = problem.follower
    sign = -1 if follower.maximize else 1
    low, high = np.array(follower.bounds, dtype=float).T
    if follower.integer:
        axes = [torch.arange(a, b + 1, dtype=x.dtype) for a, b in zip(low, high, strict=True)]
        grid = torch.cartesian_prod(*axes).view(-1, len(low))
        values = sign * follower.objective(x.expand(len(grid), -1), grid)
        best = next(at for at in values.argsort() if violation(follower, x, grid[at]) <= 0)
        return float(sign * follower.objective(x, y) - values[best])
    if len(low) > LARGE:
        return _large_gap(follower, x, y, sign)

    def at(function):
        return lambda point: function(x, torch.tensor(point.clip(low, high))).numpy()

    cost = at(lambda x, y: sign * follower.objective(x, y))
    conditions = [
        {
            "type": name,
            "fun": at(lambda x, y, k=kind, s=side: s * constraint_values(follower, k, x, y)),
        }
        for kind, name, side in (("ge", "ineq", 1), ("le", "ineq", -1), ("eq", "eq", 1))
        if getattr(follower, kind)
    ]
    gains = [0.0]
    for start in [y.numpy(), *np.random.default_rng(0).uniform(low, high, (starts, len(low)))]:
        found = minimize(
            cost, start, bounds=follower.bounds, constraints=conditions, method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 60},
        ).x.clip(low, high)  # fmt: skip
        if violation(follower, x, torch.tensor(found)) <= 1e-10:
            gains.append(float(cost(y.numpy()) - cost(found)))
    return max(gains)


def _large_gap(follower, x, y, sign):
    """On exact gradients, from y and from the middle of the box."""

    def cost(point):
        point = torch.tensor(point, requires_grad=True)
        f = sign * follower.objective(x, point)
        return f.item(), torch.autograd.grad(f, point)[0].numpy()

    def slack(point):
        ge, le = (constraint_values(follower, kind, x, point) for kind in ("ge", "le"))
        return torch.cat([ge, -le])

    options = {"method": "L-BFGS-B", "options": {"ftol": 1e-15, "maxiter": 300}}
    if follower.ge or follower.le:
        condition = {
            "type": "ineq",
            "fun": lambda point: slack(torch.tensor(point)).numpy(),
            "jac": lambda point: torch.func.jacrev(slack)(torch.tensor(point)).numpy(),
        }
        options = {"method": "SLSQP", "constraints": [condition], "options": {"maxiter": 15}}
    ends = [
        minimize(cost, start, jac=True, bounds=follower.bounds, **options)
        for start in (y.numpy(), np.mean(follower.bounds, 1))
    ]
    feasible = [end.fun for end in ends if violation(follower, x, torch.tensor(end.x)) <= 1e-10]
    return cost(y.numpy())[0] - min(feasible, default=np.inf)


def _players(problem, y):
    """Each follower's own problem and decision, with the others' decisions held."""
    if not isinstance(problem.follower, tuple):
        yield problem, y
        return
    parts = y.split([len(level.bounds) for level in problem.follower])
    for at, level in enumerate(problem.follower):

        def held(function, at=at):
            if isinstance(function, list):
                return [held(own) for own in function]
            return function and (
                lambda x, own: function(x, torch.cat([*parts[:at], own, *parts[at + 1 :]]))
            )

        functions = {name: held(getattr(level, name)) for name in ("objective", "ge", "le", "eq")}
        yield replace(anonymous(problem), follower=replace(level, **functions)), parts[at]


def false_successes(problem, result, starts=8):
    """[seeds]: converged, though a constraint fails or the follower could do better."""
    wrong, verdicts = torch.zeros_like(result.success), {}
    for row in result.success.nonzero()[:, 0].tolist():
        x, y = result.x[row].double(), result.y[row].double()
        place = tuple(torch.cat([x, y]).round(decimals=8).tolist())  # most seeds end together
        if place not in verdicts:
            allowed = (1e-6 * result.f[row].abs().clamp_min(1)).view(-1).tolist()
            verdicts[place] = violation(problem.leader, x, y) > 1e-8 or any(
                violation(own.follower, x, part) > 1e-8 or follower_gap(own, x, part, starts) > gap
                for (own, part), gap in zip(_players(problem, y), allowed, strict=True)
            )
        wrong[row] = verdicts[place]
    return wrong


def errors(problem, result):
    """|F - F*| over max(1, |F*|)."""
    known = problem.known_optimum.F if problem.known_optimum else BEST_KNOWN[problem.name]
    return (result.F - known).abs() / max(1.0, abs(known))


def hits(problem, result, tolerance=1e-6):
    return result.success & (errors(problem, result) <= tolerance)
