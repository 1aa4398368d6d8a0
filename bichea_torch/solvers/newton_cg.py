"""Projected Newton-CG inside bounds, on Hessian-vector products from autograd.

Truncated Newton steps (Dembo and Steihaug, 1983), projected as by Bertsekas (1982).
"""

import torch
from torch import Tensor

from ..core.autograd import derivative
from ..core.rows import indices, select
from ..problem.reading.conditioning import Factoring
from .curvature import Curvature, dot, hessians
from .region import BoxLimits, Objective

FORCING = 0.02  # the share of the gradient that an inner solve may leave
FACES = 6  # times that a step may be solved again, with more variables at their bounds
BACKTRACKS = 16
ARMIJO = 1e-4
LONGER = 0.53  # of the slope's promise; a quadratic gains half of it
EXTRAPOLATIONS = 9
PATIENCE = 3  # iterations that gain no more than rounding, before a row stops


def newton_cg(
    objective: Objective,
    start: Tensor,
    region: BoxLimits,
    magnitude: Tensor,
    iterations: int,
    reduction: Tensor | float = 0,
    factoring: Factoring | None = None,
) -> tuple[Tensor, Tensor]:
    """A local minimum [B, n] for each row, and whether its search finished.

    A row also stops, unfinished, once its gradient has fallen to `reduction` of its first.
    """
    precision, z = region.precision, start.clone()
    rows = torch.arange(len(z), device=z.device)
    stalls, finished = torch.zeros_like(rows), torch.zeros_like(rows, dtype=torch.bool)
    goal = torch.zeros_like(magnitude)
    matrices = z.new_zeros(len(z), z.shape[1], z.shape[1]) if factoring else None
    for iteration in range(iterations):
        if not len(rows):
            break
        here = z[rows]
        with torch.enable_grad():
            leaf = here.clone().requires_grad_()
            value = objective(rows, leaf)
            graph = derivative(value, leaf, again=not (factoring and factoring.period == 1))
        value, gradient = value.detach(), graph.detach().nan_to_num(0, 0, 0)
        size = value.abs() + magnitude[rows]
        free = region.free(here, gradient)
        is_fresh = False
        if matrices is not None and factoring and (is_fresh := iteration % factoring.period == 0):
            matrices[rows] = hessians(objective, rows, here, factoring.rows)
        matrix = None if matrices is None else matrices[rows]
        curvature = Curvature(graph, leaf, free, region, matrix, is_fresh)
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
        arguments = here[going], value[going], gradient[going], step[going]
        z[rows], gain = _backtrack(objective, rows, *arguments, rounding, region)
        # A step that gains more than the quadratic model allows is too short, as on exp(y).
        promised = -dot(gradient, step)[going, 0]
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
    free = curvature.free
    for _ in range(FACES):
        inside = (z + step).clamp(region.low, region.high)
        stopped = (inside != z + step) & (curvature.free > 0)
        if not stopped.any():
            break
        step, curvature.free = torch.where(stopped, inside - z, step), curvature.free * ~stopped
        target = (-gradient - curvature(step) - ridge * step) * stopped.any(1, keepdim=True)
        step = step + curvature.solve(target, ridge, FORCING, floor)
    change = dot(step, gradient)
    if curvature.free is not free:  # a long step along a valley may have been held on both sides
        curvature.free = free
        change = change + dot(step, curvature(step)).relu() / 2
    return torch.where(change < 0, step, plain)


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
        promised = dot(gradient[trying], origin - point)[:, 0].relu()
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
