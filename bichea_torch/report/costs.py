"""What methods reach for their evaluations: error curves, and data profiles over problems."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..core.files import one_line
from ..results.bands import quartiles
from ..results.figures import COLOURS, SMALLEST_ERROR
from ..results.result import Result

TOLERANCES = (1e-2, 1e-6)
BUDGETS = 200  # at which the curves are drawn
ERRORS_NOTE = (
    "The error of the best F at a true response, over max(1, |F*|), from the known optimum or else "
    "from the best converged seed. An error counts at a budget only if it never grows again."
)
PROFILES_NOTE = (
    "After Moré and Wild (2009): the share of all problems and seeds whose error stays within the "
    "tolerance from that budget on. A seed whose last response was refuted never counts."
)

Labelled = Sequence[tuple[str, Result]]


def reference(runs: Labelled) -> float | None:
    """F* for some runs of one problem, if anything is known of it."""
    problem = runs[0][1].problem
    found = torch.cat([result.F[result.success].double() for _, result in runs])
    if problem.known_F is not None or not len(found):
        return problem.known_F
    return float(found.max() if problem.maximize_F else found.min())


def errors_at(result: Result, optimum: float, budgets: Tensor) -> Tensor:
    """[seeds, budgets]: the largest error from each budget on; infinite before there is one."""
    history, spent = result.history, result.leader_evaluations + result.follower_evaluations
    size = result.f.abs().reshape(len(spent), -1).amax(1).clamp_min(result.problem.get("unit_f", 1))
    allowed = max(result.settings["tol"], TOLERANCES[-1]) * size
    is_true = result.success | ((result.follower_gap <= allowed) & result.feasible)
    unknown = torch.full_like(result.F, torch.nan)
    F = torch.cat(
        [unknown[:, None], history.best_F, torch.where(is_true, result.F, unknown)[:, None]], 1
    )
    errors = (
        (F.double() - optimum).abs() / max(result.problem.get("unit_F", 1), abs(optimum))
    ).nan_to_num(torch.inf, torch.inf)
    lasting = errors.flip(1).cummax(1).values.flip(1)
    evaluations = torch.cat([history.evaluations, spent[:, None]], 1).cummax(1).values.double()
    return lasting.gather(1, torch.searchsorted(evaluations, budgets.repeat(len(F), 1), right=True))


def error_curves(title: str, runs: Labelled, optimum: float) -> Figure:
    figure, budgets = Figure(figsize=(8, 5), layout="constrained"), _budgets([runs], False)
    axes = figure.subplots()
    errors = [errors_at(result, optimum, budgets) for _, result in runs]
    every = torch.cat(errors)
    known = every.isfinite()
    top = max(10, 2 * float(every.masked_fill(~known, 0).max()))
    for index, ((label, _), error) in enumerate(zip(runs, errors, strict=True)):
        # With no answer yet, a curve lies above the figure, so that its first one shows as a drop.
        low, median, high = quartiles(error.clamp(SMALLEST_ERROR, 10 * top)).numpy()
        colour = COLOURS[index % len(COLOURS)]
        axes.fill_between(budgets, low, high, color=colour, alpha=0.25, linewidth=0)
        axes.plot(budgets, median, color=colour, label=_plain(label))
    first = budgets[known.any(0).int().argmax()]
    axes.set(xlim=(float(first / 2), float(budgets[-1])), ylim=(SMALLEST_ERROR / 4, top))
    axes.set(xscale="log", yscale="log", xlabel="evaluations at both levels", ylabel="error")
    axes.set_title(f"{one_line(title)}: median and quartiles", parse_math=False)
    axes.grid(alpha=0.2)
    axes.legend()
    return figure


def data_profiles(problems: Sequence[tuple[Labelled, float]]) -> Figure:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    budgets = _budgets([runs for runs, _ in problems], True)
    errors: dict[str, list[Tensor]] = {}
    for runs, optimum in problems:
        for label, result in runs:
            errors.setdefault(label, []).append(errors_at(result, optimum, budgets * _size(result)))
    for axes, tolerance in zip(
        figure.subplots(1, len(TOLERANCES), sharey=True), TOLERANCES, strict=True
    ):
        for index, (label, error) in enumerate(errors.items()):
            share = sum((each <= tolerance).double().mean(0) for each in error) / len(problems)
            axes.plot(budgets, share, color=COLOURS[index % len(COLOURS)], label=_plain(label))
        axes.set(xscale="log", ylim=(-0.02, 1.02), xlabel="evaluations / (variables + 1)")
        axes.set(title=f"error ≤ {tolerance:g}", ylabel="share solved")
        axes.grid(alpha=0.2)
    figure.axes[0].legend()
    return figure


def _size(result: Result) -> int:
    return int(result.problem.nx + result.problem.ny + 1)


def _budgets(problems: Sequence[Labelled], per_variable: bool) -> Tensor:
    most = max(
        float((error.leader_evaluations + error.follower_evaluations).max())
        / (_size(error) if per_variable else 1)
        for runs in problems
        for _, error in runs
    )
    return (
        torch.linspace(0, 1, BUDGETS, dtype=torch.float64)
        .mul(torch.tensor(1.2 * most / 2).log())
        .exp()
        * 2
    )


def _plain(label: str) -> str:
    return one_line(label).replace("$", r"\$")
