"""Projected L-BFGS on the hypergradient, with an augmented Lagrangian for the leader's limits."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.rows import Rows, indices
from ...follower.base import Start
from ...problem.scales import scale_of
from ...solvers.augmented_lagrangian import AugmentedLagrangian
from ...solvers.lbfgs import Memory
from ...solvers.newton_cg import ARMIJO, Region
from ..reduced import Candidate, ReducedProblem, Standing

BACKTRACKS = 10
FIRST_STEP = 0.1  # of the box, in the steepest variable
PATIENCE = 4  # steps that gain next to nothing, before a descent ends
# While constraints are far from met, a descent may rest once it gains this share of their cost.
LOOSE_SHARE = 1e-3
# The follower's duality gap, as a share of f's scale: for a fresh start, and beside a good point.
WIDE_SMOOTHING, NARROW_SMOOTHING = 1e-2, 1e-4
SMOOTHED_SHARE = 1e-2  # of that gap: a smaller gain is lost in the smoothing
SHARPENING, LEAST_SMOOTHING = 0.03, 5e-8


@dataclass(frozen=True)
class Iterate(Rows):
    candidate: Candidate
    lagrangian: AugmentedLagrangian  # of the leader's constraints
    merit: Tensor  # [B]: its value; huge where the follower has no response
    gradient: Tensor  # [B, nx]: its hypergradient
    gap: Tensor  # [B]: the follower's duality gap, which rounds off the kinks of y(x); or 0

    @property
    def start(self) -> Start:
        return self.candidate.start._replace(gap=self.gap)

    @property
    def values(self) -> Tensor:
        return torch.cat([self.candidate.F[:, None], self.candidate.response.G], 1)


@dataclass(frozen=True)
class Descents(Rows):
    at: Iterate
    memory: Memory
    stalls: Tensor
    ended: Tensor
    smoothing: Tensor  # the gap, as a share of f's scale
    kept: Candidate  # the best true response that it has met while smoothing

    @property
    def candidate(self) -> Candidate:
        return self.kept.where(self.smoothing > 0, self.at.candidate)


class Descent:
    def __init__(self, reduced: ReducedProblem) -> None:
        self.reduced, self.box, self.huge = reduced, reduced.box, reduced.model.precision.huge
        self.equality = reduced.model.leader.equality
        self.region = Region.of(self.box.low, self.box.high, reduced.model.precision)
        # In resolutions of F. Where y leaves a kink of f, it is right only to the root of its gap.
        self.least_gain = 30 if reduced.follower.task.structure.kinks else 0.1

    def begin(
        self,
        seed_index: Tensor,
        start: Candidate,
        lagrangian: AugmentedLagrangian | None = None,
        smoothing: Tensor | float = 0,
    ) -> Descents:
        follower, no = self.reduced.follower, seed_index < 0
        lagrangian = lagrangian or AugmentedLagrangian.initial(
            self.reduced.spread(seed_index), self.reduced.feasibility.sizes
        )
        smoothing = torch.ones_like(start.F) * smoothing * follower.smooths
        smoothing = smoothing * (start.answered & ~follower.memory.ties_matter[seed_index])
        near = start.start._replace(
            gap=smoothing * scale_of(start.f, follower.memory.spreads.f[seed_index])
        )
        at = self.iterate(seed_index, start.x, near, lagrangian)
        return Descents(
            at, Memory.empty(start.x), torch.zeros_like(seed_index), no, smoothing, start
        )

    def iterate(
        self, seed_index: Tensor, x: Tensor, start: Start, lagrangian: AugmentedLagrangian
    ) -> Iterate:
        def merit(rows: Tensor, values: Tensor) -> Tensor:
            return lagrangian.rows(rows).merit(values, self.equality)

        candidate, gradient = self.reduced.hypergradient(seed_index, x, start, merit)
        values = torch.cat([candidate.F[:, None], candidate.response.G], 1)
        value = lagrangian.merit(values, self.equality).nan_to_num(self.huge).clamp_max(self.huge)
        value = value.masked_fill(candidate.standing >= Standing.NO_RESPONSE, self.huge)
        gap = torch.zeros_like(value) if start.gap is None else start.gap
        return Iterate(candidate, lagrangian, value, gradient, gap)

    def step(self, seed_index: Tensor, descents: Descents) -> Descents:
        """One step. A descent that has come to rest updates its multipliers, or ends."""
        tolerance = self.reduced.feasibility.tolerance
        at, memory, moved = self._line_search(seed_index, descents.at, descents.memory)
        residual = at.lagrangian.residual(at.values, self.equality)
        cost = (at.lagrangian.penalties * residual**2).sum(1)
        ftol = self.least_gain * self.reduced.resolution(seed_index, at.candidate.F)
        ftol = ftol.maximum(LOOSE_SHARE * cost)
        scale = scale_of(at.candidate.F, self.reduced.spread(seed_index))
        ftol = ftol.maximum(SMOOTHED_SHARE * descents.smoothing * scale)
        stalls = (descents.stalls + 1) * (descents.at.merit - at.merit <= ftol)
        smooths = descents.smoothing > 0
        resting = (stalls >= PATIENCE - 2 * smooths) | (~moved & descents.memory.is_empty)
        hopeless = at.lagrangian.exhausted() | (at.merit >= self.huge)
        ended = resting & ((residual.abs() <= tolerance).all(1) | hopeless)
        if len(rows := indices(resting & ~ended)):
            rested = at.rows(rows)
            lagrangian = rested.lagrangian.updated(rested.values, self.equality, tolerance)
            x, start = rested.candidate.x, rested.start
            at = at.put(rows, self.iterate(seed_index[rows], x, start, lagrangian))
        descents = replace(
            descents, at=at, memory=memory, stalls=stalls * ~resting, ended=ended & ~smooths
        )
        if len(rows := indices(resting & smooths)):
            descents = descents.put(rows, self._sharpened(seed_index[rows], descents.rows(rows)))
        return descents

    def _sharpened(self, seed_index: Tensor, descents: Descents) -> Descents:
        """With a lower barrier. In the end it goes on from the best true response."""
        at = descents.at
        true = self.reduced.evaluate(
            seed_index, at.candidate.x[:, None], at.candidate[:, None].start
        )
        kept = true[:, 0].where(true[:, 0].beats(descents.kept), descents.kept)
        smoothing = descents.smoothing * SHARPENING
        smoothing = smoothing * (smoothing >= LEAST_SMOOTHING)
        returns = (smoothing == 0) & true.feasible[:, 0]
        origin = kept.where(returns, at.candidate)
        start = origin.start._replace(gap=at.gap * SHARPENING * (smoothing > 0))
        at = self.iterate(seed_index, origin.x, start, at.lagrangian)
        return replace(descents, at=at, smoothing=smoothing, kept=kept)

    def _line_search(
        self, seed_index: Tensor, at: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Tensor]:
        """One projected step. Also returns which rows moved; the others forget their memory."""
        region, origin = self.region, at.candidate.x
        unbounded = self.box.open_low | self.box.open_high
        span = torch.where(unbounded, 10, region.span)
        far_out = (origin.abs() / span * unbounded).amax(1, keepdim=True).clamp_min(1)
        free = region.free(origin, at.gradient)
        direction = span * memory.direction(at.gradient * span, free, FIRST_STEP * far_out)
        noise = self.reduced.resolution(seed_index, at.candidate.F) / 100
        reached, moved, length = at, seed_index < 0, torch.ones_like(at.merit)
        rows = indices((direction != 0).any(1) & (at.merit < self.huge))
        for _ in range(BACKTRACKS):
            if not len(rows):
                break
            base = at.rows(rows)
            x = (origin[rows] + length[rows, None] * direction[rows]).clamp(region.low, region.high)
            tried = self.iterate(seed_index[rows], x, base.start, base.lagrangian)
            slope, new_slope = ((p.gradient * (x - origin[rows])).sum(1) for p in (base, tried))
            rise = tried.merit - base.merit
            # Close to the end, values drown in noise while slopes still show the way.
            flatter = (rise <= noise[rows]) & (new_slope.abs() < -0.9 * slope)
            enough = ((rise <= ARMIJO * slope) | flatter) & (slope < 0)
            reached, moved[rows] = reached.put(rows, tried.where(enough, base)), enough
            length[rows] *= (-slope / (2 * (rise - slope))).nan_to_num(0).clamp(0.05, 0.5)
            rows = rows[~enough & ((slope.abs() > noise[rows] / 1e6) | (slope > 0))]
        change = (reached.gradient - at.gradient) * span
        memory = memory.pushed((reached.candidate.x - origin) / span, change)
        return reached, memory.where(moved, Memory.empty(origin)), moved
