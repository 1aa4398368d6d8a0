"""LPs, convex QPs and MILPs by HiGHS (Huangfu and Hall, 2018), one at a time on the CPU."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ..core.quadratics import Array, by_label, components, cost_unit
from .status import Status

OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "parallel": "off",
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "qp_regularization_value": 0.0,
    "qp_iteration_limit": 20_000,
    "mip_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-9,
    "mip_max_nodes": 200_000,
    # On the small MILPs of a follower, these take several times as long as the search itself.
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.CONVERGED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kUnboundedOrInfeasible: Status.UNBOUNDED,
}
# With this many rows for each variable, a program starts with none, and adds those that it breaks.
MANY_ROWS, MOST_DENSE = 16, 4_000_000
GROUP = 50  # variables of a QP's independent blocks that are solved together
# The largest cost, in the solver's units. For an LP, more would round above the dual tolerance.
MOST_LP_COST, MOST_MILP_COST = 1e4, 1e10
WATCHED_ENTRIES = 5000  # a smaller LP ends sooner than asking for a stop would pay


class Matrix:
    """Rows that are scaled to a largest entry of 1, so that tolerances do not depend on units."""

    def __init__(self, entries: Any) -> None:
        self.entries = compressed = sparse.csr_array(entries)
        self.row_of = np.repeat(np.arange(compressed.shape[0]), np.diff(compressed.indptr))
        largest = np.zeros(compressed.shape[0])
        np.maximum.at(largest, self.row_of, abs(compressed.data))
        self.scale = np.where(largest > 0, largest, 1)
        scaled = compressed.data / self.scale[self.row_of], compressed.indices, compressed.indptr
        self.rows = sparse.csr_array(scaled, compressed.shape)
        self._groups: tuple[Any, list[Any]] = None, []

    def groups(self, hessian: Any) -> list[tuple[Array, Array, "Matrix", Any]]:
        """Independent parts of a QP: their columns, their rows, and their two matrices."""
        if self._groups[0] is not hessian:
            n = hessian.shape[0]
            block = components(sparse.vstack([self.entries, abs(hessian) + sparse.eye_array(n)]))
            sizes = np.bincount(block)
            group = np.unique((sizes.cumsum() - 1)[block] // GROUP, return_inverse=True)[1]
            of_row = np.zeros(self.entries.shape[0], dtype=int)
            of_row[self.row_of] = group[self.entries.indices]
            parts = zip(by_label(group), by_label(of_row, group.max() + 1), strict=True)
            self._groups = hessian, [
                (held, rows, Matrix(self.entries[rows][:, held]), hessian[:, held][held].tocsc())
                for held, rows in parts
            ]  # fmt: skip
        return self._groups[1]

    @cached_property
    def transposed(self) -> Any:
        return self.rows.T

    @cached_property
    def is_bound(self) -> Array:
        """The rows that hold a single variable."""
        return np.diff(self.entries.indptr) == 1

    @cached_property
    def without_bounds(self) -> "Matrix":
        return Matrix(self.entries[~self.is_bound])

    @cached_property
    def dense(self) -> Array:
        return self.rows.toarray()


class HighsProgram(NamedTuple):
    """min cost·z + z·Hz/2 with row_low ≤ matrix·z ≤ row_high and low ≤ z ≤ high."""

    cost: Array
    matrix: Matrix
    row_low: Array
    row_high: Array
    low: Array
    high: Array
    integer: Array
    hessian: Any = None  # its lower triangle, in CSC form


class HighsSolution(NamedTuple):
    status: Status  # UNBOUNDED may also stand for a program that has no feasible point
    z: Array
    multipliers: Array  # positive at a row's lower limit


class Highs:
    """`solve` starts afresh, so that its answer depends on the program alone."""

    def __init__(
        self,
        must_stop: Callable[[], bool] = lambda: False,
        deadline: Callable[[], float] = lambda: math.inf,
    ) -> None:
        self.highs: Any = highspy.Highs()
        for name, value in OPTIONS.items():
            self.highs.setOptionValue(name, value)
        self.interrupt = lambda event: event.interrupt(must_stop())
        self.highs.cbMipInterrupt.subscribe(self.interrupt)
        self.deadline, self.is_watched = deadline, False

    @property
    def iterations(self) -> int:
        """Of the simplex method, in the last run."""
        return max(0, self.highs.getInfo().simplex_iteration_count)

    def solve(self, program: HighsProgram) -> HighsSolution:
        matrix, (m, n) = program.matrix, program.matrix.rows.shape
        if program.integer.any() and matrix.is_bound.any():
            return self.solve(_with_rows_as_bounds(program))._replace(multipliers=np.zeros(m))
        if program.hessian is not None and n > GROUP:
            return self._by_groups(program)
        return self._whole(program)

    def _by_groups(self, program: HighsProgram) -> HighsSolution:
        """A QP's time grows with the cube of its size, so independent parts go apart."""
        z, multipliers = np.zeros(len(program.cost)), np.zeros(len(program.row_low))
        statuses = set()
        for columns, rows, matrix, hessian in program.matrix.groups(program.hessian):
            part = HighsProgram(
                program.cost[columns], matrix, program.row_low[rows], program.row_high[rows],
                program.low[columns], program.high[columns], program.integer[columns], hessian,
            )  # fmt: skip
            status, z[columns], multipliers[rows] = self._whole(part)
            statuses.add(status)
        worst = (Status.INFEASIBLE, Status.LIMIT, Status.UNBOUNDED, Status.CONVERGED)
        return HighsSolution(next(filter(statuses.__contains__, worst)), z, multipliers)

    def _whole(self, program: HighsProgram) -> HighsSolution:
        matrix, (m, n) = program.matrix, program.matrix.rows.shape
        if m <= MANY_ROWS * max(n, 4) or m * n > MOST_DENSE:
            self._pass(program, slice(None))
            return self._run(program)
        used, multipliers = program.row_low == program.row_high, np.zeros(m)
        while True:
            self._pass(program, used)
            status, z, multipliers[used] = self._run(program, used)
            if status == Status.UNBOUNDED and not used.all():
                used[:] = True
                continue
            values = matrix.dense @ z * matrix.scale
            missed = np.maximum(program.row_low - values, values - program.row_high) / matrix.scale
            worst = np.argsort(-missed * ~used, kind="stable")[: 2 * n]
            worst = worst[(missed[worst] > 1e-10) & ~used[worst]]
            if status != Status.CONVERGED or not len(worst):
                return HighsSolution(status, z, multipliers)
            used[worst] = True

    def again(self, program: HighsProgram) -> HighsSolution:
        """From the last basis, for an LP that differs from the last in its costs and row limits."""
        (m, n), scale = program.matrix.rows.shape, program.matrix.scale
        if (self.highs.getNumRow(), self.highs.getNumCol()) != (m, n):
            return self.solve(program)
        self.highs.changeColsCost(n, np.arange(n), program.cost / _unit(program))
        self.highs.changeRowsBounds(
            m, np.arange(m), program.row_low / scale, program.row_high / scale
        )
        return self._run(program)

    def _pass(self, program: HighsProgram, used: Any) -> None:
        matrix, unit = program.matrix, _unit(program)
        rows = matrix.rows if isinstance(used, slice) else sparse.csr_array(matrix.dense[used])
        (m, n), scale, hessian = rows.shape, matrix.scale[used], program.hessian
        curved = hessian is not None and hessian.nnz
        starts, places, values = (
            (hessian.indptr, hessian.indices, hessian.data / unit) if curved else ([0] * n, [], [])
        )
        self.highs.passModel(
            n, m, rows.nnz, len(values), int(highspy.MatrixFormat.kRowwise),
            int(highspy.HessianFormat.kTriangular), int(highspy.ObjSense.kMinimize), 0.0,
            program.cost / unit, program.low, program.high,
            program.row_low[used] / scale, program.row_high[used] / scale,
            rows.indptr, rows.indices, rows.data, starts, places, values, program.integer,
        )  # fmt: skip

    def _run(self, program: HighsProgram, used: Any = slice(None)) -> HighsSolution:
        if not self.is_watched and program.matrix.rows.nnz > WATCHED_ENTRIES:
            self.highs.cbSimplexInterrupt.subscribe(self.interrupt)
            self.is_watched = True
        if (left := self.deadline() - time.monotonic()) < math.inf:  # a QP asks for no stop
            self.highs.setOptionValue("time_limit", self.highs.getRunTime() + max(0.0, left))
        self.highs.run()
        status = STATUSES.get(self.highs.getModelStatus(), Status.LIMIT)
        solution, scale = self.highs.getSolution(), program.matrix.scale[used]
        z, multipliers = np.zeros(len(program.cost)), np.zeros(len(scale))
        if status == Status.CONVERGED:
            z = np.array(solution.col_value)
            if solution.dual_valid:
                multipliers = np.array(solution.row_dual) * _unit(program) / scale
        z = np.where(program.integer, z.round(), z).clip(program.low, program.high)
        return HighsSolution(status, z, multipliers)


def _with_rows_as_bounds(program: HighsProgram) -> HighsProgram:
    """A MILP has no multipliers to lose by that, and is solved several times as fast."""
    matrix, single = program.matrix, program.matrix.is_bound
    held = single[matrix.row_of]
    columns, factors = matrix.entries.indices[held], matrix.entries.data[held]
    limits = np.sort([program.row_low[single] / factors, program.row_high[single] / factors], 0)
    low, high = program.low.copy(), program.high.copy()
    np.maximum.at(low, columns, limits[0])
    np.minimum.at(high, columns, limits[1])
    return program._replace(
        matrix=matrix.without_bounds,
        row_low=program.row_low[~single],
        row_high=program.row_high[~single],
        low=np.where(program.integer, np.ceil(low - 1e-9), low),
        high=np.where(program.integer, np.floor(high + 1e-9), high),
    )


def _unit(program: HighsProgram) -> float:
    if program.hessian is not None and program.hessian.nnz:
        return float(max(abs(program.cost).max(), abs(program.hessian.data).max()))
    return cost_unit(program.cost, MOST_MILP_COST if program.integer.any() else MOST_LP_COST)
