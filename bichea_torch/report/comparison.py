"""The report on saved results: statistics, tests between methods and sectors, and curves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import ProblemError
from ..core.files import distinct_names
from ..results.figures import convergence, fronts
from ..results.result import Result
from . import costs
from .page import Picture, write_page
from .significance import LEVEL, holm, rank_sum, sector_samples
from .tables import Cell, Table, rough

# Values that agree to this many digits tie in a test: beyond, solvers differ only by rounding.
TESTED_DIGITS = 6


class Run(NamedTuple):
    problem: str
    label: str
    result: Result


def load_results(paths: Sequence[Path]) -> list[Result]:
    """Results from files, and from the JSON files in folders."""
    files: dict[Path, Path] = {}
    for path in paths:
        found = sorted(path.glob("*.json")) if path.is_dir() else [path]
        if not found:
            raise ProblemError(f"The folder {path} holds no results (*.json).")
        files |= {file.resolve(): file for file in found}
    return [Result.load(file) for file in files.values()]


def write_report(results: Sequence[Result], out: Path) -> Path:
    groups: dict[tuple[str, int, int, object], list[Result]] = {}
    for result in results:
        problem = result.problem
        # Unnamed problems are the same only if their functions' values say so.
        identity = None if problem.name else problem.get("fingerprint", id(result))
        groups.setdefault((problem.name or "Problem", problem.nx, problem.ny, identity), []).append(
            result
        )
    sizes = {name: {key[1:3] for key in groups if key[0] == name} for name, *_ in groups}
    titles = distinct_names(
        [name + f" ({nx}+{ny})" * (len(sizes[name]) > 1) for name, nx, ny, _ in groups]
    )
    by_problem = [
        [Run(title, label, result) for label, result in zip(_labels(group), group, strict=True)]
        for title, group in zip(titles, groups.values(), strict=True)
    ]
    introduction = (
        "Only a converged seed is verified. Any other may show a better F than the true optimum, "
        "because its follower is not optimal: read F together with the follower gap."
    )
    return write_page("Bilevel optimization results", introduction, _items(by_problem), out)


def _labels(results: list[Result]) -> list[str]:
    """Each result's method, with the settings in which it differs from others of that method."""
    labels = []
    for result in results:
        others = [other.settings for other in results if other.method == result.method]
        differing = [
            f"{name}={value!s:.30}"
            for name, value in result.settings.items()
            if any(settings.get(name) != value for settings in others)
        ]
        labels.append(", ".join([result.method, *differing]))
    return distinct_names(labels)


def _items(by_problem: list[list[Run]]) -> Iterator[Table | Picture]:
    every = [run for group in by_problem for run in group]
    with_fronts = [group for group in by_problem if group[0].result.fronts]
    by_problem = [group for group in by_problem if not group[0].result.fronts]
    runs = [run for group in by_problem for run in group]
    tables = [_objectives(runs), _fronts(with_fronts), _reliability(every)]
    tables += [_method_tests(by_problem), _sector_tests(runs)]
    yield from (table for table in tables if table.rows)
    labelled = [
        (group[0].problem, [(run.label, run.result) for run in group]) for group in by_problem
    ]
    known = [
        (title, runs, F) for title, runs in labelled if (F := costs.reference(runs)) is not None
    ]
    if len(known) > 1:
        profiles = costs.data_profiles([(runs, F) for _, runs, F in known])
        yield Picture("data_profiles", "Data profiles", profiles, costs.PROFILES_NOTE)
    for number, (title, group_runs, F) in enumerate(known, start=1):
        curves, heading = (
            costs.error_curves(title, group_runs, F),
            f"Error against evaluations: {title}",
        )
        yield Picture(f"errors_{number}_{title}", heading, curves, costs.ERRORS_NOTE)
    for number, run in enumerate(every, start=1):
        if run.result.fronts:
            heading = f"Front: {run.problem}, {run.label}"
            yield Picture(f"front_{number}_{run.problem}", heading, fronts(run.result))
        name = f"convergence_{number}_{run.problem}_{run.result.method}"
        yield Picture(name, f"Convergence: {run.problem}, {run.label}", convergence(run.result))


def _feasible(result: Result, field: str) -> Tensor:
    """A field's values, NaN for the seeds whose point is not feasible. Followers are summed."""
    values = getattr(result, field).double()
    return torch.where(result.feasible, values.reshape(len(values), -1).sum(1), torch.nan)


def _median(values: Tensor) -> float:
    return float(values.double().nanquantile(0.5))


def _objectives(runs: list[Run]) -> Table:
    rows = []
    for problem, label, result in runs:
        row: list[Cell] = [problem, label, result.problem.known_F]
        for field in ("F", "f"):
            values = _feasible(result, field)
            present = values[~values.isnan()]
            best = float(result.best[field].sum()) if len(present) else None
            variance = rough(float(present.var())) if len(present) > 1 else None
            row += [best, _median(values), float(values.nanmean()), variance]
        rows.append(row)
    statistics = ("best", "median", "mean", "variance")
    columns = ["problem", "method", "known F", *(f"{s} {v}" for v in "Ff" for s in statistics)]
    note = "Over the feasible seeds. Best F and f are those of the best seed, converged ones first."
    return Table("objectives", "Objectives", columns, rows, note)


def _fronts(by_problem: list[list[Run]]) -> Table:
    rows: list[list[Cell]] = []
    for group in by_problem:
        joint = replace(
            group[0].result, fronts=[front for run in group for front in run.result.fronts]
        )
        assert joint.hypervolume is not None
        volumes = joint.hypervolume.split([len(run.result.fronts) for run in group])
        for (problem, label, result), volume in zip(group, volumes, strict=True):
            points = torch.tensor([len(front.F) for front in result.fronts])
            rows.append(
                [
                    problem,
                    label,
                    round(_median(points)),
                    float(volume.max()),
                    _median(volume),
                    float(volume.min()),
                ]
            )
    columns = [
        "problem",
        "method",
        "points",
        *(f"{s} hypervolume" for s in ("best", "median", "worst")),
    ]
    return Table(
        "fronts", "Fronts", columns, rows, "All runs of a problem share one reference point."
    )


def _reliability(runs: list[Run]) -> Table:
    rows: list[list[Cell]] = []
    for problem, label, result in runs:
        gaps = result.follower_gap[~result.follower_gap.isnan()]
        rows.append([
            problem, label, len(result.seeds), int((~_feasible(result, "F").isnan()).sum()),
            rough(float(result.success.double().mean())),
            rough(_median(result.follower_gap)), rough(float(gaps.max())) if len(gaps) else None,
            round(_median(result.leader_evaluations)), round(_median(result.follower_evaluations)),
            rough(result.time),
        ])  # fmt: skip
    columns = [
        "problem", "method", "seeds", "feasible", "success rate", "median gap", "largest gap",
        "leader evaluations", "follower evaluations", "seconds",
    ]  # fmt: skip
    note = "Evaluations are medians over the seeds, checks included. Seconds cover all seeds."
    return Table("reliability", "Success, follower gap and cost", columns, rows, note)


def _method_tests(by_problem: list[list[Run]]) -> Table:
    pairs = [
        (
            [a.problem, a.label, b.label, field],
            _feasible(a.result, field),
            _feasible(b.result, field),
        )
        for group in by_problem
        for a, b in combinations(group, 2)
        for field in ("F", "f")
    ]
    return _tests("method_tests", "Rank-sum tests between methods", ["problem"], pairs, "")


def _sector_tests(runs: list[Run]) -> Table:
    pairs = []
    for problem, label, result in (run for run in runs if "sector" in run.result.history):
        for field in ("F", "f"):
            samples = sector_samples(result.history[f"top_{field}"], result)
            for a, b in combinations(samples, 2):
                pairs.append(([problem, label, a, b, field], samples[a], samples[b]))
    note = " A seed's sample is the mean of its five leading members at the sector's end."
    return _tests(
        "sector_tests", "Rank-sum tests between sectors", ["problem", "method"], pairs, note
    )


def _tests(
    name: str,
    title: str,
    leading: list[str],
    pairs: Sequence[tuple[list[str], Tensor, Tensor]],
    note: str,
) -> Table:
    raw = [rank_sum(*_coarsened(one, other)) for _, one, other in pairs]
    rows: list[list[Cell]] = [
        [
            *key,
            _median(one),
            _median(other),
            rough(p),
            rough(corrected),
            "yes" * (corrected < LEVEL),
        ]
        for (key, one, other), p, corrected in zip(pairs, raw, holm(raw), strict=True)
    ]
    columns = [*leading, "A", "B", "objective", "median A", "median B", "p", "Holm p", "differ"]
    note = (
        f"Two-sided, with values tied at {TESTED_DIGITS} digits. Holm's correction covers the "
        f"whole table; samples differ where the corrected p is below {LEVEL}.{note}"
    )
    return Table(name, title, columns, rows, note)


def _coarsened(one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    size = float(torch.cat([one, other]).abs().nanmedian().nan_to_num(1).clamp_min(1))
    unit = 10.0 ** (math.floor(math.log10(size)) - TESTED_DIGITS)
    return (one / unit).round(), (other / unit).round()
