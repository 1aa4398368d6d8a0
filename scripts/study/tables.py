"""The paper's tables, with the published figures beside ours."""

from collections.abc import Iterator

import bichea_torch as bt
from bichea_torch.report.significance import LEVEL, rank_sum
from bichea_torch.report.tables import Cell, Table, rough
from scripts.study.forms import NAMES, PUBLISHED, feasible_share, program_form
from scripts.study.protocol import average_place, error, follower_gap, oracle, samples, variance
from scripts.study.runs import SHORT, SWEEP, VARIANTS, Runs

QUOTED = ("BLEAQ", "Bayesian", "HPSOBLP")
COLUMNS = (
    "Published: the paper's figures. Protocol: our runs of the program's problem forms, from which "
    "the logged point nearest the known optimum is picked. Default: bt.solve on the built-in "
    "problem, with no knowledge of the optimum."
)


def tables(runs: Runs) -> Iterator[Table]:
    average = average_place(len(runs["default", "TP1"].seeds))
    yield _errors(runs, average)
    yield _optima()
    yield _objectives(runs, "IV", "the best run", 0)
    yield _objectives(runs, "V", "the average run", average)
    yield _variances(runs)
    yield _differences(runs, "VII", "F", "sectors", "optimistic")
    yield _differences(runs, "VIII", "f", "sectors", "optimistic")
    yield _stances(runs, "IX", "the best run", 0)
    yield _stances(runs, "X", "the average run", average)
    yield _differences(runs, "XI", "F", "schedules", "pessimistic")
    yield _differences(runs, "XII", "f", "schedules", "pessimistic")
    yield _rules(runs, average)
    yield _variants(runs, average, "sweep", "The sweep of T", NAMES, [f"T = {t}" for t in SWEEP])
    yield _variants(
        runs, average, "shortfall", "TP1, TP3 and TP7 under one change", SHORT, VARIANTS
    )


def _published(number: str, column: str, name: str) -> list[Cell]:
    entry = PUBLISHED[f"table_{number}"]["data"][column].get(name) or {}
    return [entry.get("F"), entry.get("f")]


def _published_error(number: str, name: str) -> float:
    return rough(error(name, *_published(number, "BICHEA", name)))


def _picked(result: bt.Result, rank: int) -> list[Cell]:
    picks = oracle(result)
    return [float(picks.F[rank]), float(picks.f[rank])]


def _error(result: bt.Result, rank: int) -> float:
    return rough(float(oracle(result).error[rank]))


def _gap(runs: Runs, name: str, rank: int) -> Cell:
    gap = follower_gap(program_form(name), runs["optimistic", name], rank)
    return gap and rough(gap)


def _default_row(result: bt.Result, rank: int) -> int:
    """A user's order, which needs no optimum: successful seeds first, then by F."""
    rows = range(len(result.seeds))
    return sorted(rows, key=lambda row: (not result.success[row], float(result.F[row])))[rank]


def _errors(runs: Runs, average: int) -> Table:
    rows = []
    for name in NAMES:
        ours, default = runs["optimistic", name], runs["default", name]
        row = _default_row(default, average)
        rows.append([
            name, _published_error("IV", name), _published_error("V", name),
            _error(ours, 0), _error(ours, average), _gap(runs, name, average),
            rough(abs(float(default.F[row]) - default.problem.known_F)),
            rough(float(default.follower_gap[row])), int(default.success.sum()),
        ])  # fmt: skip
    columns = [
        "problem", "published E, best", "published E, average", "protocol E, best",
        "protocol E, average", "protocol gap, average", "default error in F, average",
        "default gap, average", "default seeds converged",
    ]  # fmt: skip
    note = (
        f"{COLUMNS} E is the distance in F plus that in f (on TP2, in F alone) from Table II's "
        f"values. The average run is the one in place {average + 1}."
    )
    return Table("errors", "Errors at a glance", columns, rows, note)


def _optima() -> Table:
    rows = []
    for name, theirs in PUBLISHED["table_II"]["data"].items():
        problem = bt.get_problem(name)
        exact = [problem.known_optimum.F, problem.known_optimum.f, rough(feasible_share(problem))]
        rows.append([name, theirs["F"], theirs["f"], theirs["rho"], *exact])
    columns = [
        "problem",
        "published F",
        "published f",
        "published ρ",
        "exact F",
        "exact f",
        "our ρ",
    ]
    note = (
        "ρ is the feasible share of 5 draws of 10,000 points. The paper does not state their "
        "distribution; ours are uniform in the built-in boxes."
    )
    return Table("table_II", "Table II: optima and feasible share", columns, rows, note)


def _objectives(runs: Runs, number: str, which: str, rank: int) -> Table:
    rows = []
    for name in NAMES:
        default = runs["default", name]
        row = _default_row(default, rank)
        rows.append([
            name, *(v for column in ("BICHEA", *QUOTED) for v in _published(number, column, name)),
            *_picked(runs["optimistic", name], rank), _gap(runs, name, rank),
            float(default.F[row]), float(default.f[row]), rough(float(default.follower_gap[row])),
            *(cell for who in QUOTED for cell in _compared(runs.get((who, name)), rank)),
        ])  # fmt: skip
    columns = [
        "problem",
        *(f"published {who} {value}" for who in ("BICHEA", *QUOTED) for value in "Ff"),
        *(f"{who} {value}" for who in ("protocol", "default") for value in ("F", "f", "gap")),
        *(f"our {who} {value}" for who in QUOTED for value in ("F", "f", "gap", "evaluations")),
    ]
    note = (
        f"{COLUMNS} The other algorithms' figures are as the paper quotes them, from Kieffer, "
        "Danoy, Bouvry and Nagih (2017) and from Li, Tian and Min, under their own protocols. "
        "Our runs of them are on the built-in problems, ranked by F among the feasible runs."
    )
    return Table(f"table_{number}", f"Table {number}: {which}", columns, rows, note)


def _compared(result: bt.Result | None, rank: int) -> list[Cell]:
    if result is None:
        return [None] * 4
    feasible = result.feasible
    row = sorted(range(len(feasible)), key=lambda at: (not feasible[at], float(result.F[at])))[rank]
    spent = int(result.leader_evaluations[row] + result.follower_evaluations[row])
    return [
        float(result.F[row]),
        float(result.f[row]),
        rough(float(result.follower_gap[row])),
        spent,
    ]


def _variances(runs: Runs) -> Table:
    rows = []
    for name, theirs in PUBLISHED["table_VI"]["data"].items():
        picks, default = oracle(runs["optimistic", name]), runs["default", name]
        row = [name, theirs["F"], theirs["var_F"], theirs["f"], theirs["var_f"]]
        for best, every in ((picks._asdict(), picks), (default.best, default)):
            for objective in "Ff":
                first = float(best[objective].flatten()[0])
                row += [first, rough(variance(getattr(every, objective)))]
        rows.append(row)
    values = ("best F", "var F", "best f", "var f")
    columns = [f"{who} {value}" for who in ("published", "protocol", "default") for value in values]
    note = f"{COLUMNS} TP2 and TP8 have two optima with the same F and different f."
    title = "Table VI: the best run, and variances"
    return Table("table_VI", title, ["problem", *columns], rows, note)


def _differences(runs: Runs, number: str, objective: str, between: str, first: str) -> Table:
    rows, agreeing = [], 0
    for entry in PUBLISHED[f"table_{number}"]["data"]:
        ours = [
            name
            for name in NAMES
            if rank_sum(
                samples(runs[first, name], objective)[entry["a"]],
                samples(runs["optimistic", name], objective)[entry["b"]],
            )
            < LEVEL
        ]
        same = sum((name in ours) == (name in entry["significant"]) for name in NAMES)
        rows.append([entry["a"], entry["b"], " ".join(entry["significant"]), " ".join(ours), same])
        agreeing += same
    note = (
        f"The problems on which the samples differ (two-sided rank-sum test, raw p < {LEVEL}). "
        f"{agreeing} of {len(rows) * len(NAMES)} cells agree with the published ones."
    )
    title = f"Table {number}: differences in {objective} between {between}"
    return Table(f"table_{number}", title, ["A", "B", "published", "ours", "agree"], rows, note)


def _stances(runs: Runs, number: str, which: str, rank: int) -> Table:
    stances = ("pessimistic", "optimistic")
    rows = [
        [
            name,
            *(value for stance in stances for value in _published(number, stance, name)),
            *(value for stance in stances for value in _picked(runs[stance, name], rank)),
        ]
        for name in NAMES
    ]
    columns = [f"{who} {s} {v}" for who in ("published", "protocol") for s in stances for v in "Ff"]
    note = "The paper defines P_F alone; EP_F, P_f and EP_f are this project's definitions."
    title = f"Table {number}: {which}, under both schedules"
    return Table(f"table_{number}", title, ["problem", *columns], rows, note)


def _rules(runs: Runs, average: int) -> Table:
    rows = []
    for name in NAMES:
        row = [name]
        for result in (runs["optimistic", name], runs["paper", name]):
            found = int(oracle(result).error.isfinite().sum())
            row += [_error(result, 0), _error(result, average), found]
        rows.append(row)
    values = ("E, best", "E, average", "feasible runs")
    columns = [f"{who} {value}" for who in ("program", "paper") for value in values]
    note = (
        'Paper: rules="paper" with Table III\'s settings (T = 2, crossover rate 0.8) and r = 0.5. '
        "Both use the program's problem forms. A run with no feasible point has an infinite E."
    )
    return Table("rules", "The program's rules and the paper's", ["problem", *columns], rows, note)


def _variants(runs: Runs, average: int, file: str, title: str, names, variants) -> Table:
    rows = [
        [name, _published_error("V", name)]
        + [_error(runs[variant, name], average) for variant in ("optimistic", *variants)]
        for name in names
    ]
    columns = ["problem", "published", "program (T = 20)", *variants]
    return Table(file, title, columns, rows, "E of the average run, under the paper's protocol.")
