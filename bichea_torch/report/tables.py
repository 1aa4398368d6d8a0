"""A table, and its text in each format. Whatever a cell holds stays text."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..core.files import one_line

Cell = str | int | float | None

DIGITS = 8
MISSING = "–"
# A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA_STARTS = ("=", "+", "-", "@")
LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after a line break they would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "ρ": r"$\rho$",
    MISSING: "--",
}


class Table(NamedTuple):
    name: str  # of its files
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""


def shown(cell: Cell) -> str:
    if isinstance(cell, str):
        return one_line(cell)
    if cell is None or math.isnan(cell):
        return MISSING
    return f"{cell:,}" if isinstance(cell, int) else f"{cell + 0.0:.{DIGITS}g}"


def rough(value: float) -> float:
    """To three digits, for figures whose later digits are noise."""
    return float(f"{value:.3g}")


def as_csv(table: Table) -> str:
    def field(cell: Cell) -> Cell:
        if isinstance(cell, str):
            return f"'{cell}" if cell.lstrip().startswith(FORMULA_STARTS) else cell
        return None if cell is None or math.isnan(cell) else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(field, row) for row in (table.columns, *table.rows))
    return text.getvalue()


def as_markdown(table: Table) -> str:
    def line(row: Sequence[Cell]) -> str:
        return f"| {' | '.join(_markdown(shown(cell)) for cell in row)} |"

    lines = [line(table.columns), "|---" * len(table.columns) + "|", *map(line, table.rows)]
    note = f"\n{_markdown(table.note)}\n" if table.note else ""
    return f"**{_markdown(table.title)}**\n\n" + "\n".join(lines) + f"\n{note}"


def _markdown(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text)


def as_latex(table: Table) -> str:
    def line(row: Sequence[Cell]) -> str:
        return " & ".join(_latex(shown(cell)) for cell in row) + r" \\"

    columns = range(len(table.columns))
    alignment = (
        "l" if any(isinstance(r[column], str) for r in table.rows) else "r" for column in columns
    )
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_latex(f'{table.title}. {table.note}'.strip())}}}",
        rf"\begin{{tabular}}{{{''.join(alignment)}}}",
        r"\hline",
        line(table.columns),
        r"\hline",
        *map(line, table.rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _latex(text: str) -> str:
    return "".join(LATEX.get(sign, sign) for sign in text)
