"""Which runs the study needs, and making those that are not on disk yet."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import bichea_torch as bt
from bichea_torch.cli.workers import run_all
from scripts.study.forms import NAMES, program_form, program_settings

SWEEP = (2, 5, 10)  # values of T, besides the program's 20
SHORT = ("TP1", "TP3", "TP7")  # where the published figures are not reached
VARIANTS = ("other seeds", "r = 0.5", "T = 40", "built-in box")
# By the paper's name for each: our method, and a version for the quick study.
COMPARATORS = {
    "BLEAQ": ("bleaq", bt.Bleaq(max_iterations=20)),
    "Bayesian": ("bayesian", bt.Bayesian(max_iterations=5)),
    "HPSOBLP": ("swarm", bt.Swarm(max_iterations=4)),
}

Runs = dict[tuple[str, str], bt.Result]  # by experiment and problem


class Scale(NamedTuple):
    seeds: int
    generations: int


FULL, QUICK = Scale(30, 500), Scale(6, 16)


class Run(NamedTuple):
    experiment: str
    problem: bt.Problem
    method: Any
    stance: str = "optimistic"
    first_seed: int = 0


def planned(scale: Scale) -> Iterator[Run]:
    for name in NAMES:
        form, program = program_form(name), program_settings(name, scale.generations)
        yield Run("optimistic", form, replace(program, record_points=True))
        yield Run("pessimistic", form, program, "pessimistic")
        for steps in SWEEP:
            yield Run(f"T = {steps}", form, replace(program, steps=steps))
        printed = bt.Bichea(generations=scale.generations, rules="paper", ratio=0.5, refine=False)
        yield Run("paper", form, printed)
        default = "auto" if scale == FULL else bt.Bichea(generations=scale.generations)
        yield Run("default", bt.get_problem(name), default)
        for label, (method, brief) in COMPARATORS.items():
            if scale == FULL or name == "TP1":
                yield Run(label, bt.get_problem(name), method if scale == FULL else brief)
        if name in SHORT:
            yield Run("other seeds", form, program, first_seed=scale.seeds)
            yield Run("r = 0.5", form, replace(program, ratio=0.5))
            yield Run("T = 40", form, replace(program, steps=40))
            yield Run("built-in box", bt.get_problem(name), program)


def gather(scale: Scale, folder: Path, client: Any, device: str) -> Runs:
    """Every run's result. Raises KeyboardInterrupt if one was interrupted."""

    def job(run: Run, client: Any) -> tuple[bt.Result, str]:
        stem = "".join(sign for sign in run.experiment if sign.isalnum())
        path = folder / f"{scale.seeds}x{scale.generations}" / f"{run.problem.name}_{stem}.json"
        if path.exists():
            return bt.Result.load(path), "reused"
        result = bt.solve(
            run.problem, range(run.first_seed, run.first_seed + scale.seeds), method=run.method,
            stance=run.stance, device=device, client=client, progress=False if client else None,
        )  # fmt: skip
        if "interrupted" in result.status:
            raise KeyboardInterrupt
        result.save(path)
        return result, f"{result.time:.0f} s"

    runs, results = list(planned(scale)), {}
    outcomes = run_all([partial(job, run) for run in runs], client)
    for run, (result, how) in zip(runs, outcomes, strict=False):
        results[run.experiment, run.problem.name] = result
        done = f"[{len(results)}/{len(runs)}]"
        print(f"{done} {run.problem.name}, {run.experiment}: {how}", file=sys.stderr, flush=True)
    if len(results) < len(runs):
        raise KeyboardInterrupt
    return results
