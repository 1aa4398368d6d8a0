"""Evaluations until a method has the answer, with the functions hidden as a simulator's are."""

from dataclasses import replace

import torch

import bichea_torch as bt
from scripts.benchmarks import judging
from scripts.benchmarks.common import SMD, TP, header, load, row

# Medians of both levels together, from He, Zhou and Chen (2019). For TP, the least of four methods.
COUNTS = (
    2198, 1722, 1203, 3717, 1792, 2577, 26899, 1709, 36197, 108260,
    21720, 21314, 21839, 23869, 22364, 25148, 24073, 71740, 20522, 72690, 129510, 50164,
    76425, 77397, 73330, 77423, 86406, 82039, 75930, 252500, 80745, 213500, 196500, 218500,
)  # fmt: skip
NAMES = [*TP[:8], "TP9-5+5", "TP10", *SMD, *(f"{name}-5+5" for name in SMD)]
PUBLISHED = dict(zip(NAMES, COUNTS, strict=True))
BLEAQ = {name: PUBLISHED[name] for name in TP[:6]}  # on these, the least is BLEAQ's


def hidden(problem):
    """Neither the structure reader nor autograd can see through NumPy."""

    def opaque(function):
        def own(x, y):
            found = function(*(torch.from_numpy(v.detach().numpy()) for v in (x, y)))
            return [v.numpy() for v in found] if isinstance(found, list | tuple) else found.numpy()

        return [opaque(f) for f in function] if isinstance(function, list) else function and own

    def level(own):
        names = "objective", "ge", "le", "eq"
        return replace(own, **{name: opaque(getattr(own, name)) for name in names})

    return bt.Problem(level(problem.leader), level(problem.follower))


def to_first_hit(problem, result, points, tolerance):
    """[seeds]: the evaluations from which on the error stays low, at a true response."""
    history, sign = result.history, -1 if problem.follower.maximize else 1
    known = problem.known_optimum.F if problem.known_optimum else judging.BEST_KNOWN[problem.name]
    close = (history.best_F[:, : len(points)] - known).abs() <= tolerance
    counts = torch.full(result.F.shape, torch.inf)
    for seed in range(len(counts)):
        staying = close[seed].flip(0).cumprod(0).flip(0).nonzero()[:, 0].tolist()
        for step in staying:
            x, y = points[step][0][seed], points[step][1][seed]
            # The answer's own y, which the final check has judged, is a yardstick beside SciPy.
            f, late = (sign * problem.follower.objective(x, own) for own in (y, result.y[seed]))
            beaten = (
                f - late > tolerance and judging.violation(problem.follower, x, result.y[seed]) <= 0
            )
            if not beaten and judging.follower_gap(problem, x, y, 2) <= tolerance:
                counts[seed] = history.evaluations[seed, step]
                break
    return counts


def measure(name, method, seeds, timeout=None):
    problem, points = load(name), []
    result = bt.solve(
        hidden(problem), seeds, method=method, device="cpu", timeout=timeout,
        callback=lambda view: points.append((view.x, view.y)),
    )  # fmt: skip
    counts = to_first_hit(problem, result, points, 1e-2 if name.startswith("TP") else 1e-4)
    searched = result.history.evaluations[:, len(points) - 1]
    total = result.leader_evaluations + result.follower_evaluations
    wrong = int(judging.false_successes(problem, result, 2).sum())
    medians = [float(own.double().median()) for own in (counts, searched, total - searched)]
    return *medians, int(counts.isfinite().sum()), int(result.success.sum()), wrong, result.time


def costly(options):
    """Median evaluations to 1e-2 on TP and 1e-4 on SMD, beside the published ones."""
    method = "surrogate" if options.method == "auto" else options.method
    published = BLEAQ if method == "bleaq" else PUBLISHED
    header(
        "problem", "published", "to the answer", "share", "to the stop", "final check",
        "seeds that get there", "converged", "false successes",
    )  # fmt: skip
    for name in options.problems or published:
        first, stop, check, *seeds, _ = measure(name, method, options.seeds, options.timeout)
        quoted = published.get(name, torch.nan)
        row(
            name,
            quoted,
            int(first) if first < torch.inf else "never",
            first / quoted,
            int(stop),
            int(check),
            *seeds,
        )
