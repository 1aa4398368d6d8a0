"""Finite differences that stay inside the bounds and measure curvature only when it changed."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import indices
from .program import Program

# Up to this size the cross derivatives cost no more than a test of the carried ones.
ALWAYS_MEASURED = 3
# Beyond this size they are never measured: a stencil would have thousands of points.
NEVER_MEASURED = 64

# Maps some rows (None for all) and their points [b, P, n] to values [b, P, k].
Evaluate = Callable[[Tensor | None, Tensor], Tensor]


class Derivatives(NamedTuple):
    slopes: Tensor  # [b, k, n]
    bends: Tensor  # [b, k, n]: each value's second derivative along each axis
    cross: Tensor  # [b, n, n]: the Lagrangian's other second derivatives
    step: Tensor  # [b, n]: the difference step
    broken: Tensor  # [b]: the stencil met a value that is not finite


class Stencil:
    def __init__(self, program: Program) -> None:
        domain = program.domain
        self.program = program
        self.low, self.high, self.width = domain.low, domain.high, domain.high - domain.low
        self.size = size = len(self.low)
        self.axes = torch.eye(size, dtype=self.low.dtype, device=self.low.device)
        places = torch.arange(size, dtype=self.low.dtype, device=self.low.device)
        # Unequal steps, so that the errors of a symmetric Hessian cannot cancel in the test.
        self.difference = program.difference * (0.8 + 0.4 * (places * 0.618034).frac())
        self.longest = 0.3 / program.difference**0.5
        measured = size if size <= NEVER_MEASURED else 0
        self.pairs = torch.triu_indices(measured, measured, 1, device=self.low.device)
        self.diagonals = self.axes[self.pairs[0]] + self.axes[self.pairs[1]]
        self.extra = self.diagonals if size <= ALWAYS_MEASURED else torch.ones_like(self.axes[:1])

    def length(self, z: Tensor, reach: Tensor) -> Tensor:
        """The length to which steps are relative: natural units, unless rounding needs more.

        `reach` is the distance over which the objective changes by its own magnitude.
        """
        natural = (z.abs() + 1).minimum(self.width)
        return natural.maximum(reach.minimum(self.longest * self.width))

    def offsets(self, z: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        """Two offsets along each axis: either side of z, or both inwards beside a bound."""
        h = (self.difference * length).maximum(16 * self.program.precision.eps * z.abs())
        h = h.minimum(self.width / 4)
        above, below = z + h <= self.high, z - h >= self.low
        near = (z + torch.where(above, h, -h)) - z  # the offset as it is after rounding
        return near, (z + torch.where(above & below, -near, 2 * near)) - z

    def axis_points(self, z: Tensor, near: Tensor, far: Tensor) -> Tensor:
        """[b, 2n, n]."""
        offsets = torch.cat([near[:, None] * self.axes, far[:, None] * self.axes], 1)
        return offsets.add_(z[:, None])

    def measure(
        self,
        evaluate: Evaluate,
        z: Tensor,
        values: Tensor,  # [b, k], at z
        weights: Tensor,  # [b, 1 + m]: the Lagrangian's
        length: Tensor,
        cross: Tensor,  # as carried from a point nearby
    ) -> Derivatives:
        n, used = self.size, weights.shape[1]
        near, far = self.offsets(z, length)
        points = [self.axis_points(z, near, far), z[:, None] + near[:, None] * self.extra]
        sampled = evaluate(None, torch.cat(points, 1))
        broken = sampled[..., 0].amax(1) >= self.program.precision.huge
        rise = (sampled - values[:, None]).mT * ~broken[:, None, None]
        slopes, bends = along_axes(rise, near, far)
        lagrangian = (rise[:, :used] * weights[..., None]).sum(1)
        along, beyond = lagrangian[:, :n], lagrangian[:, 2 * n :]
        if n <= ALWAYS_MEASURED:
            return Derivatives(slopes, bends, self._cross(along, beyond, near), near.abs(), broken)

        # One point off the axes shows whether the carried cross derivatives still hold.
        expected = along.sum(1) + (near[:, :, None] * cross * near[:, None]).sum((1, 2)) / 2
        curved = ((bends[:, :used] * weights[..., None]).sum(1).abs() * near * near).mean(1)
        sizes = values[:, :used].abs() + (slopes[:, :used] * z[:, None]).abs().sum(2)
        rounding = n * self.program.noise * (sizes * weights.abs()).sum(1)
        error = (beyond[:, 0] - expected).abs()
        stale = indices((error > self.program.staleness * curved + rounding) & ~broken)
        if len(stale) and len(self.diagonals):
            sampled = evaluate(stale, z[stale, None] + near[stale, None] * self.diagonals)
            failed = sampled[..., 0].amax(1) >= self.program.precision.huge
            beyond = ((sampled - values[stale, None])[..., :used] * weights[stale, None]).sum(2)
            fresh = self._cross(along[stale], beyond, near[stale]) * ~failed[:, None, None]
            cross = cross.index_copy(0, stale, fresh)
        return Derivatives(slopes, bends, cross, near.abs(), broken)

    def _cross(self, along: Tensor, beyond: Tensor, near: Tensor) -> Tensor:
        upper = along.new_zeros(len(along), self.size, self.size)
        upper[:, self.pairs[0], self.pairs[1]] = beyond
        mixed = upper + upper.mT - along[:, :, None] - along[:, None]
        return mixed * (1 - self.axes) / (near[:, :, None] * near[:, None])


def along_axes(rise: Tensor, near: Tensor, far: Tensor) -> tuple[Tensor, Tensor]:
    """First and second derivatives [b, k, n], from the rise [b, k, ≥ 2n] to the axis points."""
    n = near.shape[1]
    near, far = near[:, None], far[:, None]
    secant = rise[..., :n] / near
    half_bend = (secant - rise[..., n : 2 * n] / far) / (near - far)
    return (secant - half_bend * near).nan_to_num_(0, 0, 0), (2 * half_bend).nan_to_num_(0, 0, 0)
