"""An integer follower's optimality, as cuts from the responses that are known.

A known response ŷ gives a value-function cut (Lozano and Smith, 2017): either x makes ŷ
infeasible, or the follower does at least as well. Where x only removes items from a packing, ŷ
without them is feasible, which gives an interdiction cut (Fischetti et al., 2019).
"""

from dataclasses import replace
from fractions import Fraction
from math import lcm

import numpy as np
from scipy import sparse

from ...core.quadratics import Array, Quadratics
from ...problem.model import Model
from ...problem.reading.forms import Polynomials
from ...solvers.scip import Disjunctive
from .kkt import high_point

FLIPS, LOCAL_CUTS = 3, 100
MOST_STEPS = 10**6  # in a row's largest coefficient; a finer one is lost in SCIP's tolerance


class Cuts:
    def __init__(self, model: Model, polynomials: Polynomials) -> None:
        self.nx = nx = model.nx
        self.program = high_point(model, polynomials, model.box.size)
        self.cost = polynomials.follower.linear[[0]].toarray()[0, nx:]
        rows, equality = (
            polynomials.follower[1:],
            np.array(model.follower.equality.tolist(), dtype=bool),
        )
        rows = Quadratics.stack([rows, rows[equality].times(-1)])
        self.of_x, self.of_y = np.split(rows.linear.toarray(), [nx], 1)
        self.offset, self.linked = rows.constant, self.of_x.any(1)
        self.steps = np.array([_step(row, self.program.integer[:nx]) for row in self.of_x])
        self.binary = (self.program.integer & (self.program.low >= 0) & (self.program.high <= 1))[
            :nx
        ]
        self.removes = self._interdictions()
        if self.removes is not None and self._is_zero_sum(polynomials.leader):
            # The leader feels only the follower's value, which the cuts alone bound.
            whole = self.program.integer & (np.arange(model.box.size) < nx)
            self.program = replace(self.program, integer=whole)

    def master(self, responses: Array) -> Disjunctive:
        """A relaxation of the problem, which is tight at each x whose response is among these."""
        if self.removes is not None:
            values = responses * self.cost
            linear = np.c_[-values @ self.removes, np.tile(-self.cost, (len(values), 1))]
            cuts = Quadratics.of(values.sum(1), linear)
            return replace(
                self.program, inequalities=Quadratics.stack([self.program.inequalities, cuts])
            )
        return replace(self.program, alternatives=[self._alternatives(y) for y in responses])

    def around(self, responses: Array, x: Array) -> Disjunctive:
        """The master within a few flips of x, with only the cuts that are deepest there."""
        if self.removes is not None:
            left = (responses * self.cost) @ (1 - self.removes @ x)
            responses = responses[np.argsort(left, kind="stable")[:LOCAL_CUTS]]
        master = self.master(responses)
        signs = np.pad(np.where(x > 0.5, 1, -1) * self.binary, (0, len(self.cost)))
        near = Quadratics.of([FLIPS - (signs > 0).sum()], signs[None])
        return replace(master, inequalities=Quadratics.stack([master.inequalities, near]))

    def _alternatives(self, y: Array) -> Quadratics:
        """A row fails at ŷ where its part in x is below a limit; by a whole step, if it can."""
        limit = -(self.offset + self.of_y @ y)
        steps = np.where(self.steps > 0, self.steps, 1)
        below = np.where(self.steps > 0, (np.ceil(limit / steps - 1e-7) - 1) * steps, limit)
        low, high = self.program.low[: self.nx], self.program.high[: self.nx]
        ends = np.where(self.of_x > 0, low, np.where(self.of_x < 0, high, 0))
        least = (self.of_x * ends).sum(1)
        can = self.linked & (least <= below + 1e-9 * steps) & (least < limit)
        linear = sparse.block_diag([-self.of_x[can], sparse.coo_array(-self.cost[None])], "csr")
        return Quadratics.of(np.r_[below[can], self.cost @ y], linear)

    def _interdictions(self) -> Array | None:
        """[ny, nx]: 1 where x removes y, if the follower is a packing that x only takes from."""
        program, nx = self.program, self.nx
        removes = np.zeros((len(self.cost), nx))
        for of_x, of_y, offset in zip(
            self.of_x[self.linked], self.of_y[self.linked], self.offset[self.linked], strict=True
        ):
            i, j = np.flatnonzero(of_x), np.flatnonzero(of_y)
            if (
                len(i) != 1
                or len(j) != 1
                or not self.binary[i[0]]
                or offset <= 0
                or abs(of_x[i[0]] + offset) > 1e-14 * offset
            ):
                return None
            removes[j, i] = 1
        removed = removes.any(1)
        packing = (self.of_y[:, removed] <= 0).all() and (program.low[nx:][removed] == 0).all()
        return removes if packing and removes.sum(1).max() == 1 else None

    def _is_zero_sum(self, leader: Quadratics) -> bool:
        of_y = leader.linear.toarray()[:, self.nx :]
        share = of_y[0] @ self.cost / (self.cost @ self.cost or 1)
        alone = not of_y[1:].any() and (leader.products[:, 1:] < self.nx).all()
        return bool(alone and share < 0 and np.allclose(of_y[0], share * self.cost, 1e-12, 0))


def _step(row: Array, integer: Array) -> float:
    """The least change of row·x; 0 if x is continuous, or the entries share no step."""
    values = row[row != 0]
    if not len(values) or not integer[row != 0].all():
        return 0.0
    largest = float(abs(values).max())
    shares = [Fraction(value / largest).limit_denominator(MOST_STEPS) for value in values]
    if not np.allclose(np.array(shares, dtype=float) * largest, values, 1e-14, 0):
        return 0.0
    steps = lcm(*(share.denominator for share in shares))
    return largest / steps if steps < MOST_STEPS else 0.0
