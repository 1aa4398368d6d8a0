"""Hits and false successes, with each problem's name and optimum hidden from the solver."""

from collections import Counter

import bichea_torch as bt
from scripts.benchmarks import families, judging
from scripts.benchmarks.common import SMD, TP, header, load, row

APPLICATIONS = ["mirrlees", "toll_setting", "ridge", "stackelberg"]
METHODS = {
    "as published": bt.Bichea(refine=False),
    "true responses": bt.Bichea(population=20, local_search="exact", patience=4, refine=False),
    "nested": "nested",
    "default": "auto",
}
COLUMNS = ("hits", "median error", "evaluations", "seconds")


def _measured(problem, method, options):
    """The cells of `COLUMNS`, the false successes, and the result."""
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    result = bt.solve(
        judging.anonymous(problem), seeds, method=method, device=options.device,
        timeout=options.timeout,
    )  # fmt: skip
    wrong = judging.false_successes(problem, result)
    evaluations = int((result.leader_evaluations + result.follower_evaluations).median())
    cells = [None, None, evaluations, result.time]
    if problem.known_optimum or problem.name in judging.BEST_KNOWN:
        errors = judging.errors(problem, result)
        # An unrefined seed is never a success, so it is judged on its values alone.
        sound = result.success if result.settings.get("refine", True) else result.violation <= 1e-8
        size = result.f.abs().view(len(sound), -1).amax(1).clamp_min(1)
        sound = sound & (result.follower_gap <= 1e-6 * size)
        hits = sound & ~wrong & (errors <= 1e-6)
        cells[:2] = int(hits.sum()), float(errors.nanmedian())
    return cells, int(wrong.sum()), result


def accuracy(options):
    """The sectors as published and on true responses, the nested method, and the default."""
    methods = {name: METHODS[name] for name in options.columns or METHODS}
    header("problem", *(f"{m}: {c}" for m in methods for c in COLUMNS), "false successes")
    for name in options.problems or [*TP, *SMD, "SMD13", "SMD14", *APPLICATIONS]:
        outcomes = [_measured(load(name), method, options) for method in methods.values()]
        row(name, *(cell for own in outcomes for cell in own[0]), sum(own[1] for own in outcomes))


def sizes(options):
    """The default method from 5+5 to 1000+1000."""
    names = [f"{name}-{n}+{n}" for n in (5, 10, 100) for name in SMD]
    names += [
        "network_design",
        "lasso",
        "oligopoly:large",
        "reweighting",
        "stackelberg:medium",
        "SMD1-1000+1000",
        "SMD2-1000+1000",
        "stackelberg:large",
    ]
    header("problem", *COLUMNS, "false successes", "best F", "statuses")
    for name in options.problems or [*names, "dense-500", "sample_weights"]:
        cells, wrong, result = _measured(load(name), options.method, options)
        statuses = ", ".join(f"{n} {status}" for status, n in Counter(result.status).items())
        row(name, *cells, wrong, f"{float(result.best.F):.8g}", statuses)


def random(options):
    """200 linear or quadratic problems and 50 integer ones, against enumeration."""
    header("family", "problems", "infeasible", "hit by the best of 5", "seeds that hit", "wrong")
    for family, count in ((families.linear_quadratic, 200), (families.integer, 50)):
        tally = Counter()
        for problem in map(family, range(count)):
            result = bt.solve(
                judging.anonymous(problem), 5, method=options.method, device=options.device
            )
            if problem.known_optimum is None:
                tally["infeasible"] += 1
                hits, wrong = ~result.success, result.success
            else:
                hits = judging.hits(problem, result)
                wrong = result.success & ~hits & (problem.known_optimum.F > result.F)
                wrong |= judging.false_successes(problem, result, starts=1)
            tally.update(best=int(hits.any()), seeds=int(hits.sum()), wrong=int(wrong.sum()))
        row(family.__name__, count, *(tally[k] for k in ("infeasible", "best", "seeds", "wrong")))
