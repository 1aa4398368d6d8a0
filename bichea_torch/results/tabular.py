"""A result as a table, with one row for each seed."""

from html import escape
from typing import Any

from torch import Tensor

from .data import ResultData
from .summary import facts, headline, number, vector

SHOWN_SEEDS = 30
SCALARS = (
    "violation", "follower_gap", "proof", "bound", "leader_evaluations", "follower_evaluations",
    "cause", "feasible", "borrowed",
)  # fmt: skip


def columns(result: ResultData) -> dict[str, Any]:
    """Flat columns: a vector, as x, becomes x0, x1 and so on."""
    values: dict[str, Any] = {"seed": result.seeds}
    values |= {name: getattr(result, name) for name in ("status", "success", "F", "f", "x", "y")}
    values |= {name: getattr(result, name) for name in SCALARS}
    if result.F_error.isfinite().any():
        values["F_error"] = result.F_error
    if result.fronts:
        values |= {
            "hypervolume": result.hypervolume,
            "points": [len(front.F) for front in result.fronts],
        }
    values |= {f"dual_{kind}": values for kind, values in result.duals.items()}
    flat: dict[str, Any] = {}
    for name, value in values.items():
        array = value.numpy() if isinstance(value, Tensor) else value
        is_vector = getattr(array, "ndim", 1) == 2
        flat |= (
            {f"{name}{index}": part for index, part in enumerate(array.T)}
            if is_vector
            else {name: array}
        )
    return flat | {"message": result.message}


def as_html(result: ResultData) -> str:
    """The summary, and below it the first seeds."""
    count = len(result.status)
    header = _row("th", "seed", "status", "F", "f", "x", "y", "violation", "follower gap", "proof")
    seeds = [
        _row(
            "td", str(int(result.seeds[index])), result.status[index], number(result.F[index]),
            number(result.f[index]), vector(result.x[index]), vector(result.y[index]),
            f"{result.violation[index]:.1e}", f"{result.follower_gap[index]:.1e}",
            result.proof[index],
        )
        for index in range(min(count, SHOWN_SEEDS))
    ]  # fmt: skip
    summary = "".join(_row("td", *fact) for fact in facts(result))
    rest = f"<p>And {count - SHOWN_SEEDS:,} more: see to_frame().</p>" * (count > SHOWN_SEEDS)
    # The classes keep a notebook from taking a name's dollar signs for a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(headline(result))}</b></p>'
        f"<table>{summary}</table>"
        f"<table><thead>{header}</thead><tbody>{''.join(seeds)}</tbody></table>{rest}</div>"
    )


def _row(tag: str, *cells: str) -> str:
    inner = "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
    return f"<tr>{inner}</tr>"
