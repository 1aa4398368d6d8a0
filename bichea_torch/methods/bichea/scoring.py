"""Scoring BICHEA's points, and judging a walk's steps."""

import torch
from torch import Tensor

from ...operators.members import Scores, accepts
from ...operators.walk import Judge, Verdict
from ...problem.model import Model, Player
from ...rows import indices

# With fewer variables, leaving an objective out saves less than the bookkeeping costs.
LAZY_FROM = 8


class Scorer:
    """Scores points z = (x, y). One outside the bounds is evaluated at the nearest inside."""

    def __init__(self, model: Model, equality_tolerance: float, tracks_constraints: bool) -> None:
        self.model = model
        self.box = model.leader.box.join(model.follower.box)
        self.equality_tolerance = equality_tolerance
        self.tracks_constraints = tracks_constraints

    def score(self, points: Tensor, skip: Player | None = None) -> Scores:
        """Scores [P] of points [P, D]. A skipped level gets the best value that there is."""
        points = self.box.snap(points)
        inside = points.clamp(self.box.low, self.box.high)
        shortfalls = [(points - inside).abs_()]
        objectives = []
        for player in (self.model.leader, self.model.follower):
            if player is skip:
                objectives.append(torch.full_like(points[:, 0], -self.model.precision.huge))
                continue
            values = player.raw(inside[:, : self.model.nx], inside[:, self.model.nx :])
            objectives.append(values[:, 0])
            if player.constraints:
                shortfalls.append(self._shortfall(player, values[:, 1:]))
        # An objective that is not a number counts as one more violation, so it never wins.
        broken = (objectives[0] * 0 + objectives[1] * 0).nan_to_num_(1)
        F, f = (value.nan_to_num(torch.inf, torch.inf, torch.inf) for value in objectives)
        violated, excess = broken, broken * self.model.precision.huge
        for shortfall in shortfalls:
            violated = violated + shortfall.sign().sum(-1)
            excess = excess + shortfall.sum(-1)
        if self.tracks_constraints:
            satisfied = torch.cat(shortfalls, -1) == 0
        else:
            satisfied = torch.empty_like(points[:, :0], dtype=torch.bool)
        return Scores(violated, torch.where(violated > 0, excess, F), f, satisfied)

    def _shortfall(self, player: Player, constraints: Tensor) -> Tensor:
        if player.has_equalities:
            within = self.equality_tolerance - constraints.abs()
            constraints = torch.where(player.equality, within, constraints)
        return (-constraints).nan_to_num_(self.model.precision.huge).clamp_min_(0)

    def _score_all(self, points: Tensor, skip: Player | None = None) -> tuple[Scores, Tensor]:
        steps, walks = points.shape[:2]
        cost = torch.full((2, walks), steps, device=points.device)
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
        value = value.nan_to_num(torch.inf, torch.inf, torch.inf)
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
