"""A follower whose variables are independent: each gets a global search of its own, all at once.

It takes no derivative, so fees, steps and kinks cost no more than anything else.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.rows import all_false, select
from ..core.streams import Streams
from ..problem.reading.separation import exchanged, grid_over, is_additive
from ..problem.scales import Spreads
from ..solvers.scans import special_values
from ..solvers.status import status_of
from .assisted import AssistedFollower
from .base import APART, Certificate, Effort, Evidence, FollowerSolver, Response, Solution, Start
from .stance import choose

PLACES, AUDITED_PLACES, CHECKED_PLACES = 32, 128, 512  # of each of two grids
BASINS, HEATS = 3, 3  # the best on the grid, which get so many zooms each
ZOOM = 4  # each looks at twice as many places, and narrows the interval by this factor
EXCHANGES = 16  # at which the final check tries the independence
ELEMENTS = 2**21


class SeparableFollower(AssistedFollower):
    """Its helper takes over where the follower has ties, which only F can settle."""

    def __init__(self, helper: FollowerSolver[Any]) -> None:
        super().__init__(helper)
        separation = self.task.structure.separation
        assert separation is not None
        self.terms = separation.terms

    def prepare(self, spreads: Spreads | None = None) -> None:
        super().prepare(spreads)
        self.mark("nonsmooth", self.task.seed_index)

    def bytes_for(self, rows: int) -> int:
        return (rows * 20 * self.model.width + 8 * ELEMENTS) * self.model.itemsize

    def respond(self, seed_index: Tensor, x: Tensor, start: Start, effort: Effort) -> Response:
        y, _ = self._searched(seed_index, x, start.y, PLACES * effort.rivals, 0.5)
        found = self._response(seed_index, x, y)

        def settled(rows: Tensor, own: Response) -> Response:
            other = self.helper.respond(seed_index[rows], x[rows], Start(own.y), effort)
            return other.where(self.tied(seed_index[rows], own, other), own)

        return found.changed(
            self.memory.multimodal[seed_index] & self.has_ties(seed_index), settled
        )

    def audit(
        self, seed_index: Tensor, x: Tensor, known: Response, streams: Streams, effort: float
    ) -> Response:
        y, has_ties = self._searched(seed_index, x, known.y, AUDITED_PLACES, streams.uniform(1, 1))

        def settled(rows: Tensor, own: Response) -> Response:
            self.mark("multimodal", seed_index[rows])
            other = self.helper.audit(seed_index[rows], x[rows], own, streams.rows(rows), effort)
            return other.where(self.tied(seed_index[rows], own, other), own)

        return self._response(seed_index, x, y).changed(has_ties, settled)

    def note_correction(
        self, seed_index: Tensor, known: Response, audited: Response, matters: Tensor
    ) -> None:
        """Every response looks at all basins already."""

    def certify(self, x: Tensor, y: Tensor, streams: Streams, effort: float) -> Certificate:
        """Two searches that know nothing of y must agree, and the variables be independent here."""
        every, places = self.task.seed_index, max(PLACES, int(CHECKED_PLACES * effort))
        others = self.box.sample(streams.uniform(2 + EXCHANGES, self.box.size))
        found, has_ties = self._searched(every, x, y, places, streams.at("own").uniform(1, 1))
        blind = [
            self._searched(every, x, others[:, k], places + k + 1, streams.at(k).uniform(1, 1))[0]
            for k in range(2)
        ]
        f = self.evaluator.follower(every, x[:, None], torch.stack([found, *blind], 1))[..., 0]
        best = self._response(every, x, torch.stack([found, *blind], 1)[every, f.argmin(1)])
        agrees = f.amax(1) <= best.f + self.task.tol / 2 * best.f.abs().clamp_min(1).minimum(
            self.spreads.f
        )
        chances = streams.at("exchanges").uniform(EXCHANGES, self.box.size)
        points = exchanged(best.y[:, None].expand_as(chances), others[:, 2:], chances)
        values = self.evaluator.follower(every, x[:, None], points.flatten(1, 2))[..., 0]
        is_apart = is_additive(values.view(len(x), -1, 4), self.precision.eps).all(1)
        evidence = torch.where(agrees, Evidence.SEARCHED, Evidence.INCONCLUSIVE)
        own = Certificate(best.solution, best, best.multipliers, evidence)
        if not (has_ties | ~is_apart).any() or self.evaluator.has_refused:
            return own
        # The helper begins at the better y, so that it cannot confirm a worse one.
        joint = self.helper.certify(x, select(is_apart, best.y, y), streams, effort)
        joint = replace(
            joint,
            evidence=torch.where(
                is_apart & (joint.best.f + self.tie_margin(every, best.f) >= best.f),
                evidence,
                joint.evidence,
            ),
        )
        return joint.where(has_ties | ~is_apart, own)

    def _response(self, seed_index: Tensor, x: Tensor, y: Tensor) -> Response:
        values, no = (
            self.evaluator.follower(seed_index, x[:, None], y[:, None])[:, 0],
            all_false(seed_index),
        )
        found: Solution = self.solution(y, values, status_of(~no), values[:, 1:], no)
        return choose(self, seed_index, x, found[:, None]).response

    def _searched(
        self, seed_index: Tensor, x: Tensor, y: Tensor, places: int, offset: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The best y [B, ny], and whether another ties. With no `places`, it stays near y."""
        offset = torch.zeros_like(x[:, :1, None]) + offset
        numbers = (
            (2 * places + 2 * ZOOM * BASINS) * self.model.width * (1 if self.terms else y.shape[1])
        )
        parts = zip(
            *(t.split(max(1, ELEMENTS // numbers)) for t in (seed_index, x, y, offset)), strict=True
        )
        ends, ties = zip(
            *(self._search(seeds, xs, ys, offsets, places) for seeds, xs, ys, offsets in parts),
            strict=True,
        )
        return torch.cat(ends), torch.cat(ties)

    def _search(
        self, seed_index: Tensor, x: Tensor, y: Tensor, offset: Tensor, places: int
    ) -> tuple[Tensor, Tensor]:
        box, base = self.box, self.box.clip(y)

        def terms(positions: Tensor) -> Tensor:
            return self._terms(seed_index, x, base, positions)

        def zoomed(centres: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
            """The best places [B, K, n] around each of the centres, and their values."""
            steps = torch.arange(-ZOOM, ZOOM + 1, device=y.device).roll(-ZOOM)[:, None] / ZOOM
            near = box.clip(centres[:, :, None] + steps * radius[:, :, None])
            lowest, place = terms(near.flatten(1, 2)).view_as(near).min(2, keepdim=True)
            return near.gather(2, place)[:, :, 0], lowest[:, :, 0]

        centres, radius = base[:, None], (box.width / PLACES).expand(len(y), 1, -1)
        if places:
            shares = (torch.arange(places, device=y.device)[:, None] + offset) / places
            special = special_values(box).expand(len(y), -1, -1)
            grid = torch.cat([grid_over(box, shares), centres, special], 1).sort(1).values
            values = terms(grid)
            rises = pad(values.diff(dim=1), (0, 0, 1, 1))
            is_basin = (rises[:, 1:] >= 0) & pad(rises[:, 1:-1] < 0, (0, 0, 1, 0), value=True)
            ranking = (
                values.masked_fill(~is_basin, torch.inf).topk(BASINS, 1, largest=False).indices
            )
            centres = grid.gather(1, ranking)
            # Two places may coincide, so the reach is that of the second neighbours.
            ends = (grid.gather(1, (ranking + k).clamp(0, grid.shape[1] - 1)) for k in (-2, 2))
            radius = torch.stack([(end - centres).abs() for end in ends]).amax(0)
        for _ in range(HEATS):
            (centres, values), radius = zoomed(centres, radius), radius / ZOOM
        best, radius = (
            part.gather(1, values.argmin(1, keepdim=True)) for part in (centres, radius)
        )
        # A smooth minimum shows in the values only to the root of their rounding.
        vertex = self._vertex(terms, best, self.precision.difference * box.width)
        vertex = self._vertex(terms, vertex, self.precision.difference * box.width)
        for _ in range(round(math.log(1 / (PLACES * self.precision.tie), ZOOM)) - HEATS):
            (best, _), radius = zoomed(best, radius), radius / ZOOM
        far = torch.cat([best - APART * box.width, best + APART * box.width], 1)
        options = box.clip(torch.cat([vertex, best, best.round(), far, centres], 1))
        values = terms(options)
        lowest, size = values.amin(1, keepdim=True), values[:, :2].abs().amax(1, keepdim=True)
        is_lowest = values <= lowest + 8 * self.precision.eps * size
        found = options.gather(1, is_lowest.to(torch.uint8).argmax(1, keepdim=True))
        margin = self.tie_margin(seed_index, size.amax((1, 2)))[:, None, None]
        ties = (values <= lowest + margin) & ((options - found).abs() > APART / 2 * box.width)
        return found[:, 0], ties.flatten(1).any(1)

    def _vertex(self, terms: Any, centre: Tensor, step: Tensor) -> Tensor:
        """Of the parabola through three places."""
        places = self.box.clip(torch.cat([centre - step, centre, centre + step], 1))
        before, at, after = terms(places).split(1, 1)
        shift = step * (before - after) / (2 * (before + after - 2 * at))
        return self.box.clip(centre + shift.nan_to_num(0, 0, 0))

    def _terms(self, seed_index: Tensor, x: Tensor, base: Tensor, positions: Tensor) -> Tensor:
        """Each variable's term, up to a constant, at its positions [B, K, n]."""
        if self.terms is not None:
            return self.evaluator.terms(self.terms, seed_index, x, positions)
        axes = torch.eye(self.box.size, dtype=torch.bool, device=x.device)
        points = torch.where(axes, positions[:, :, None], base[:, None, None])
        return self.evaluator.follower(seed_index, x[:, None], points.flatten(1, 2)).view_as(
            positions
        )
