"""The iterations. Each takes one Newton step on the barrier's optimality conditions.

The slacks, the fraction to the boundary and the ℓ1 merit are as in Nocedal and Wright, chapter 19.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...core.precision import Precision
from ...core.rows import Rows, select
from ...problem.box import Box
from ...problem.level import violations
from ...problem.scales import scale_of
from ..status import status_of

ITERATIONS = 120
WARM_GAP = 1e-4  # of f's scale: the duality gap from which a warm start sets out
REDUCTION = 0.02  # of the barrier, after a full step
FREE_ITERATIONS = 6  # in which the barrier may also rise, since the start was not warm after all
BACKTRACKS, SHORT_STEPS, NEAR_STEPS = 8, 5, 6
# In units of f's scale over the box, so that directions in which nothing changes stay bounded.
PROXIMITY = 1e-8
SLOPE_EXCESS = 1e-4  # beyond ±1, which rounding may cause in the slope of a kink


class Factor(Protocol):
    def solve(self, u: Tensor, v: Tensor, adjoint: bool = False) -> tuple[Tensor, Tensor]: ...


class Values(NamedTuple):
    values: Tensor  # [b, 1 + m], with the kinks smoothed
    arguments: Tensor  # [b, kinks]: a, for each |a|
    roots: Tensor  # its smoothed value


class Conditions(Protocol):
    """The optimality conditions of a batch of programs, or of games."""

    box: Box
    equality: Tensor
    tolerance: Tensor  # [m]
    sizes: Tensor  # [m]
    spread: Tensor  # [B]: of the objective
    precision: Precision
    kinks: int
    has_merit: bool  # a game has no one objective that every step should lower

    def values(self, rows: Tensor, y: Tensor, barrier: Tensor) -> Values: ...

    def gradient(self, at: "Iterate") -> tuple[Values, Tensor]:
        """Also the Lagrangian's gradient [b, n]."""

    def linearized(
        self, at: "Iterate", diagonal: Tensor, give: Tensor
    ) -> tuple[Values, Tensor, Factor]:
        """Also the Newton matrix, as `BlockFactor` describes it."""


@dataclass(frozen=True)
class Iterate(Rows):
    row: Tensor
    y: Tensor
    multipliers: Tensor  # [b, m]
    # [b, 2n + m]: the room to the lower and upper bounds, and the inequalities' slacks.
    slacks: Tensor
    prices: Tensor  # their multipliers; both are 1 where there is no such limit
    slopes: Tensor  # [b, kinks]: estimates, between -1 and 1
    barrier: Tensor  # [b]
    scale: Tensor  # [b]: of the objective
    damping: Tensor  # [b]: raises the proximity where steps had to be cut
    short_steps: Tensor
    near_steps: Tensor  # those that have ended close to a solution
    finished: Tensor


class InteriorPoint:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, box = conditions, conditions.box
        self.box, self.n, self.free = box, box.size, box.width > 0
        self.limited = torch.cat([self.free, self.free, ~conditions.equality])
        self.count = max(1, int(self.limited.sum()) + conditions.kinks)
        eps = conditions.precision.eps
        # The duality gap at which a solution counts as exact. A kink's slope drowns sooner.
        self.least_gap = eps ** (2 / 3) * (4 if conditions.kinks else 0.02)

    def solve(
        self, y: Tensor, multipliers: Tensor | None, gap: Tensor, close: bool = False
    ) -> Iterate:
        """From y [B, n], down to a duality gap [B]. With multipliers, the start is warm.

        A start that is `close` probably has the right active set, and so needs no barrier.
        """
        at = ended = self._start(y, multipliers, gap, self.least_gap if close else WARM_GAP)
        for iteration in range(ITERATIONS):
            at, lost = self._step(at, gap[at.row], iteration)
            over = at.finished | lost | (iteration == ITERATIONS - 1)
            if over.any():
                ended, at = ended.put(at.row[over], at[over]), at[~over]
            if not len(at.row):
                break
        return ended

    def status(self, at: Iterate) -> Tensor:
        return status_of(at.finished)

    def on_bounds(self, at: Iterate) -> Tensor:
        """The points, with the variables that rounding alone keeps off a bound put on it."""
        near = self.conditions.precision.tie * self.length(at.y)
        below, above = at.slacks[:, : 2 * self.n].chunk(2, 1)
        low, high = self.box.low, self.box.high
        return torch.where(below < near, low, torch.where(above < near, high, at.y))

    def factored(self, at: Iterate) -> tuple[Values, Tensor, Factor]:
        conditions, n = self.conditions, self.n
        stiffness = at.prices / at.slacks
        proximity = PROXIMITY if conditions.equality.any() else self.least_gap / 100
        diagonal = stiffness[:, :n] + stiffness[:, n : 2 * n]
        diagonal = (
            diagonal + ((proximity + at.damping) * at.scale)[:, None] / self.length(at.y) ** 2
        )
        diagonal = diagonal.masked_fill(~self.free, conditions.precision.huge**0.5)
        give = conditions.precision.eps**1.5 * conditions.sizes**2 / at.scale[:, None]
        give = torch.where(conditions.equality, give, 1 / stiffness[:, 2 * n :])
        return conditions.linearized(at, diagonal, give)

    def length(self, y: Tensor) -> Tensor:
        return (3 * y.abs() + 3).minimum(self.box.span)

    def _start(
        self, y: Tensor, multipliers: Tensor | None, gap: Tensor, warm_gap: float
    ) -> Iterate:
        """Move inside, so far that each limit has about the price that the gradient asks of it."""
        conditions, box, n, length = self.conditions, self.box, self.n, self.length(y)
        rows = torch.arange(len(y), device=y.device)
        cold = rows >= 0 if multipliers is None else multipliers.isnan().any(1)
        known = y.new_zeros(len(y), len(conditions.equality))
        known = known if multipliers is None else select(cold, known, multipliers)
        inside = y.clamp(box.low + length / 50 * self.free, box.high - length / 50 * self.free)
        y, spread = select(cold, inside, box.clip(y)), conditions.spread
        barrier = gap.maximum(self.least_gap * spread.clamp_max(1)) / self.count
        at = Iterate(
            rows,
            y,
            known,
            y,
            y,
            y[:, :0],
            barrier,
            spread,
            0 * spread,
            0 * rows,
            0 * rows,
            rows < 0,
        )
        (values, arguments, roots), gradient = conditions.gradient(at)
        scale = scale_of(values[:, 0], spread)
        rough = ((gradient.abs() * length).sum(1) / 10).maximum(scale / 10)
        barrier = torch.where(cold, rough, torch.where(gap > 0, gap, warm_gap * scale))
        barrier = (barrier.maximum(gap) / self.count)[:, None]
        asked = torch.cat([gradient.relu(), (-gradient).relu(), known.abs()], 1)
        units = torch.cat([length, length, conditions.sizes.expand_as(known)], 1)
        least = barrier / (asked + 10 * (barrier * scale[:, None]).sqrt().maximum(barrier) / units)
        y = torch.where(
            self.free, y.clamp(box.low + least[:, :n], box.high - least[:, n : 2 * n]), y
        )
        slacks = torch.cat([y - box.low, box.high - y, values[:, 1:]], 1).maximum(least)
        slacks, prices = (torch.where(self.limited, own, 1) for own in (slacks, barrier / slacks))
        known = torch.where(conditions.equality, known, prices[:, 2 * n :])
        slopes = (arguments / roots).clamp(-0.99, 0.99) * ~cold[:, None]
        zero = 0 * rows
        return Iterate(
            rows, y, known, slacks, prices, slopes, barrier[:, 0], scale, 0 * scale, zero, zero,
            rows < 0,
        )  # fmt: skip

    def _step(self, at: Iterate, gap: Tensor, iteration: int) -> tuple[Iterate, Tensor]:
        """The next iterate, and which rows are hopeless."""
        conditions, n, equality = self.conditions, self.n, self.conditions.equality
        here, gradient, factor = self.factored(at)
        constraints, barrier = here.values[:, 1:], at.barrier[:, None]
        pull = barrier / at.slacks * self.limited
        u = (pull[:, :n] - pull[:, n : 2 * n] - gradient) * self.free
        # A little of the tolerance gives an interior to constraints that have none.
        v = torch.where(equality, 0, barrier / at.prices[:, 2 * n :] - conditions.tolerance / 100)
        v = v - constraints
        d, w = (own.nan_to_num(0, 0, 0) for own in factor.solve(u, v))
        d = d * self.free
        decrement = ((d * u).sum(1) + (w * v).sum(1)).abs()
        freed = (barrier - at.slacks[:, 2 * n :] * (at.prices[:, 2 * n :] + w)) / at.prices[
            :, 2 * n :
        ]
        moves = torch.cat([d, -d, freed], 1) * self.limited
        changes = (pull - at.prices * (1 + moves / at.slacks)) * self.limited
        keep = (at.barrier * self.count / at.scale).clamp(1e-6, 0.01)
        longest, dual = (
            _to_boundary(*own, keep) for own in ((at.slacks, moves), (at.prices, changes))
        )
        length, there = self._line_search(at, here, d, w, moves, longest)

        y = (at.y + length[:, None] * d).clamp(self.box.low, self.box.high)
        slacks, prices = at.slacks + length[:, None] * moves, at.prices + dual[:, None] * changes
        slacks = self._reset(slacks, there.values)
        multipliers = torch.where(
            equality, at.multipliers + length[:, None] * w, prices[:, 2 * n :]
        )
        scale = scale_of(there.values[:, 0], conditions.spread[at.row])
        left = (slacks * prices * self.limited).sum(1) + conditions.kinks * at.barrier
        least = gap.maximum(self.least_gap * scale)
        is_met = (violations(there.values[:, 1:], equality) <= conditions.tolerance).all(1)
        # A limit or a kink that should let go is stiff, so only its multiplier shows the error.
        slopes = _slopes(at.slopes, here, there, length)
        is_met &= (dual > 0.99) & (slopes.abs() < 1 + SLOPE_EXCESS).all(1)
        finished = (at.barrier * self.count < 1.5 * least) & (left < 2 * least) & is_met
        finished &= decrement < (1e-5 * gap).maximum(self.least_gap * scale)
        # Among ties, the last digits never settle.
        near = (2 * gap).maximum(conditions.precision.resolution * scale / 10)
        near_steps = at.near_steps + (is_met & (left < near) & (decrement < near / 2))
        finished |= is_met & (near_steps >= NEAR_STEPS)
        progress = length.minimum(dual)
        wanted = (REDUCTION + (1 - progress) ** 2).clamp_max(1) * left
        wanted = wanted.maximum(REDUCTION * decrement.minimum(scale + here.values[:, 0].abs()))
        wanted = wanted / self.count
        may_rise = (progress < 0.9) & (iteration < FREE_ITERATIONS)
        wanted = torch.where(may_rise, wanted, wanted.minimum(at.barrier))
        # Along ties that curve, a Newton step is long and gains nothing.
        bend = decrement / (at.scale * (d / self.length(at.y)).square().sum(1))
        raised = at.damping + bend.nan_to_num(0, 0) * (longest / length - 1).clamp_max(100)
        damping = torch.where(length < longest / 3, raised, at.damping / 10)
        short_steps = (at.short_steps + 1) * (length < 1e-4)
        broken = ~(there.values[:, 0] < conditions.precision.huge)
        following = Iterate(
            at.row, y, multipliers, slacks, prices, slopes.clamp(-1, 1),
            torch.where(finished, at.barrier, wanted.maximum(least / self.count)), scale,
            damping, short_steps, near_steps, finished & ~broken,
        )  # fmt: skip
        return following, broken | (short_steps >= SHORT_STEPS)

    def _reset(self, slacks: Tensor, values: Tensor) -> Tensor:
        """An inequality that leaves more room than its slack is no fault of the step."""
        room = values[:, 1:].masked_fill(self.conditions.equality, 0)
        return slacks.maximum(torch.nn.functional.pad(room, (2 * self.n, 0)))

    def _line_search(
        self,
        at: Iterate,
        here: Values,
        d: Tensor,
        w: Tensor,
        moves: Tensor,
        length: Tensor,
    ) -> tuple[Tensor, Values]:
        conditions, n = self.conditions, self.n
        weights = 2 * (at.multipliers + w).abs()

        def merit(rows: Tensor, values: Tensor, slacks: Tensor) -> Tensor:
            slacks = self._reset(slacks, values)
            missed = (values[:, 1:] - slacks[:, 2 * n :] * ~conditions.equality).abs()
            return (
                values[:, 0]
                - at.barrier[rows] * slacks.log().sum(1)
                + (weights[rows] * missed).sum(1)
            )

        rows, length = torch.arange(len(d), device=d.device), length.clone()
        # So close to the end the merit drowns in rounding, and Newton steps need no guard.
        noise = conditions.precision.resolution * (at.scale + here.values[:, 0].abs()) / 100
        level = merit(rows, here.values, at.slacks) + noise.maximum(at.barrier * self.count / 100)
        there = Values(*(own.clone() for own in here))
        for attempt in range(BACKTRACKS):
            y = (at.y[rows] + length[rows, None] * d[rows]).clamp(self.box.low, self.box.high)
            tried = conditions.values(at.row[rows], y, at.barrier[rows])
            for kept, own in zip(there, tried, strict=True):
                kept[rows] = own
            fails = ~(tried.values[:, 0] < conditions.precision.huge)
            if conditions.has_merit:
                slacks = at.slacks[rows] + length[rows, None] * moves[rows]
                fails |= merit(rows, tried.values, slacks) > level[rows]
            if not len(rows := rows[fails]) or attempt == BACKTRACKS - 1:
                break
            length[rows] *= 0.4 if attempt < 3 else 0.1
        return length, there


def _to_boundary(values: Tensor, changes: Tensor, keep: Tensor) -> Tensor:
    """The longest step [b], up to 1, after which positive values keep a share of themselves."""
    return ((1 - keep) / (-changes / values).amax(1).clamp_min(0.5)).clamp_max(1)


def _slopes(slopes: Tensor, here: Values, there: Values, length: Tensor) -> Tensor:
    """A full Newton step on slope·root = a, for each kink."""
    if not slopes.shape[1]:
        return slopes
    exact, change = (
        here.arguments / here.roots,
        (there.arguments - here.arguments) / length[:, None],
    )
    return exact + (1 - slopes * exact) * change / here.roots
