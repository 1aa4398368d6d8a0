"""The follower's local search by Newton-CG, and the derivative of its answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.autograd import derivative, finite_derivative
from ...core.rows import all_false, indices
from ...solvers.augmented_lagrangian import AugmentedLagrangian
from ...solvers.curvature import Curvature, hessians
from ...solvers.newton_cg import newton_cg
from ...solvers.region import BoxLimits, Objective
from ...solvers.status import Status, status_of
from ..base import FollowerSolver, Memory, Solution

NEWTON_ITERATIONS = 150
MULTIPLIER_ROUNDS = 30
ADJOINT_ROUNDS = 12
# While the multipliers are still wrong, a round need only reduce its gradient to this share.
ROUGH_REDUCTION = 1e-3

# A term [b] that rows [b] add to the follower's objective at x, y.
Term = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class NewtonMemory(Memory):
    penalties: Tensor  # [S, m]: the largest that a search from known multipliers has needed
    size: Tensor  # [S]: max(1, |f|) at the last audit


class NewtonSearch:
    def __init__(self, solver: FollowerSolver[NewtonMemory]) -> None:
        self.solver, self.level = solver, solver.model.follower
        self.factoring = solver.task.structure.factoring
        self.region = BoxLimits.of(
            solver.box.low, solver.box.high, solver.precision, solver.evaluator.heed_deadline
        )

    def values(self, seed_index: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.solver.evaluator.follower(seed_index, x[:, None], y[:, None])[:, 0]

    def lagrangian(self, seed_index: Tensor, multipliers: Tensor | None) -> AugmentedLagrangian:
        """From the given multipliers [B, m], where they are known."""
        memory = self.solver.memory
        cold = AugmentedLagrangian.initial(
            memory.spreads.f[seed_index], self.solver.feasibility.sizes
        )
        if multipliers is None or not self.level.constraints:
            return cold
        penalties = cold.penalties.maximum(memory.penalties[seed_index])
        warm = replace(cold, multipliers=multipliers, penalties=penalties)
        return cold.where(multipliers.isnan().any(1), warm)

    def search(
        self,
        seed_index: Tensor,
        x: Tensor,
        y: Tensor,
        multipliers: Tensor | None = None,
        term: Term | None = None,
    ) -> Solution:
        """The method of multipliers from y, on f plus the `term`."""
        found = self._search(seed_index, x, y, multipliers, term)
        rows = indices(
            (found.status == Status.NONFINITE) & ~self.solver.evaluator.refused[seed_index]
        )
        if not len(rows):
            return found
        y, finite = self.solver.finite_starts(seed_index[rows], x[rows], y[rows])
        rows = rows[finite]
        return found.put(rows, self._search(seed_index[rows], x[rows], y[finite], None, None))

    def _search(
        self,
        seed_index: Tensor,
        x: Tensor,
        y: Tensor,
        multipliers: Tensor | None,
        term: Term | None,
    ) -> Solution:
        solver, equality = self.solver, self.level.equality
        tolerance = solver.feasibility.tolerance
        lagrangian = self.lagrangian(seed_index, multipliers)
        y, finished = y.clone(), torch.zeros_like(seed_index, dtype=torch.bool)
        values = y.new_zeros(len(y), 1 + self.level.constraints)
        rows = torch.arange(len(y), device=y.device)
        magnitude = solver.memory.spreads.f[seed_index].clamp_max(1)
        met = torch.full_like(finished, not self.level.constraints)
        for _ in range(MULTIPLIER_ROUNDS):
            if not len(rows):
                break
            current, reduction = lagrangian.rows(rows), ROUGH_REDUCTION * ~met
            y[rows], ended = newton_cg(
                self._objective(seed_index, x, rows, current, term), y[rows], self.region,
                magnitude[rows], NEWTON_ITERATIONS, reduction, self.factoring,
            )  # fmt: skip
            values[rows] = found = self.values(seed_index[rows], x[rows], y[rows])
            gave_up = (met & ~ended) | current.exhausted() | (found[:, 0] >= solver.precision.huge)
            met = (current.residual(found, equality).abs() <= tolerance).all(1)
            finished[rows] = ended & met
            going = indices(~finished[rows] & ~gave_up)
            rows, met = rows[going], met[going]
            updated = current.updated(found, equality, tolerance)
            lagrangian = lagrangian.put(rows, updated.rows(going))
        if self.level.constraints:
            sound = ~lagrangian.exhausted()
            needed = lagrangian.penalties * (finished & sound)[:, None]
            seeds = seed_index[:, None].expand_as(needed)
            solver.learn(penalties=solver.memory.penalties.scatter_reduce(0, seeds, needed, "amax"))
            multipliers = lagrangian.multipliers.masked_fill(~sound[:, None], torch.nan)
        else:
            multipliers = lagrangian.multipliers
        return solver.solution(y, values, status_of(finished), multipliers, all_false(seed_index))

    def _objective(
        self,
        seed_index: Tensor,
        x: Tensor,
        rows: Tensor,
        lagrangian: AugmentedLagrangian,  # of those rows
        term: Term | None,
    ) -> Objective:
        def objective(some: Tensor, point: Tensor) -> Tensor:
            at = rows[some]
            values = self.values(seed_index[at], x[at], point)
            merit = lagrangian.rows(some).merit(values, self.level.equality)
            return merit if term is None else merit + term(at, x[at], point)

        return objective

    def pull_back(
        self, seed_index: Tensor, x: Tensor, at: Solution, vector: Tensor, term: Term | None = None
    ) -> Tensor:
        """(dy/dx)ᵀ·vector, [B, nx], by implicit differentiation of the optimality conditions.

        The adjoint v solves H·v - Jᵀw = vector with J·v = 0, for the active constraints' J. The
        multipliers w of that system are found as the follower's own are.
        """
        precision, region = self.solver.precision, self.region
        lagrangian = self.lagrangian(seed_index, at.multipliers)
        with torch.enable_grad():
            x, y, multipliers = (
                tensor.clone().requires_grad_() for tensor in (x, at.y, lagrangian.multipliers)
            )
            values = self.values(seed_index, x, y)
            merit = replace(lagrangian, multipliers=multipliers).merit(values, self.level.equality)
            if term is not None:
                merit = merit + term(torch.arange(len(x), device=x.device), x, y)
            gradient = derivative(merit, y, again=True)
            constraints = values[:, 1:]
        matrix, every = None, torch.arange(len(x), device=x.device)
        if self.factoring:
            objective = self._objective(seed_index, x.detach(), every, lagrangian, term)
            matrix = hessians(objective, every, at.y, self.factoring.rows)
        curvature = Curvature(
            gradient, y, region.free(at.y, gradient.detach()), region, matrix, True
        )
        size = (at.f.abs() + self.solver.memory.spreads.f[seed_index].clamp_max(1))[:, None]
        ridge = precision.eps * size / region.span**2 + precision.softness * curvature.diagonal
        adjoint, weights = torch.zeros_like(vector), torch.zeros_like(multipliers)
        target, floor = vector, None
        for _ in range(ADJOINT_ROUNDS):
            change = curvature.solve(target, ridge, precision.step, 0 if floor is None else floor)
            adjoint = adjoint + change
            if not self.level.constraints:
                break
            floor = precision.step * adjoint.abs().amax(1, keepdim=True)
            update = lagrangian.penalties * finite_derivative(gradient, multipliers, along=adjoint)
            update = update * (change.abs() > floor).any(1, keepdim=True)
            if not update.any():
                break
            weights = weights + update
            target = finite_derivative(constraints, y, along=update)
        direct = finite_derivative(constraints, x, along=weights)
        return direct - finite_derivative(gradient, x, along=adjoint)
