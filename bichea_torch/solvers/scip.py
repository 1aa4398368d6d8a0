"""Branch and bound by SCIP (Bestuzheva et al., 2023), with SOS1 pairs and indicator constraints."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyscipopt

from ..core.quadratics import Array, Quadratics, components, cost_unit

SETTINGS = {
    "misc/catchctrlc": False,
    "limits/gap": 0.0,
    "numerics/dualfeastol": 1e-9,  # a smaller cost looks like zero
    # The pairs' own heuristics, cuts and strong branching cost more than the nodes that they save.
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 3,
    "presolving/maxrestarts": 0,
    "misc/usesymmetry": 0,
    # Presolving more pairs against each other takes seconds, and heeds no time limit.
    "constraints/SOS1/maxsosadjacency": 1000,
}
# Where an LP has no minimum, SCIP can cut off a branch that holds better points. So an objective
# that may fall without end gets a floor, in units of its largest coefficient.
FLOORS = (-1e7, -1e10)
MOST_COST = 1e4  # in the solver's units
# A quadratic objective collects the error of each of its terms, so it needs a finer tolerance.
LINEAR_TOLERANCE, QUADRATIC_TOLERANCE = 1e-7, 1e-8
POINTS = 8  # that a search returns


@dataclass(frozen=True)
class Disjunctive:
    """min objective, with inequalities ≥ 0 and equalities = 0, under logical conditions.

    Each of the `slacks` is ≥ 0, and it or its partner, a variable ≥ 0, is 0. Of each of the
    `alternatives`, which are affine, at least one function is ≥ 0.
    """

    low: Array
    high: Array
    integer: Array
    objective: Quadratics
    inequalities: Quadratics
    equalities: Quadratics
    slacks: Quadratics
    partners: Array
    alternatives: list[Quadratics] = field(default_factory=list)

    @property
    def entries(self) -> int:
        parts = self.objective, self.inequalities, self.equalities, self.slacks, *self.alternatives
        return sum(part.linear.nnz + 10 * len(part.weights) for part in parts)

    @property
    def has_affine_rows(self) -> bool:
        return all(own.is_affine for own in (self.inequalities, self.equalities, self.slacks))

    def blocks(self) -> list[tuple[Array, "Disjunctive"]]:
        """Independent programs with their columns. The first has the objective's constant."""
        n, pairs = len(self.low), len(self.objective.weights)
        products = np.column_stack([np.arange(pairs), self.objective.products[:, 1:]])
        parts = [self.inequalities, self.equalities, self.slacks]
        joint = Quadratics.of(np.zeros(pairs), (pairs, n), products, np.ones(pairs))
        pattern = Quadratics.stack([*parts, joint]).pattern().tolil()
        pattern[len(parts[0]) + len(parts[1]) + np.arange(len(self.slacks)), self.partners] = 1
        labels, blocks = components(pattern.tocsr()), []
        if self.alternatives or not labels.any():
            return [(np.arange(n), self)]
        for label in range(labels.max() + 1):
            inside, columns = labels == label, np.flatnonzero(labels == label)
            # A row with no variable goes to the first block.
            rows = [
                (p.pattern() @ inside > 0) | ((p.pattern().sum(1) == 0) & (label == 0))
                for p in parts[:2]
            ]
            rows.append(inside[self.partners])
            objective = self.objective.restricted(columns)
            inequalities, equalities, slacks = (
                part[own].restricted(columns) for part, own in zip(parts, rows, strict=True)
            )
            block = Disjunctive(
                self.low[columns], self.high[columns], self.integer[columns],
                replace(objective, constant=objective.constant * (label == 0)),
                inequalities, equalities, slacks, np.searchsorted(columns, self.partners[rows[2]]),
            )  # fmt: skip
            blocks.append((columns, block))
        return blocks


class Outcome(NamedTuple):
    points: list[Array]  # below the cutoff, best first
    bound: float  # no point is lower; infinite if there is none
    finished: bool
    nodes: int
    at_floor: bool = False  # it has no bound, and its points show where the objective falls
    failed: bool = False


def branch_and_bound(
    program: Disjunctive,
    cutoff: float,
    gap: float,
    nodes: int,
    must_stop: Callable[[], bool],
    deadline: float = np.inf,
    floor: float = FLOORS[0],
) -> Outcome:
    """Look for the lowest point below the cutoff, to within the gap.

    It depends on no clock, unless it meets the deadline.
    """
    objective = program.objective
    largest, constant = objective.largest()[0], objective.constant[0]
    unit = cost_unit(objective.linear.data, MOST_COST) if objective.is_affine else largest
    floor = floor * largest / unit if _may_be_unbounded(program) else -np.inf
    if (cutoff - constant) / unit < floor / 2:  # it would find nothing, and that is no bound
        return Outcome([], -np.inf, True, 0, at_floor=True)
    model, variables = _modelled(program, unit, floor)
    model.setParams(SETTINGS | {"limits/totalnodes": nodes, "limits/absgap": gap / unit})
    tolerance = LINEAR_TOLERANCE if program.objective.is_affine else QUADRATIC_TOLERANCE
    model.setParam("numerics/feastol", tolerance)
    if np.isfinite(cutoff):
        model.setObjlimit((cutoff - constant) / unit)
    model.setParam("limits/time", float(np.clip(deadline - time.monotonic(), 0, 1e20)))
    model.includeEventhdlr(_Watch(must_stop), "watch", "Stops the search when the run must stop.")
    try:
        model.optimize()
    except Exception:  # SCIP reports numerical trouble in no other way
        model.free()
        return Outcome([], -np.inf, True, nodes, failed=True)
    status, bound = model.getStatus(), model.getDualbound()
    points = [np.array([found[own] for own in variables]) for found in model.getSols()[:POINTS]]
    points = [point for point in points if objective(point)[0] < cutoff]
    finished = status not in ("totalnodelimit", "userinterrupt", "timelimit")
    failed = finished and status not in ("optimal", "gaplimit", "infeasible")
    at_floor = bound < 0.999 * floor
    bound = np.sign(bound) * np.inf if model.isInfinity(abs(bound)) else bound * unit + constant
    bound = -np.inf if at_floor or failed else min(bound, cutoff)
    outcome = Outcome(points, bound, finished, model.getNTotalNodes(), at_floor, failed)
    model.free()  # the watch and the model refer to each other
    return outcome


def _modelled(program: Disjunctive, unit: float, floor: float) -> tuple[Any, list[Any]]:
    model = pyscipopt.Model()
    model.hideOutput()
    model.setHeuristics(pyscipopt.scip.PY_SCIP_PARAMSETTING.FAST)
    limits = zip(program.low.tolist(), program.high.tolist(), program.integer, strict=True)
    variables = [
        model.addVar(vtype="I" if whole else "C", lb=low, ub=high) for low, high, whole in limits
    ]
    for row in _expressions(program.inequalities.normalized(), variables):
        model.addCons(row >= 0)
    for row in _expressions(program.equalities.normalized(), variables):
        model.addCons(row == 0)
    for row, partner in zip(
        _expressions(program.slacks.normalized(), variables), program.partners, strict=True
    ):
        slack = model.addVar()
        model.addCons(row == slack)
        model.addConsSOS1([slack, variables[partner]])
    for alternatives in program.alternatives:
        chosen = [model.addVar(vtype="B") for _ in range(len(alternatives))]
        model.addCons(pyscipopt.quicksum(chosen) == 1)
        for row, holds in zip(
            _expressions(alternatives.normalized(), variables), chosen, strict=True
        ):
            model.addConsIndicator(-row <= 0, holds)
    objective = program.objective.times(1 / unit)
    (value,) = _expressions(
        Quadratics(np.zeros(1), objective.linear, objective.products, objective.weights), variables
    )
    if not objective.is_affine or np.isfinite(floor):
        level = model.addVar(lb=floor if np.isfinite(floor) else None)
        model.addCons(value <= level)
        value = level
    model.setObjective(value)
    return model, variables


def _may_be_unbounded(program: Disjunctive) -> bool:
    slope, curved = program.objective.linear.toarray()[0], program.objective.products[:, 1:]
    falls = np.where(slope > 0, program.low, np.where(slope < 0, program.high, 0))
    return bool(np.isinf(np.r_[falls, (program.high - program.low)[curved.ravel()]]).any())


def _expressions(functions: Quadratics, variables: list[Any]) -> list[Any]:
    term, linear = pyscipopt.scip.Term, functions.linear
    rows = [{term(): constant} for constant in functions.constant.tolist()]
    entries = linear.tocoo()
    for row, column, value in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        rows[row][term(variables[column])] = value
    for (row, i, j), weight in zip(functions.products, functions.weights.tolist(), strict=True):
        rows[row][term(variables[i], variables[j])] = weight
    return [pyscipopt.Expr(row) for row in rows]


class _Watch(pyscipopt.Eventhdlr):
    """Running Python code also lets the run's signal handlers see a Ctrl-C."""

    def __init__(self, must_stop: Callable[[], bool]) -> None:
        self.must_stop = must_stop

    def eventinit(self) -> None:
        kinds = pyscipopt.scip.PY_SCIP_EVENTTYPE
        self.model.catchEvent(kinds.NODESOLVED | kinds.LPEVENT | kinds.PRESOLVEROUND, self)

    def eventexec(self, event: Any) -> None:
        if self.must_stop():
            self.model.interruptSolve()
