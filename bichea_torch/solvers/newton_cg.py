"""Projected Newton-CG inside bounds, on Hessian-vector products from autograd.

Truncated Newton steps (Dembo and Steihaug, 1983), projected as by Bertsekas (1982).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.autograd import derivative, finite_derivative
from ..core.precision import Precision
from ..core.rows import indices, select
from ..core.streams import Streams

# Maps rows [b] and their points [b, n] to values [b].
Objective = Callable[[Tensor, Tensor], Tensor]

PROBES = 4  # random ±1 products, whose root mean square estimates the Hessian's row norms
CG_ITERATIONS = 400
FORCING = 0.02  # the share of the gradient that an inner solve may leave
FACES = 6  # times that a step may be solved again, with more variables at their bounds
BACKTRACKS = 16
ARMIJO = 1e-4
LONGER = 0.53  # of the slope's promise; a quadratic gains half of it
EXTRAPOLATIONS = 9
PATIENCE = 3  # iterations that gain no more than rounding, before a row stops


@dataclass(frozen=True)
class BoxLimits:
    low: Tensor
    high: Tensor
    precision: Precision
    probes: Tensor  # [PROBES, n]; the same for every row, so that rows stay independent
    heed_deadline: Callable[[], None]  # products of the Hessian pass through no evaluator

    @staticmethod
    def of(
        low: Tensor,
        high: Tensor,
        precision: Precision,
        heed_deadline: Callable[[], None] = lambda: None,
    ) -> "BoxLimits":
        uniform = Streams.of([0], low.device, low.dtype).uniform(PROBES, len(low))[0]
        probes = (uniform < 0.5).to(low.dtype) * 2 - 1
        return BoxLimits(low, high, precision, probes, heed_deadline)

    def length(self, z: Tensor) -> Tensor:
        return (z.abs() + 1).minimum(self.span)

    @property
    def span(self) -> Tensor:
        return torch.where(self.high > self.low, self.high - self.low, 1)

    def free(self, z: Tensor, gradient: Tensor) -> Tensor:
        """The variables that no bound holds back."""
        held = ((z <= self.low) & (gradient >= 0)) | ((z >= self.high) & (gradient <= 0))
        return ~held


class Curvature:
    """A Hessian known by its products, restricted to the free variables."""

    def __init__(self, gradient: Tensor, z: Tensor, free: Tensor, region: BoxLimits) -> None:
        self.gradient, self.z, self.free = gradient, z, free.to(z.dtype)
        self.region = region
        # Probes in units of the box, so that the estimate does not depend on a variable's units.
        images = torch.stack([self(probe * region.span * self.free) for probe in region.probes])
        self.diagonal = images.square().mean(0).sqrt() / region.span

    def __call__(self, vector: Tensor) -> Tensor:
        self.region.heed_deadline()
        return finite_derivative(self.gradient, self.z, along=vector) * self.free

    def solve(
        self, target: Tensor, ridge: Tensor, share: float, floor: Tensor | float = 0
    ) -> Tensor:
        """(H + ridge)⁻¹·target by preconditioned CG, until `share` of the residual is left.

        A row also stops where no variable's residual, over its curvature, is above `floor`,
        and at negative curvature.
        """
        inverse = self.free / (self.diagonal + ridge)
        solution, residual = torch.zeros_like(target), target * self.free
        direction = residual * inverse
        energy = _dot(residual, direction)
        goal, running = share**2 * energy, energy > 0
        for iteration in range(CG_ITERATIONS):
            if not running.any():
                break
            image = self(direction) + ridge * direction
            curvature = _dot(direction, image)
            downhill = (curvature <= 0) & running & (iteration == 0)
            running = running & (curvature > 0)
            length = torch.where(running, energy / curvature, 0)
            solution = solution + (length + downhill) * direction
            residual = residual - length * image
            scaled = residual * inverse
            previous, energy = energy, _dot(residual, scaled)
            running = running & (energy > goal) & (scaled.abs() > floor).any(1, keepdim=True)
            direction = torch.where(running, scaled + energy / previous * direction, 0)
        return solution.nan_to_num(0, 0, 0)


def newton_cg(
    objective: Objective,
    start: Tensor,
    region: BoxLimits,
    magnitude: Tensor,
    iterations: int,
    reduction: Tensor | float = 0,
) -> tuple[Tensor, Tensor]:
    """A local minimum [B, n] for each row, and whether its search finished.

    A row also stops, unfinished, once its gradient has fallen to `reduction` of its first.
    """
    precision, z = region.precision, start.clone()
    rows = torch.arange(len(z), device=z.device)
    stalls, finished = torch.zeros_like(rows), torch.zeros_like(rows, dtype=torch.bool)
    goal = torch.zeros_like(magnitude)
    for iteration in range(iterations):
        if not len(rows):
            break
        here = z[rows]
        with torch.enable_grad():
            leaf = here.clone().requires_grad_()
            value = objective(rows, leaf)
            graph = derivative(value, leaf, again=True)
        value, gradient = value.detach(), graph.detach().nan_to_num(0, 0, 0)
        size = value.abs() + magnitude[rows]
        free = region.free(here, gradient)
        curvature = Curvature(graph, leaf, free, region)
        # The ridge keeps a step inside the box where there is no curvature, and then vanishes.
        ridge = (gradient.abs() + precision.eps * size[:, None] / region.span) / region.span
        tolerance = 64 * precision.eps * region.length(here)
        error = ((gradient * free).abs() / (tolerance * (curvature.diagonal + ridge))).amax(1)
        goal = goal if iteration else reduction * error
        finished[rows] = (error <= 1) | (value >= precision.huge)
        moving = ~finished[rows] & (error > goal[rows])
        step = _step(curvature, here, gradient * moving[:, None], ridge, tolerance / 10, region)
        going = indices(moving)
        rows, rounding = rows[going], 16 * precision.eps * size[going]
        at = here[going], value[going], gradient[going], step[going]
        z[rows], gain = _backtrack(objective, rows, *at, rounding, region)
        # A step that gains more than the quadratic model allows is too short, as on exp(y).
        promised = -_dot(gradient, step)[going, 0]
        if len(short := indices(gain > (LONGER * promised).maximum(1e3 * rounding))):
            ray = here[going[short]], z[rows[short]], value[going[short]] - gain[short]
            z[rows[short]] = _extrapolate(objective, rows[short], *ray, region)
        stalls[rows] = (stalls[rows] + 1) * (gain <= rounding)
        finished[rows] = stalls[rows] >= PATIENCE
        rows = rows[~finished[rows]]
    return z, finished


def _step(
    curvature: Curvature,
    z: Tensor,
    gradient: Tensor,
    ridge: Tensor,
    floor: Tensor,
    region: BoxLimits,
) -> Tensor:
    """A Newton step that respects the bounds it runs into.

    Cutting a step off at the bounds spoils it where variables are coupled. So those that
    reach a bound are held there, and the others are solved for again.
    """
    step = plain = curvature.solve(-gradient, ridge, FORCING, floor)
    for _ in range(FACES):
        inside = (z + step).clamp(region.low, region.high)
        stopped = (inside != z + step) & (curvature.free > 0)
        if not stopped.any():
            break
        step, curvature.free = torch.where(stopped, inside - z, step), curvature.free * ~stopped
        target = (-gradient - curvature(step) - ridge * step) * stopped.any(1, keepdim=True)
        step = step + curvature.solve(target, ridge, FORCING, floor)
    return torch.where(_dot(step, gradient) < 0, step, plain)


def _backtrack(
    objective: Objective,
    rows: Tensor,
    z: Tensor,
    value: Tensor,
    gradient: Tensor,
    step: Tensor,
    rounding: Tensor,
    region: BoxLimits,
) -> tuple[Tensor, Tensor]:
    """The first point along the projected step that gains enough, and its gain."""
    ended, gain = z.clone(), torch.zeros_like(value)
    trying = torch.arange(len(rows), device=z.device)
    for attempt in range(BACKTRACKS):
        if not len(trying):
            break
        origin = z[trying]
        length = 0.5 ** (attempt + max(0, attempt - 4))
        point = (origin + length * step[trying]).clamp(region.low, region.high)
        gained = value[trying] - objective(rows[trying], point)
        promised = _dot(gradient[trying], origin - point)[:, 0].relu()
        enough = gained >= ARMIJO * promised - rounding[trying]
        ended[trying], gain[trying] = select(enough, point, origin), gained * enough
        trying = trying[~enough]
    return ended, gain


def _extrapolate(
    objective: Objective, rows: Tensor, origin: Tensor, z: Tensor, value: Tensor, region: BoxLimits
) -> Tensor:
    """Double the step from the origin to z for as long as that gains."""
    trying = torch.arange(len(rows), device=z.device)
    for _ in range(EXTRAPOLATIONS):
        point = (2 * z[trying] - origin[trying]).clamp(region.low, region.high)
        found = objective(rows[trying], point)
        gains = found < value[trying]
        trying = trying[gains]
        if not len(trying):
            break
        z[trying], value[trying] = point[gains], found[gains]
    return z


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(1, keepdim=True)
