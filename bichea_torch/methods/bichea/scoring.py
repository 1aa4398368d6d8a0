"""Scoring BICHEA's points, and judging a walk's steps."""

import torch
from torch import Tensor

from ...operators.members import Scores, accepts
from ...operators.walk import Judge, Verdict
from ...problem.functions import as_columns
from ...problem.model import EQUALITY, Model, Player
from ...rows import indices

# With fewer variables, leaving an objective out saves less than the bookkeeping costs.
LAZY_FROM = 8


class Scorer:
    """Scores points z = (x, y). One outside the bounds is evaluated at the nearest inside."""

    def __init__(self, model: Model, equality_tolerance: float, tracks_constraints: bool) -> None:
        self.model = model
        self.box = model.box
        self.equality_tolerance = equality_tolerance
        self.tracks_constraints = tracks_constraints

    def score(self, points: Tensor, skip: Player | None = None) -> Scores:
        """Scores [P] of points [P, D]. A skipped level gets the best value that there is."""
        nx, huge = self.model.nx, self.model.precision.huge
        points = self.box.snap(points)
        inside = points.clamp(self.box.low, self.box.high)
        shortfalls, objectives = [(points - inside).abs_()], []
        for player in (self.model.leader, self.model.follower):
            if player is skip:
                objectives.append(torch.full_like(points[:, 0], -huge))
                continue
            objective, *constraints = player.blocks(inside[:, :nx], inside[:, nx:])
            objectives.append(objective)
            shortfalls += self._shortfalls(player, constraints)
        # An objective that is not a number counts as one more violation, so it never wins.
        F, f = (_finite_or(value, torch.inf) for value in objectives)
        broken = (F.maximum(f) == torch.inf).to(F.dtype)
        violated, excess = broken, broken * huge
        for shortfall in shortfalls:
            violated = violated + _total(shortfall.ceil().clamp_max_(1))
            excess = excess + _total(shortfall)
        if self.tracks_constraints:
            satisfied = as_columns(shortfalls, points) == 0
        else:
            satisfied = torch.empty_like(points[:, :0], dtype=torch.bool)
        return Scores(violated, torch.where(violated > 0, excess, F), f, satisfied)

    def _shortfalls(self, player: Player, blocks: list[Tensor]) -> list[Tensor]:
        """By how much each block of constraints fails."""
        shortfalls, column = [], 0
        for block in blocks:
            is_equality = player.kinds[column : column + 1] == [EQUALITY]
            missed = block.abs() - self.equality_tolerance if is_equality else -block
            shortfalls.append(_finite_or(missed.clamp_min_(0), self.model.precision.huge))
            column += block.shape[1] if block.ndim > 1 else 1
        return shortfalls

    def _score_all(self, points: Tensor, skip: Player | None = None) -> tuple[Scores, Tensor]:
        steps, walks = points.shape[:2]
        cost = torch.full((2, walks), steps, device=points.device)
        if torch.compiler.is_compiling():  # flattening would cost the loops their vectorization
            return Scores(*torch.vmap(lambda step: self.score(step, skip).fields())(points)), cost
        return self.score(points.flatten(0, 1), skip).unflatten(steps, walks), cost

    def improves(self, F_first: bool | Tensor, scale: Tensor, lazily: bool) -> Judge:
        """The acceptance rule. Lazily, the tie-breaking level waits until a step needs it."""

        def judge(points: Tensor, parent: Scores) -> Verdict:
            scores, cost = self._score_all(points)
            return Verdict(accepts(scores, parent, F_first, scale), scores, cost)

        if not lazily:
            return judge
        level = int(F_first)  # of the tie-breaker: the follower, if F comes first
        deferred = (self.model.leader, self.model.follower)[level]
        if deferred.constraints or self.model.nx + self.model.ny < LAZY_FROM:
            return judge

        def judge_lazily(points: Tensor, parent: Scores) -> Verdict:
            scores, cost = self._score_all(points, deferred)
            hopeful = accepts(scores, parent, F_first, scale)
            cost[level] = hopeful.sum(0)
            rows = indices(hopeful.flatten())
            if len(rows):
                inside = self.box.clip(points.flatten(0, 1).index_select(0, rows))
                value = deferred.raw(inside[:, : self.model.nx], inside[:, self.model.nx :])[:, 0]
                flat = scores.flatten()
                flat = flat.put(rows, self._completed(flat.rows(rows), value, level))
                scores = flat.unflatten(*hopeful.shape)
            return Verdict(hopeful & accepts(scores, parent, F_first, scale), scores, cost)

        return judge_lazily

    def _completed(self, scores: Scores, value: Tensor, level: int) -> Scores:
        """What `score` would have given, had it not skipped the level that now has `value`."""
        huge = self.model.precision.huge
        broken = ~value.isfinite()
        value = _finite_or(value, torch.inf)
        F, f = (scores.F, value) if level else (value, scores.f)
        infeasible = scores.violated > 0
        newly_broken = broken & ~(infeasible & (huge <= scores.F))
        F = torch.where(infeasible, scores.F, F)
        F = torch.where(newly_broken, scores.F * infeasible + huge, F)
        return Scores(scores.violated + newly_broken, F, f, scores.satisfied)

    def keeps_constraints(self, points: Tensor, parent: Scores) -> Verdict:
        """The paper's rule for a child: it satisfies whatever its parent satisfies."""
        scores, cost = self._score_all(points)
        return Verdict((scores.satisfied | ~parent.satisfied).all(-1), scores, cost)


def _finite_or(values: Tensor, instead: float) -> Tensor:
    if torch.compiler.is_compiling():  # its test for NaN does not vectorize
        return torch.where(values.abs() < torch.inf, values, instead)
    return values.nan_to_num(instead, instead, instead)


def _total(block: Tensor) -> Tensor:
    return block.sum(1) if block.ndim > 1 else block
