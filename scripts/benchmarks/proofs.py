"""The exact method: beside SciPy's MILP, on files of instances, and against enumeration."""

import math
import time
import tracemalloc
from collections import Counter

import torch

import bichea_torch as bt
from bichea_torch.problem.building import build_model
from bichea_torch.problem.scaling import scaled
from bichea_torch.problem.structure import Structure
from scripts.benchmarks import applications, budgets, families
from scripts.benchmarks.common import header, row
from scripts.benchmarks.rescaling import rescaled

SIZES = {
    applications.tolls: (4, 12),
    applications.linear: (10, 20, 50),
    applications.interdiction: (10, 20, 40),
}
ALONE = bt.Bichea(population=6, generations=8, local_search="exact", patience=3)
SECONDS = 60
OUTCOMES = {"optimal": "proved", "proved_infeasible": "proved infeasible", "unbounded": "unbounded"}


def _cells(result):
    best = result.best
    return f"{best.F:.8g}", f"{best.bound:.8g}", best.proof, result.time


def structured(options):
    """The default, BICHEA with no exact method, and a MILP written by hand for SciPy."""
    header(
        "problem",
        "F",
        "bound",
        "proof",
        "seconds",
        "BICHEA alone: F / seconds",
        "SciPy: F / seconds",
    )
    limits = {"timeout": options.timeout or SECONDS, "device": options.device}
    for name in options.problems or [
        f"{f.__name__}-{n}" for f, sizes in SIZES.items() for n in sizes
    ]:
        family, size = name.split("-")
        problem, by_hand = getattr(applications, family)(int(size))
        default, alone = (
            bt.solve(problem, options.seeds, method=m, **limits) for m in ("auto", ALONE)
        )
        began = time.perf_counter()
        theirs = f"{by_hand(limits['timeout']) or math.nan:.8g} / {time.perf_counter() - began:.2g}"
        row(name, *_cells(default), f"{alone.best.F:.8g} / {alone.time:.2g}", theirs)


def instances(options):
    """Each instance with an AUX file in the folder that --instances names."""
    if options.instances is None:
        return
    header("instance", "F", "bound", "proof", "seconds")
    for path in sorted(options.instances.glob("*.aux")):
        limits = {"timeout": options.timeout or SECONDS, "device": options.device}
        row(
            path.stem,
            *_cells(bt.solve(bt.get_problem(path), options.seeds, method=options.method, **limits)),
        )


def enumerated(seed):
    """A random problem, and its optimum; infinite if it is infeasible or unbounded."""
    if seed % 5 < 3:
        return families.degenerate(seed)
    problem = (
        families.linear_quadratic(seed // 5)
        if seed % 5 == 3
        else families.integer(seed, linear=True)
    )
    return problem, problem.known_optimum.F if problem.known_optimum else math.inf


def judged(result, optimum):
    """What a result has proved, or "false claim"."""
    best, slack = result.best, 2e-6 * max(1, abs(optimum) if math.isfinite(optimum) else 1)
    claims = (
        best.bound > optimum + slack,
        best.success and optimum - slack > best.F,
        best.proof == "global" and not abs(best.F - optimum) <= slack,
        best.status == "infeasible" and optimum < math.inf,
        best.cause == "unbounded" and optimum > -math.inf,
    )
    if any(claims):
        return "false claim"
    # A follower that is unbounded at every x leaves no feasible point either.
    return OUTCOMES.get("proved_infeasible" if best.bound == math.inf else best.cause, "not proved")


def enumeration(options):
    """Random problems, with coupling constraints, ties and open bounds, against enumeration."""
    kinds = {
        "mixed": (enumerated, 500),
        "attacks": (budgets.attacks, 250),
        "integer": (families.coupled_integer, 300),
    }
    columns = (*OUTCOMES.values(), "not proved", "false claim")
    header("problems", "units", *columns)
    for name in options.problems or kinds:
        for units, tally in _tallied(*kinds[name], options).items():
            row(name, units, *(tally[column] for column in columns))


def _tallied(family, count, options):
    tallies = {"as drawn": Counter(), "rescaled": Counter()}
    for seed in range(options.first_seed, options.first_seed + count):
        problem, optimum, *stance = family(seed)
        twin, call = rescaled(problem, seed), {"method": "exact", "device": options.device}
        call["stance"] = stance[0] if stance else "optimistic"
        results = bt.solve(problem, 1, **call), twin.original(bt.solve(twin.problem, 1, **call))
        for tally, result in zip(tallies.values(), results, strict=True):
            tally[judged(result, optimum)] += 1
    return tallies


def sparse(options):
    """The seconds and the memory that reading a sparse linear problem takes, as it grows."""
    header("variables", "constraints", "seconds", "MB of arrays")
    for periods in (5, 500, 1500, 5000):  # the first pays for the imports
        problem = budgets.supply_chain(periods)
        tracemalloc.start()
        began = time.perf_counter()
        structure = Structure.of(scaled(build_model(problem, torch.device("cpu"), torch.float64)))
        seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert structure.reading.polynomials is not None
        if periods > 5:
            row(4 * periods, 3 * periods - 1, seconds, peak / 1e6)
