"""The follower whose blocks are searched and checked apart."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...core.ranking import best
from ...core.rows import all_false, select
from ...core.streams import Streams
from ...problem.reading.separation import exchanged, is_additive
from ...problem.scales import Spreads
from ...solvers.status import status_of
from ..assisted import AssistedFollower
from ..base import Certificate, Effort, Evidence, FollowerSolver, Response, Start
from ..stance import choose
from .blocks import BlockSearch
from .found import Found
from .grids import GridSearch

PLACES, AUDITED_PLACES, CHECKED_PLACES = 32, 128, 512  # samples, in proportion to these
EXCHANGES = 16  # at which the final check tries the independence
ELEMENTS = 2**21


class SeparableFollower(AssistedFollower):
    """Its helper takes over where the follower has ties, which only F can settle."""

    def __init__(self, helper: FollowerSolver[Any]) -> None:
        super().__init__(helper)
        separation = self.task.structure.separation
        assert separation is not None
        self.owner = separation.partition.owner
        self.search = GridSearch(self) if separation.is_on_grids else BlockSearch(self)

    def prepare(self, spreads: Spreads | None = None) -> None:
        super().prepare(spreads)
        self.mark("nonsmooth", self.task.seed_index)

    def bytes_for(self, rows: int) -> int:
        return (rows * 20 * self.model.width + 8 * ELEMENTS) * self.model.itemsize

    def respond(self, seed_index: Tensor, x: Tensor, start: Start, effort: Effort) -> Response:
        ends = self._searched(seed_index, x, start.y, PLACES * effort.rivals, 0.5)
        found = self._response(seed_index, x, ends)

        def settled(rows: Tensor, own: Response) -> Response:
            other = self.helper.respond(seed_index[rows], x[rows], Start(own.y), effort)
            return other.where(self.tied(seed_index[rows], own, other), own)

        return found.changed(
            self.memory.multimodal[seed_index] & self.has_ties(seed_index), settled
        )

    def audit(
        self, seed_index: Tensor, x: Tensor, known: Response, streams: Streams, effort: float
    ) -> Response:
        found = self._searched(seed_index, x, known.y, AUDITED_PLACES, streams.uniform(1, 1))

        def settled(rows: Tensor, own: Response) -> Response:
            self.mark("multimodal", seed_index[rows])
            other = self.helper.audit(seed_index[rows], x[rows], own, streams.rows(rows), effort)
            return other.where(self.tied(seed_index[rows], own, other), own)

        return self._response(seed_index, x, found).changed(found.has_ties, settled)

    def note_correction(
        self, seed_index: Tensor, known: Response, audited: Response, matters: Tensor
    ) -> None:
        """Every response looks at all basins already."""

    def certify(self, x: Tensor, y: Tensor, streams: Streams, effort: float) -> Certificate:
        """Two searches that know nothing of y must agree, and the blocks be independent here."""
        every, places = self.task.seed_index, max(PLACES, int(CHECKED_PLACES * effort))
        others = self.box.sample(streams.uniform(2 + EXCHANGES, self.box.size))
        found = self._searched(every, x, y, places, streams.at("own").uniform(1, 1))
        blind = (
            self._searched(every, x, others[:, k], places + k + 1, streams.at(k).uniform(1, 1))
            for k in range(2)
        )
        ends, has_ties = found[:, None].join(*(own[:, None] for own in blind)), found.has_ties
        values = self.evaluator.follower(every, x[:, None], ends.y)
        f = values[..., 0]
        top = self._response(every, x, ends.take(best(self.feasibility.total(values), f)))
        margin = self.task.tol / 2 * top.f.abs().clamp_min(1).minimum(self.spreads.f)
        agrees = f.amax(1) <= top.f + margin
        chances = streams.at("exchanges").uniform(EXCHANGES, self.box.size)[..., self.owner]
        points = exchanged(top.y[:, None].expand_as(chances), others[:, 2:], chances)
        values = self.evaluator.follower(every, x[:, None], points.flatten(1, 2))[..., 0]
        is_apart = is_additive(values.view(len(x), -1, 4), self.precision.eps).all(1)
        evidence = torch.where(agrees, Evidence.SEARCHED, Evidence.INCONCLUSIVE)
        own = Certificate(top.solution, top, top.multipliers, evidence)
        if not (has_ties | ~is_apart).any() or self.evaluator.has_refused:
            return own
        # The helper begins at the better y, so that it cannot confirm a worse one.
        joint = self.helper.certify(x, select(is_apart, top.y, y), streams, effort)
        joint = replace(
            joint,
            evidence=torch.where(
                is_apart & (joint.best.f + self.tie_margin(every, top.f) >= top.f),
                evidence,
                joint.evidence,
            ),
        )
        return joint.where(has_ties | ~is_apart, own)

    def _response(self, seed_index: Tensor, x: Tensor, found: Found) -> Response:
        values = self.evaluator.follower(seed_index, x[:, None], found.y[:, None])[:, 0]
        no = all_false(seed_index)
        solution = self.solution(found.y, values, status_of(~no), found.multipliers, no)
        return choose(self, seed_index, x, solution[:, None]).response

    def _searched(
        self, seed_index: Tensor, x: Tensor, y: Tensor, places: int, offset: Tensor | float
    ) -> Found:
        """With no `places`, it stays near y."""
        offset = torch.zeros_like(x[:, :1, None]) + offset
        rows = max(1, ELEMENTS // self.search.numbers(places))
        parts = zip(*(own.split(rows) for own in (seed_index, x, y, offset)), strict=True)
        first, *rest = (self.search(seeds, xs, ys, own, places) for seeds, xs, ys, own in parts)
        return first.join(*rest, dim=0)
