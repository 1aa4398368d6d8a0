"""The follower's local search by Newton-CG, and the derivative of its answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...local.lagrangian import Prices
from ...local.newton_cg import Curvature, Region, derivative, newton_cg
from ...problem.meter import Meter
from ...rows import Rows, indices
from ..scales import Feasibility

NEWTON_ITERATIONS = 150
MULTIPLIER_ROUNDS = 30
ADJOINT_ROUNDS = 12
# While the multipliers are still wrong, a round need only reduce its gradient to this share.
ROUGH_REDUCTION = 1e-3

# A term [b] that rows [b] add to the follower's objective at x, y.
Term = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Response(Rows):
    y: Tensor
    f: Tensor
    violation: Tensor  # beyond the tolerance
    finished: Tensor
    prices: Prices


class Follower:
    """Rows are searched side by side; `seat` [B] says which seed each belongs to."""

    def __init__(self, meter: Meter, spread: Tensor, feasibility_tol: float) -> None:
        self.meter, self.spread, self.model = meter, spread, meter.model
        self.player = player = meter.model.follower
        self.feasibility = Feasibility(player, feasibility_tol, self.model.precision)
        self.region = Region.of(player.box.low, player.box.high, self.model.precision)

    def values(self, seat: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.meter.follower(seat, x[:, None], y[:, None])[:, 0]

    def respond(
        self,
        seat: Tensor,
        x: Tensor,
        y: Tensor,
        prices: Prices | None = None,
        tilt: Term | None = None,
    ) -> Response:
        """The method of multipliers from y, on f plus the `tilt`."""
        equality, tolerance = self.player.equality, self.feasibility.tolerance
        initial = Prices.initial(self.spread[seat], self.feasibility.sizes)
        prices = (
            initial if prices is None else initial.where(prices.exhausted(), prices.restarted())
        )
        y, finished = y.clone(), torch.zeros_like(seat, dtype=torch.bool)
        values = y.new_zeros(len(y), 1 + self.player.constraints)
        rows = torch.arange(len(y), device=y.device)
        met = torch.full_like(finished, not self.player.constraints)
        for _ in range(MULTIPLIER_ROUNDS):
            if not len(rows):
                break
            own = prices.rows(rows)
            y[rows], ended = self._descend(seat, x, y, rows, own, tilt, ROUGH_REDUCTION * ~met)
            values[rows] = found = self.values(seat[rows], x[rows], y[rows])
            gave_up = (met & ~ended) | own.exhausted() | (found[:, 0] >= self.model.precision.huge)
            met = (own.residual(found, equality).abs() <= tolerance).all(1)
            finished[rows] = ended & met
            going = indices(~finished[rows] & ~gave_up)
            rows, met = rows[going], met[going]
            prices = prices.put(rows, own.updated(found, equality, tolerance).rows(going))
        return Response(y, values[:, 0], self.feasibility.total(values), finished, prices)

    def _descend(
        self,
        seat: Tensor,
        x: Tensor,
        y: Tensor,
        rows: Tensor,
        prices: Prices,
        tilt: Term | None,
        reduction: Tensor,
    ) -> tuple[Tensor, Tensor]:
        def objective(some: Tensor, point: Tensor) -> Tensor:
            own = rows[some]
            values = self.values(seat[own], x[own], point)
            merit = prices.rows(some).merit(values, self.player.equality)
            return merit if tilt is None else merit + tilt(own, x[own], point)

        magnitude = self.spread[seat[rows]].clamp_max(1)
        return newton_cg(objective, y[rows], self.region, magnitude, NEWTON_ITERATIONS, reduction)

    def pull_back(
        self, seat: Tensor, x: Tensor, response: Response, pull: Tensor, tilt: Term | None = None
    ) -> Tensor:
        """(dy/dx)ᵀ·pull, [B, nx], by implicit differentiation of the optimality conditions.

        The adjoint v solves H·v - Jᵀw = pull with J·v = 0, for the active constraints' J. The
        multipliers w of that system are found as the follower's own are.
        """
        precision, region = self.model.precision, self.region
        with torch.enable_grad():
            x, y, multipliers = (
                tensor.clone().requires_grad_()
                for tensor in (x, response.y, response.prices.multipliers)
            )
            values = self.values(seat, x, y)
            prices = replace(response.prices, multipliers=multipliers)
            merit = prices.merit(values, self.player.equality)
            if tilt is not None:
                merit = merit + tilt(torch.arange(len(x), device=x.device), x, y)
            gradient = derivative(merit, y, again=True)[0]
            constraints = values[:, 1:]
        curvature = Curvature(gradient, y, region.free(response.y, gradient.detach()), region)
        size = (response.f.abs() + self.spread[seat].clamp_max(1))[:, None]
        ridge = precision.eps * size / region.span**2 + precision.softness * curvature.diagonal
        adjoint, weights = torch.zeros_like(pull), torch.zeros_like(multipliers)
        target, floor = pull, None
        for _ in range(ADJOINT_ROUNDS):
            change = curvature.solve(target, ridge, precision.step, 0 if floor is None else floor)
            adjoint = adjoint + change
            if not self.player.constraints:
                break
            floor = precision.step * adjoint.abs().amax(1, keepdim=True)
            update = prices.stiffness * derivative(gradient, multipliers, along=adjoint)[0]
            update = update * (change.abs() > floor).any(1, keepdim=True)
            if not update.any():
                break
            weights = weights + update
            target = derivative(constraints, y, along=update)[0]
        direct = derivative(constraints, x, along=weights)[0]
        return direct - derivative(gradient, x, along=adjoint)[0]
