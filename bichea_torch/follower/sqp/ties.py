"""Searching along the follower's ties, for the one that the stance asks for.

Connected ties are searched by ε-regularization: a small multiple of F is added to f, and then
removed, so that y solves the follower's own problem.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.ranking import first
from ...core.rows import indices, take
from ...solvers.program import embed
from ...solvers.sections import last_holding
from ..base import APART, FULL, Effort, Response, Solution
from ..stance import Choice, choose
from .local import LATTICE_MOVES, LocalSearch

# An optimistic search that is cut short only forgoes a gain; a pessimistic one would hide a loss.
OPTIMISTIC_ITERATIONS = 12
SLIDE = 3e-4  # of the box: further than regularization leads a point off a tie


class Ties:
    def __init__(self, local: LocalSearch, leeway: float, searches: int) -> None:
        """Searches start from up to `searches` solutions; `leeway` widens a tie's margin."""
        self.local, self.solver, self.box = local, local.solver, local.box
        self.leeway, self.searches = leeway, searches
        self.pessimistic = local.solver.task.pessimistic

    def settle(
        self, seed_index: Tensor, x: Tensor, solutions: Solution, effort: Effort
    ) -> Response:
        """The response, among the solutions [B, M] and the ties that adjoin them."""
        choice = choose(self.solver, seed_index, x, solutions, self.leeway)
        if self.local.lattice:
            return self._along_lattice(seed_index, x, solutions, choice.response, effort)
        if not effort.ties:
            matter = self.solver.memory.ties_matter[seed_index, None]
            choice = choice._replace(tied=choice.tied & matter)
        return self._along_flats(seed_index, x, solutions, choice, effort)

    def _along_flats(
        self, seed_index: Tensor, x: Tensor, solutions: Solution, choice: Choice, effort: Effort
    ) -> Response:
        response, ranking, tied = choice
        # At a kink the flatness test sees nothing, but solutions that tie far apart show it.
        far = self.box.distance(solutions.y, response.y[:, None]) > APART
        kinked = self.solver.memory.nonsmooth[seed_index, None] & (tied & far).any(1, keepdim=True)
        flat = take(tied & (solutions.flat | kinked) & (solutions.violation == 0), ranking)
        rows = indices(flat.any(1))
        if not len(rows) or not len(self.box.continuous):
            return response
        seed_index, x, solutions = seed_index[rows], x[rows], solutions.rows(rows)
        starts, used = self._distinct(take(solutions.y, ranking[rows]), flat[rows])
        weights = self._weights(seed_index)
        aims = weights.shape[1]
        starts, used = starts.repeat_interleave(aims, 1), used.repeat_interleave(aims, 1)
        row, place = used.nonzero().unbind(1)
        starts[row, place] = self._regularized(
            seed_index[row], x[row], starts[row, place], response.multipliers[rows[row]],
            weights[row, place % aims], effort,
        )  # fmt: skip
        plain = self.local.search_continuous(seed_index, x, starts, effort, used)
        options = solutions.join(*self._back_along_tie(seed_index, x, plain, starts, used))
        found = choose(self.solver, seed_index, x, options, self.leeway).response
        self._note_change(seed_index, response.rows(rows), found)
        return response.put(rows, found)

    def _back_along_tie(
        self, seed_index: Tensor, x: Tensor, ends: Solution, aims: Tensor, used: Tensor
    ) -> list[Solution]:
        """A descent from near a tie's edge may land further inside. Return to the aims [B, M].

        The regularized search may itself have stalled short of the edge, so that is offered too.
        """
        solver, flat, distance = self.solver, ends.flatten(), self.box.distance(ends.y, aims)
        slid = used & ends.finished & (distance > solver.precision.step / 10)
        if not len(rows := indices(slid.flatten())):
            return [ends]
        owner = rows // used.shape[1]
        seed_index, x = seed_index[owner], x[owner, None]
        end, way = flat.rows(rows), 2 * (aims - ends.y).flatten(0, 1)[rows]
        # A short way back may be the one that leads off a smooth tie, so it gets no margin.
        margin = solver.tie_margin(seed_index, end.f) / 2 * (distance.flatten()[rows] > SLIDE)

        def at_shares(some: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
            y = self.box.clip(end.y[some, None] + shares[..., None] * way[some, None])
            return y, solver.evaluator.follower(seed_index[some], x[some], y)

        def ties(some: Tensor, shares: Tensor) -> Tensor:
            values, level = at_shares(some, shares)[1], (end.f + margin)[some, None]
            return (values[..., 0] <= level) & (solver.feasibility.total(values) == 0)

        some = torch.arange(len(rows), device=rows.device)
        if not len(some := some[ties(some, torch.full_like(way[:, :1], 0.05))[:, 0]]):
            return [ends]
        edge, bracket = last_holding(partial(ties, some), end.f[some], rounds=6), end.rows(some)
        y, values = at_shares(some, torch.stack([edge.clamp_max(0.5), edge], 1))
        found = (
            solver.solution(
                y[:, k], values[:, k], bracket.status, bracket.multipliers, bracket.flat
            )
            for k in range(2)
        )
        return [flat.put(rows[some], one).unflatten(*used.shape) for one in found]

    def _note_change(self, seed_index: Tensor, before: Response, after: Response) -> None:
        solver, key = self.solver, self.solver.leader_feasibility.key
        margin = solver.precision.resolution * solver.memory.spreads.F[seed_index]
        changed = ((after.F - before.F).abs() > margin) | (key(after.G)[0] < key(before.G)[0])
        # A search that lowers f has only finished the follower's own.
        changed &= before.f - after.f <= solver.tie_margin(seed_index, before.f)
        solver.mark("ties_matter", seed_index[changed])

    def _distinct(self, points: Tensor, eligible: Tensor) -> tuple[Tensor, Tensor]:
        """The first few eligible points [B, M, ny] that lie apart, and which exist."""
        picks, exists = [], []
        for _ in range(min(self.searches, points.shape[1])):
            picks.append(take(points, first(eligible)))
            exists.append(eligible.any(1))
            eligible = eligible & (self.box.distance(points, picks[-1][:, None]) > APART)
        return torch.stack(picks, 1), torch.stack(exists, 1)

    def _weights(self, seed_index: Tensor) -> Tensor:
        """[B, A, 1 + m] on the leader's values, for each of the A searches from a start.

        An optimistic follower lowers F. A pessimistic one raises it, or breaks a constraint.
        """
        solver, spreads = self.solver, self.solver.memory.spreads.rows(seed_index)
        sizes = solver.leader_feasibility.sizes.expand(len(seed_index), -1)
        sizes = torch.cat([spreads.F[:, None], sizes], 1)
        weights = solver.precision.regularization * spreads.f[:, None] / sizes
        if not self.pessimistic:
            return pad(weights[:, None, :1], (0, sizes.shape[1] - 1))
        weights = torch.diag_embed(weights)
        of_F, of_G = weights[:, :1], weights[:, 1:]
        return torch.cat([-of_F, of_G, -of_G[:, solver.model.leader.equality]], 1)

    def _regularized(
        self,
        seed_index: Tensor,
        x: Tensor,
        y: Tensor,
        multipliers: Tensor,
        weights: Tensor,
        effort: Effort,
    ) -> Tensor:
        """Minimize f plus a little of the leader's values; if optimistic, within its limits."""
        solver, model, huge = self.solver, self.solver.model, self.solver.precision.huge
        obeyed = 0 if self.pessimistic else model.leader.constraints

        def function(rows: Tensor, moved: Tensor, _: object) -> Tensor:
            arguments = seed_index[rows], x[rows, None], embed(self.box, y[rows], moved)
            follower, leader = (
                solver.evaluator.follower(*arguments),
                solver.evaluator.leader(*arguments, multipliers[rows, None]),
            )
            total = follower[..., :1] + (leader * weights[rows, None]).sum(2, keepdim=True)
            total = torch.where(follower[..., :1].maximum(leader[..., :1]) < huge, total, huge)
            return torch.cat([total, follower[..., 1:], leader[..., 1 : 1 + obeyed]], 2)

        equality = torch.cat([model.follower.equality, model.leader.equality[:obeyed]])
        tolerances = solver.feasibility.tolerance, solver.leader_feasibility.tolerance[:obeyed]
        program = self.local.programs.of(seed_index, function, equality)
        limit = min(effort.iterations, OPTIMISTIC_ITERATIONS)
        effort = replace(effort, iterations=FULL.iterations if self.pessimistic else limit)
        # With constraints, a second pass at ε = 0: the follower alone would step across them.
        for _ in range(2 if obeyed else 1):
            found = self.local.minimize(seed_index, program, y, torch.cat(tolerances), effort)
            y, weights = embed(self.box, y, found.z[:, None])[:, 0], weights * 0
        return y

    def _along_lattice(
        self, seed_index: Tensor, x: Tensor, solutions: Solution, response: Response, effort: Effort
    ) -> Response:
        """Step to tied integer neighbours for as long as the stance prefers one."""
        lattice, rows = self.local.lattice, torch.arange(len(x), device=x.device)
        effort = replace(effort, ties=True)
        for _ in range(LATTICE_MOVES):
            if lattice is None or not len(rows):
                break
            arguments, current = (seed_index[rows], x[rows]), response.rows(rows).solution
            around = self.local.neighbours(*arguments, current.y, effort)
            options = current[:, None].join(solutions.rows(rows), around)
            choice = choose(self.solver, *arguments, options, self.leeway)
            chosen = self._along_flats(*arguments, options, choice, effort)
            response = response.put(rows, chosen)
            moved = ((chosen.y != current.y) & self.box.integer).any(1)
            rows = rows[moved & (not lattice.exhaustive)]
        return response
