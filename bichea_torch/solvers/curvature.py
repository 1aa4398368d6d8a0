"""A Hessian that is known by its products, and linear systems with it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.autograd import derivative, finite_derivative
from .region import BoxLimits, Objective

CG_ITERATIONS = 400


def hessians(objective: Objective, rows: Tensor, z: Tensor, at_once: int) -> Tensor:
    """[B, n, n], in one pass of autograd over n copies of each point, for so many points."""
    n, parts = z.shape[1], []
    axes = torch.eye(n, dtype=z.dtype, device=z.device)
    for some, points in zip(rows.split(at_once), z.split(at_once), strict=True):
        with torch.enable_grad():
            leaf = points.repeat_interleave(n, 0).requires_grad_()
            slopes = derivative(objective(some.repeat_interleave(n), leaf), leaf, again=True)
        parts.append(finite_derivative(slopes, leaf, axes.repeat(len(some), 1)).view(-1, n, n))
    return torch.cat(parts)


class Curvature:
    """Restricted to the free variables. A `matrix` from a point nearby preconditions it."""

    def __init__(
        self,
        gradient: Tensor,
        z: Tensor,
        free: Tensor,
        region: BoxLimits,
        matrix: Tensor | None = None,
        is_exact: bool = False,  # the matrix is of this very point
    ) -> None:
        self.gradient, self.z, self.free = gradient, z, free.to(z.dtype)
        self.region, self.matrix, self.is_exact = region, matrix, is_exact
        # In units of the box, so that the estimate does not depend on a variable's units.
        lengths = region.span * self.free
        if matrix is None:
            images = torch.stack([self(probe * lengths) for probe in region.probes])
            self.diagonal = images.square().mean(0).sqrt() / region.span
        else:
            self.diagonal = (matrix * lengths[:, None]).norm(dim=2) * self.free / region.span

    def __call__(self, vector: Tensor) -> Tensor:
        self.region.heed_deadline()
        if self.matrix is not None and self.is_exact:
            return (vector[:, None] @ self.matrix)[:, 0] * self.free
        return finite_derivative(self.gradient, self.z, along=vector) * self.free

    def solve(
        self, target: Tensor, ridge: Tensor, share: float, floor: Tensor | float = 0
    ) -> Tensor:
        """(H + ridge)⁻¹·target by preconditioned CG, until `share` of the residual is left.

        A row also stops where no variable's residual, over its curvature, is above `floor`,
        and at negative curvature.
        """
        solution, residual = torch.zeros_like(target), target * self.free
        if not residual.any():
            return solution
        inverse = self._preconditioner(ridge)
        direction = inverse(residual)
        energy = dot(residual, direction)
        goal, running = share**2 * energy, energy > 0
        for iteration in range(CG_ITERATIONS):
            if not running.any():
                break
            image = self(direction) + ridge * direction
            curvature = dot(direction, image)
            downhill = (curvature <= 0) & running & (iteration == 0)
            running = running & (curvature > 0)
            length = torch.where(running, energy / curvature, 0)
            solution = solution + (length + downhill) * direction
            residual = residual - length * image
            scaled = inverse(residual)
            previous, energy = energy, dot(residual, scaled)
            running = running & (energy > goal) & (scaled.abs() > floor).any(1, keepdim=True)
            direction = torch.where(running, scaled + energy / previous * direction, 0)
        return solution.nan_to_num(0, 0, 0)

    def _preconditioner(self, ridge: Tensor) -> Callable[[Tensor], Tensor]:
        weights = self.free / (self.diagonal + ridge)
        if self.matrix is None:
            return weights.mul
        roots = weights.sqrt()
        scaled = self.matrix * roots[:, None] * roots[..., None]
        diagonal = scaled.diagonal(0, 1, 2)
        diagonal += ridge * weights + (1 - self.free) + self.region.precision.softness
        factor, failed = torch.linalg.cholesky_ex(scaled)
        if (failed := failed > 0).any():  # negative curvature is turned round
            values, vectors = torch.linalg.eigh(scaled[failed].nan_to_num(0, 0, 0))
            values = values.abs().clamp_min(self.region.precision.step)
            factor[failed] = torch.linalg.cholesky_ex(vectors * values[:, None] @ vectors.mT)[0]

        def inverse(vector: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, (roots * vector)[..., None], upper=False)
            return roots * torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]

        return inverse


def dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(1, keepdim=True)
