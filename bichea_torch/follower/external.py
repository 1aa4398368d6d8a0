"""Followers whose y comes from elsewhere, with nothing but that y."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from ..core.rows import all_false, indices, select
from ..core.streams import Streams
from ..solvers.status import Status
from .assisted import AssistedFollower
from .base import CLOSE, Effort, Merit, Response, Start
from .stance import choose


class ExternalFollower(AssistedFollower):
    """A subclass gives y. One of our solvers, the `helper`, adds ties, derivatives and checks.

    The helper never mends a y: where it finds a better one, the final check says so.
    """

    @abstractmethod
    def solve(self, seed_index: Tensor, x: Tensor) -> Tensor:
        """y [B, ny] inside the box, with a row of NaN where there is no response."""

    def respond(self, seed_index: Tensor, x: Tensor, start: Start, effort: Effort) -> Response:
        given = self._given(seed_index, x, start.y)
        rows = indices(self.memory.ties_matter[seed_index] & given.finished)
        if not len(rows):
            return given
        seed_index, answered = seed_index[rows], given.rows(rows)
        other = self.helper.respond(seed_index, x[rows], Start(answered.y), effort)
        return given.put(rows, other.where(self.tied(seed_index, answered, other), answered))

    def audit(
        self, seed_index: Tensor, x: Tensor, known: Response, streams: Streams, effort: float
    ) -> Response:
        """The given y is taken to be the best, so only its ties are looked for."""
        rows = indices(known.finished)
        if not len(rows):
            return known
        seed_index, answered = seed_index[rows], known.rows(rows)
        other = self.helper.audit(seed_index, x[rows], answered, streams.rows(rows), effort)
        margin, key = self.resolution(seed_index, answered.F), self.leader_feasibility.key
        differs = ((other.F - answered.F).abs() > margin) | (key(other.G)[0] != key(answered.G)[0])
        matters = self.tied(seed_index, answered, other) & differs
        self.mark("ties_matter", seed_index[matters])
        return known.put(rows, other.where(matters, answered))

    def differentiate(
        self, seed_index: Tensor, x: Tensor, start: Start, merit: Merit
    ) -> tuple[Response, Tensor]:
        given = self._given(seed_index, x, start.y)
        other, gradient = self.helper.differentiate(seed_index, x, start._replace(y=given.y), merit)
        given = replace(given, multipliers=other.multipliers)
        return other.where(self.memory.ties_matter[seed_index] & given.finished, given), gradient

    def _given(self, seed_index: Tensor, x: Tensor, near: Tensor) -> Response:
        y = self.solve(seed_index, x)
        missing = y[:, 0].isnan()
        # With no response, the violation at a y nearby still shows the leader the way back.
        y = select(missing, near, y)
        values = self.evaluator.follower(seed_index, x[:, None], y[:, None])[:, 0]
        status = torch.where(missing, Status.INFEASIBLE, Status.CONVERGED)
        unknown = torch.full_like(values[:, 1:], torch.nan)
        if self.model.leader.reads_duals:
            unknown = self.helper.respond(seed_index, x, Start(y), CLOSE).multipliers
        found = self.solution(y, values, status, unknown, all_false(seed_index))
        found = replace(found, violation=found.violation + missing * self.precision.eps)
        return self.flag_unbounded(
            seed_index, x, choose(self, seed_index, x, found[:, None]).response
        )


class UserFollower(ExternalFollower):
    """`Level(solver=)`."""

    def solve(self, seed_index: Tensor, x: Tensor) -> Tensor:
        return self.evaluator.solve(seed_index, x)
