"""An integer follower's optimality, as a constraint within one tree of SCIP's.

Where anything is in doubt, a point is accepted. That relaxes the problem, so the bound holds.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import PY_SCIP_PARAMSETTING as SCIP_PARAMSETTING
from pyscipopt.scip import PY_SCIP_RESULT as SCIP_RESULT

from ...core.quadratics import Array
from ...solvers.highs import Highs
from ...solvers.scip import Disjunctive, Tree
from ...solvers.status import Status
from .cuts import Cuts
from .intersection import Cone, Cut, Disjunction, Pool
from .polishing import has_minimum

SETTINGS = {
    # The cone is written in our variables, so SCIP must keep them.
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    "misc/allowstrongdualreds": False,
    "numerics/feastol": 1e-8,
    "conflict/enable": False,
    "estimation/restarts/restartpolicy": "n",
    "separating/maxrounds": 2,
    "separating/maxroundsroot": 20,
    "branching/pscost/priority": 100_000,
}
LAST = -9_999_999  # of SCIP's priorities
TOLERANCE = 3e-8  # above SCIP's own, so that a branch always leaves a refused point behind
TRIED_MOVES, TRIED_RESPONSES, ADDED_CUTS, LEAST_EFFICACY = 4, 2, 2, 0.01
MOST_ENFORCEMENTS = 50  # by cuts, at one node
POOL_ENTRIES, POOL_SIZE, CACHED_ROWS = 2_000_000, 4000, 5000
ROUNDING_SHARE = 0.2  # of the work, for responses to rounded points
# Of the work, each about in proportion to its time.
CALL, PER_VARIABLE, RESPONSE, PER_ITERATION = 2500, 40, 30_000, 400
SIDES = {"lower": 1, "upper": -1, "basic": 0}


def tree_for(
    form: Cuts, program: Disjunctive, floor: float, must_stop: Callable[[], bool]
) -> tuple[Tree, "Optimality"]:
    tree = Tree(program, must_stop, -np.inf if has_minimum(program, Highs(must_stop)) else floor)
    model, handler = tree.model, Optimality(form, tree, must_stop)
    is_binary = bool(
        (program.integer & (program.high - program.low <= 1))[program.high > program.low].all()
    )
    own = SCIP_PARAMSETTING.FAST if is_binary else SCIP_PARAMSETTING.OFF
    if handler.is_linear:
        model.setHeuristics(SCIP_PARAMSETTING.OFF)
        model.setPresolve(own)
        model.setSeparating(own)
    model.setParams(SETTINGS)
    model.includeConshdlr(
        handler, "optimality", "y is a best response.",
        sepapriority=1, enfopriority=LAST, chckpriority=LAST, sepafreq=1,
    )  # fmt: skip
    model.addPyCons(model.createCons(handler, "optimality"))
    return tree, handler


class Optimality(pyscipopt.Conshdlr):
    def __init__(self, form: Cuts, tree: Tree, must_stop: Callable[[], bool]) -> None:
        self.form, self.program, self.variables = form, tree.program, tree.variables
        self.is_linear = (
            tree.model.getNVars() == len(self.variables) and self.program.has_affine_rows
        )
        self.highs = Highs(must_stop)
        self.moves, self.values = (
            Pool(rows, int(np.clip(POOL_ENTRIES // max(1, len(rows)), 2, POOL_SIZE)))
            for rows in (form.move_rows, form.response_rows)
        )
        if form.removes is None:
            self.moves.add(form.short_moves())
        self.responses = np.zeros((0, len(form.cost)))
        self.packings = np.zeros((0, len(self.variables))), np.zeros(0)
        self.at_x: dict[bytes, Array | None] = {}
        self.known: set[bytes] = set()
        rows = self.program.inequalities
        self.on_x = rows[np.asarray(rows.pattern()[:, form.nx :].sum(1) == 0)].normalized()
        self.work, self.rounding_work = 0.0, 0.0
        self.rows: dict[tuple[Any, ...], Array] = {}
        self.names, self.enforced = count(), (0, 0)

    def learn(self, responses: Array) -> None:
        new = {own.tobytes(): own for own in responses if own.tobytes() not in self.known}
        if not new:
            return
        responses = np.array(list(new.values()))
        self.known.update(new)
        self.responses = np.r_[self.responses, responses]
        if self.form.removes is None:
            self.values.add(self.form.response_limits(responses))
        else:
            rows, limits = self.form.interdiction_cuts(responses)
            self.packings = np.r_[self.packings[0], rows], np.r_[self.packings[1], limits]

    def _point(self, solution: Any = None) -> Array:
        return np.array([self.model.getSolVal(solution, own) for own in self.variables])

    def _leader(self, z: Array) -> Array:
        x = np.where(self.program.integer, z.round(), z).clip(self.program.low, self.program.high)
        return x[: self.form.nx]

    def _response(self, x: Array) -> Array | None:
        follower = self.form.follower_at(x)
        if (key := follower.row_low.tobytes()) not in self.at_x:
            status, y, _ = self.highs.solve(follower)
            self.work += RESPONSE + PER_ITERATION * self.highs.iterations
            if status == Status.LIMIT:
                return None
            self.at_x[key] = y if status == Status.CONVERGED else None
            if status == Status.CONVERGED:
                self.learn((y if self.form.removes is None else self.form.filled(y, x))[None])
        return self.at_x[key]

    def _offer(self, x: Array) -> None:
        """With its response, as an incumbent."""
        if (y := self._response(x)) is None:
            return
        z = np.r_[x, y]
        solution = self.model.createOrigSol()
        for variable, value in zip(self.variables, z.tolist(), strict=True):
            self.model.setSolVal(solution, variable, value)
        self.model.trySol(solution, printreason=False)

    def _refutation(self, z: Array) -> Disjunction | None:
        """What the response at z's own x demands, if z does not meet it."""
        if (y := self._response(self._leader(z))) is None:
            return None
        limits = self.form.response_limits(y[None])[0] / self.values.scales
        rows, limits = self.values.rows[limits > -np.inf], limits[limits > -np.inf]
        is_met = (rows @ z <= limits + TOLERANCE * np.maximum(1, abs(limits))).any()
        return None if is_met else Disjunction(rows, limits)

    def conscheck(self, constraints: Any, solution: Any, *flags: Any) -> dict[str, Any]:
        refuted = self._refutation(self._point(solution))
        return {"result": SCIP_RESULT.INFEASIBLE if refuted else SCIP_RESULT.FEASIBLE}

    def conssepalp(self, constraints: Any, nusefulconss: Any) -> dict[str, Any]:
        z, before = self._point(), self.work
        if self.rounding_work <= ROUNDING_SHARE * self.work and self._may_round(z):
            self._offer(self._leader(z))
            self.rounding_work += self.work - before
        return {"result": self._separate(z, [])}

    def _may_round(self, z: Array) -> bool:
        """Whether its rounded x keeps to the constraints, as far as they hold no y."""
        rounded = np.r_[self._leader(z), z[self.form.nx :]]
        return bool((self.on_x(rounded) >= -TOLERANCE).all())

    def consenfolp(self, constraints: Any, *flags: Any) -> dict[str, Any]:
        z, node = self._point(), self.model.getCurrentNode().getNumber()
        self.enforced = node, 1 + self.enforced[1] * (node == self.enforced[0])
        may_cut = self.enforced[1] <= MOST_ENFORCEMENTS or self.form.removes is not None
        # What is known often refutes the point, which saves solving the follower.
        if self.form.removes is not None and (result := self._pack(z)) != SCIP_RESULT.DIDNOTFIND:
            return {"result": result}
        if (refuted := self._refutation(z)) is None:
            return {"result": SCIP_RESULT.FEASIBLE}
        self._offer(x := self._leader(z))
        y, form = self._response(x), self.form
        if form.removes is None and y is not None:
            move = np.where(form.integer, (y - z[form.nx :]).round(), y - z[form.nx :])[None]
            self.moves.add(form.move_limits(move[form.improves(move)]))
        if may_cut and (result := self._separate(z, [refuted])) != SCIP_RESULT.DIDNOTFIND:
            return {"result": result}
        return {"result": self._branch(refuted)}

    def consenfops(self, constraints: Any, *flags: Any) -> dict[str, Any]:
        refuted = self._refutation(self._point())
        return {"result": self._branch(refuted) if refuted else SCIP_RESULT.FEASIBLE}

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for variable in self.variables:
            self.model.addVarLocksType(variable, kind, up + down, up + down)

    def _bounds(self) -> tuple[Array, Array]:
        ends = np.array([(own.getLbLocal(), own.getUbLocal()) for own in self.transformed]).T
        low, high = np.where(abs(ends) >= self.model.infinity(), np.copysign(np.inf, ends), ends)
        return low, high

    def consinitsol(self, constraints: Any) -> None:
        self.transformed = [self.model.getTransformedVar(own) for own in self.variables]
        self.places: Array | None = None

    def _branch(self, refuted: Disjunction) -> Any:
        """A child for each row that may hold, where the earlier ones do not (Xu and Wang, 2014)."""
        rows, limits = refuted.within(*self._bounds())
        sums = [self._sum(row) for row in rows]
        for at in range(len(rows)):
            child = self.model.createChild(-at, self.model.getLocalEstimate())
            held = [sums[at] <= limits[at], *(sums[k] >= limits[k] for k in range(at))]
            for constraint in held:
                self.model.addConsNode(child, constraint, check=False, local=True)
        return SCIP_RESULT.BRANCHED if len(rows) else SCIP_RESULT.CUTOFF

    def _sum(self, row: Array) -> Any:
        return pyscipopt.quicksum(row[at] * self.transformed[at] for at in np.flatnonzero(row))

    def _separate(self, z: Array, given: list[Disjunction]) -> Any:
        self.work += CALL + PER_VARIABLE * len(z)
        if self.form.removes is not None:
            return self._pack(z)
        if not (self.is_linear and self.model.isLPSolBasic()):
            return SCIP_RESULT.DIDNOTFIND
        costs = self.values.limits[: len(self.values), 0]
        found = given + self.moves.violated(z, TRIED_MOVES)
        found += self.values.violated(z, TRIED_RESPONSES, costs)
        if not found:
            return SCIP_RESULT.DIDNOTFIND
        low, high = self._bounds()
        found = [own.within(low, high) for own in found]
        if not all(len(own.rows) for own in found):
            return SCIP_RESULT.CUTOFF
        cuts: list[Cut] = []
        with suppress(np.linalg.LinAlgError, KeyError):  # the basis is not of our variables alone
            cone = self._cone(z, low, high)
            cuts = list(filter(None, map(cone.cut, found)))
        depths = [
            (limit - row @ z) / np.linalg.norm(row * self.form.lengths) for row, limit in cuts
        ]
        order = np.argsort(depths, kind="stable")[::-1]
        return self._add([cuts[at] for at in order if depths[at] > LEAST_EFFICACY], is_local=True)

    def _pack(self, z: Array) -> Any:
        """Interdiction cuts, from the known packings or else from a greedy one."""
        form = self.form
        assert form.removes is not None
        for attempt in range(2):
            rows, limits = self.packings
            scale = abs(form.cost).max() or 1
            missed = (limits - rows @ z) / np.maximum(scale, abs(limits))
            if (missed > TOLERANCE).any() or attempt or not len(self.responses):
                break
            kept = self.responses[0] * ~form.removes.any(1)
            self.learn(form.filled(kept, z[: form.nx])[None])
        worst = np.argsort(-missed, kind="stable")[:ADDED_CUTS]
        cuts = [Cut(rows[at] / scale, limits[at] / scale) for at in worst if missed[at] > TOLERANCE]
        return self._add(cuts, is_local=False)

    def _cone(self, z: Array, low: Array, high: Array) -> Cone:
        columns = self.model.getLPColsData()
        if self.places is None or len(self.places) != len(columns):
            ours = {own.getIndex(): at for at, own in enumerate(self.transformed)}
            self.places = np.array([ours[own.getVar().getIndex()] for own in columns])
        sides = np.where(low < high, 0, 1)
        sides[self.places] = [SIDES[own.getBasisStatus()] for own in columns]
        if len(self.rows) > CACHED_ROWS:
            self.rows.clear()
        active = []
        for row in self.model.getLPRowsData():
            if side := SIDES[row.getBasisStatus()]:
                if (dense := self.rows.get(key := _key(row))) is None:
                    dense = self.rows[key] = np.zeros(len(z))
                    dense[self.places[[own.getLPPos() for own in row.getCols()]]] = row.getVals()
                active.append(side * dense)
        return Cone(z, np.reshape(active, (-1, len(z))), sides, low, high)

    def _add(self, cuts: list[Cut], is_local: bool) -> Any:
        model = self.model
        for cut in cuts[:ADDED_CUTS]:
            row = model.createEmptyRowUnspec(f"cut{next(self.names)}", cut.limit, local=is_local)
            model.cacheRowExtensions(row)
            held = np.flatnonzero(cut.row)
            for at, value in zip(held.tolist(), cut.row[held].tolist(), strict=True):
                model.addVarToRow(row, self.transformed[at], value)
            model.flushRowExtensions(row)
            is_empty = model.addCut(row, forcecut=True)
            if is_local:
                self.rows[_key(row)] = cut.row
            model.releaseRow(row)
            if is_empty:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if cuts else SCIP_RESULT.DIDNOTFIND


def _key(row: Any) -> tuple[Any, ...]:
    """SCIP's own cuts may share a name, and a row that was freed leaves its address to another."""
    return hash(row), row.name, row.getNorm()
