"""What a normalized Hessian says: a convex model, a way off a saddle, a flat minimum."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.rows import indices, take
from ..algebra import outer

EIGEN_BATCH = 4096  # on CUDA, the workspace grows with the batch


class NegativeCurvature(NamedTuple):
    """The rows whose Hessian is not positive definite, with its eigenvalues and eigenvectors."""

    rows: Tensor
    values: Tensor
    vectors: Tensor

    def direction(self, some: Tensor, flatness: float) -> tuple[Tensor, Tensor]:
        """For `some` of them: the unit direction of least curvature, and whether it is negative."""
        lowest, place = self.values[some].min(1)
        return take(self.vectors[some].mT, place), lowest < -flatness


def augmented(
    hessian: Tensor, constraint_jacobian: Tensor, held: Tensor, weight: Tensor | float
) -> Tensor:
    """Add curvature across the bounds and constraints that are `held`, [B, n + m]."""
    n, held = hessian.shape[1], held.to(hessian.dtype)
    penalty = torch.diag_embed(held[:, :n])
    if constraint_jacobian.shape[1]:
        active = constraint_jacobian * held[:, n:, None]
        penalty.baddbmm_(active.mT, active)
    return hessian + 2.0 * weight * penalty


def convexify(
    hessian: Tensor, ridge: Tensor, constraint_jacobian: Tensor, working: Tensor, flatness: float
) -> tuple[Tensor, NegativeCurvature | None]:
    """A positive definite Hessian, with `ridge` [b] on its diagonal; and where it was not."""
    shifted = _shifted(hessian.clone(), ridge)
    rows = indices(torch.linalg.cholesky_ex(shifted, upper=True)[1])
    if not len(rows):
        return shifted, None
    indefinite, constraint_jacobian, working = (
        t.index_select(0, rows) for t in (hessian, constraint_jacobian, working)
    )
    size = torch.linalg.vector_norm(indefinite.nan_to_num_(0, 0, 0), dim=(1, 2), keepdim=True)
    indefinite = augmented(
        indefinite, constraint_jacobian.nan_to_num_(0, 0, 0), working != 0.0, size
    )
    values, vectors = _eigen(indefinite, flatness)
    convex = torch.bmm(vectors * values.abs().unsqueeze(1), vectors.mT)
    shifted.index_copy_(0, rows, _shifted(convex, ridge.index_select(0, rows)))
    return shifted, NegativeCurvature(rows, values, vectors)


def _shifted(matrix: Tensor, ridge: Tensor) -> Tensor:
    matrix.diagonal(0, 1, 2).add_(ridge.unsqueeze(1))
    return matrix


def _eigen(matrix: Tensor, flatness: float) -> tuple[Tensor, Tensor]:
    """An eigendecomposition, which is slow, so that diagonal matrices go without."""
    values = matrix.diagonal(0, 1, 2).clone()
    vectors = torch.diag_embed(torch.ones_like(values))
    allowed = outer(values.abs().sqrt_()).mul_(vectors + 10 * flatness)
    coupled = indices((matrix.abs() > allowed).flatten(1).any(1))
    for rows in coupled.split(EIGEN_BATCH) if len(coupled) else ():
        values[rows], vectors[rows] = torch.linalg.eigh(matrix.index_select(0, rows))
    return values, vectors


def is_flat(
    hessian: Tensor,
    constraint_jacobian: Tensor,
    pressed: Tensor,
    hessian_noise: Tensor,
    flatness: float,
) -> Tensor:
    """Whether the second-order test fails to show that a minimum is isolated."""
    reduced = augmented(hessian, constraint_jacobian, pressed, 1.0)
    margin = flatness * reduced.diagonal(0, 1, 2).abs() + hessian_noise[:, None]
    failed: Tensor = torch.linalg.cholesky_ex(reduced - torch.diag_embed(margin), upper=True)[1]
    return failed != 0
