"""`bichea run`: solve, save and show."""

import ctypes
import shlex
import sys
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..core.errors import ProblemError
from ..core.files import check_writable, distinct_names, file_name
from ..problem.definition import Problem
from ..results.result import Result
from ..results.summary import agreeing, number, status_counts
from ..results.sweep import Sweep
from ..run.solve import solve
from ..run.sweep import sweep
from ..suites.catalog import SUITES
from ..suites.loading import get_problem, table_in
from .workers import ALLOCATOR, connect, run_all

# glibc's numbers for the allocator's settings.
MALLOPT = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3}


def tune_allocator() -> None:
    """For programs only: a library must leave its host's allocator alone."""
    with suppress(OSError, AttributeError, TypeError):
        for name, value in ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(MALLOPT[name], int(value))


def run_problems(
    specs: list[str],
    methods: dict[str, Any],
    options: dict[str, Any],
    dtype: str,
    out: Path | None,
    checkpoint: Path | None,
    workers: int | None,
    scheduler: str | None,
    parameters: str | None = None,
) -> int:
    """Returns the exit status."""
    tune_allocator()
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    problems = [load(name) for spec in specs for name in SUITES.get(spec.upper(), [spec])]
    if parameters is not None and len(problems) * len(methods) > 1:
        raise ProblemError("--parameters takes one problem file and one method.")
    solver: Any = solve
    if parameters is not None:
        solver = partial(sweep, table=table_in(specs[0], parameters))
    runs = list(product(problems, methods))
    stems = [f"{problem.name or ''}{f'_{name}' * (len(methods) > 1)}" for problem, name in runs]
    outs = _paths("--out", out, stems, ".json")
    checkpoints = _paths("--checkpoint", checkpoint, stems, ".checkpoint")
    if outs[0] and checkpoints[0] and outs[0].resolve() == checkpoints[0].resolve():
        raise ProblemError("--out and --checkpoint name the same file; give each its own.")
    if logdir := options["logdir"]:
        check_writable("--logdir", logdir, folder=True)
        print(
            f"View the curves with: {_tensorboard()} --logdir {shlex.quote(str(logdir))}",
            file=sys.stderr,
        )

    def job(
        run: tuple[Problem, str], path: Path | None, kept: Path | None, client: Any
    ) -> tuple[Result, bool]:
        result = solver(
            run[0],
            method=methods[run[1]],
            dtype=getattr(torch, dtype),
            checkpoint=kept,
            client=client,
            **options,
        )
        return result, path is None or _save(result, path)

    jobs = [partial(job, *each) for each in zip(runs, outs, checkpoints, strict=True)]
    with connect(workers, scheduler) as client:
        finished = list(_shown(run_all(jobs, client)))
    if len(runs) > 1:
        _print_table([result for result, _ in finished])
    complete = len(finished) == len(runs)
    return 0 if complete and all(saved and _solved(result) for result, saved in finished) else 1


def _shown(outcomes: Iterator[tuple[Result, bool]]) -> Iterator[tuple[Result, bool]]:
    for result, saved in outcomes:
        print(result, end="\n\n", flush=True)
        yield result, saved
        if isinstance(result, Result) and "interrupted" in result.status:
            return


def load(spec: str) -> Problem:
    """An error in a problem file is wrong input: it gets its place, but no traceback."""
    try:
        return get_problem(spec)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        modules = [frame for frame in frames[2:] if frame.name == "<module>"]
        place = f"{modules[-1].filename}, line {modules[-1].lineno}: " if modules else ""
        kind = "" if isinstance(error, ProblemError) else f"{type(error).__name__}: "
        raise ProblemError(f"{place}{kind}{error}") from None


def _paths(flag: str, path: Path | None, stems: list[str], suffix: str) -> list[Path | None]:
    """One run takes a file; several, or an existing folder, a file each inside."""
    if path is None:
        return [None] * len(stems)
    paths = [path]
    if len(stems) > 1 or path.is_dir():
        check_writable(flag, path, folder=True)
        names = distinct_names(list(map(file_name, stems)))
        paths = [path / f"{name}{suffix}" for name in names]
    for each in paths:
        check_writable(flag, each, folder=False)
    return list(paths)


def _tensorboard() -> str:
    beside = Path(sys.executable).with_name("tensorboard")
    return shlex.quote(str(beside)) if beside.exists() else "tensorboard"


def _save(result: Result, path: Path) -> bool:
    """If the disk has filled since the start, try the temporary folder."""
    try:
        result.save(path)
    except OSError as error:
        print(f"Error: {path} was not written: {error.strerror}.", file=sys.stderr)
        with suppress(OSError):
            rescue = Path(tempfile.mkdtemp(prefix="bichea-")) / path.name
            result.save(rescue)
            print(f"The result is in {rescue} instead.", file=sys.stderr)
        return False
    return True


def _solved(result: Result | Sweep) -> bool:
    if isinstance(result, Sweep):
        return all(map(_solved, result))
    if result.settings.get("refine", True):
        return bool(result.success.any()) or "estimated" in result.status
    return "unverified" in result.status or bool(result.feasible.any())


def _print_table(results: list[Result]) -> None:
    table = Table("problem", "method", "best F", "f", "gap", "seeds", "agree", "seconds", box=None)
    for result in results:
        best = result.best
        cells = [result.problem.name, result.method, number(best.F), number(best.f)]
        cells += [
            f"{best.follower_gap:.1e}",
            status_counts(result),
            str(agreeing(result)),
            f"{result.time:.1f}",
        ]
        table.add_row(*map(Text, cells))
    Console(width=None if sys.stdout and sys.stdout.isatty() else 200).print(table)
