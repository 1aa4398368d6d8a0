"""What a normalized Hessian says: a convex model, a way off a saddle, a flat minimum."""

import torch
from torch import Tensor

from ..rows import indices


def stiffened(hessian: Tensor, normals: Tensor, held: Tensor, weight: Tensor | float) -> Tensor:
    """Add curvature across the bounds and constraints that are `held`, [B, n + m]."""
    n = hessian.shape[1]
    stiffness = torch.diag_embed(held[:, :n].to(hessian.dtype))
    if normals.shape[1]:
        active = normals * held[:, n:, None]
        stiffness = stiffness + active.mT @ active
    return hessian + 2 * weight * stiffness


def convexify(
    hessian: Tensor, ridge: Tensor, normals: Tensor, held: Tensor, flatness: float
) -> tuple[Tensor, Tensor | None]:
    """A positive definite Hessian, and a unit direction of negative curvature (or zeros)."""
    shifted = hessian + ridge
    indefinite = indices(torch.linalg.cholesky_ex(shifted)[1])
    if not len(indefinite):
        return shifted, None
    own = hessian[indefinite].nan_to_num_(0, 0, 0)
    size = torch.linalg.matrix_norm(own)[:, None, None]
    own = stiffened(own, normals[indefinite].nan_to_num_(0, 0, 0), held[indefinite], size)
    values, vectors = _eigen(own, flatness)
    lowest, place = values.min(1)
    downhill = vectors.gather(2, place[:, None, None].expand(-1, own.shape[1], 1))[..., 0]
    escape = torch.zeros_like(hessian[:, 0])
    escape[indefinite] = downhill * (lowest < -flatness)[:, None]
    shifted[indefinite] = (vectors * values.abs()[:, None]) @ vectors.mT + ridge[indefinite]
    return shifted, escape


def _eigen(matrix: Tensor, flatness: float) -> tuple[Tensor, Tensor]:
    """An eigendecomposition, which is slow, so that diagonal matrices go without."""
    values = matrix.diagonal(0, 1, 2).clone()
    vectors = torch.diag_embed(torch.ones_like(values))
    root = values.abs().sqrt()
    coupling = (matrix * (1 - vectors)).abs() > 10 * flatness * root[:, :, None] * root[:, None]
    coupled = indices(coupling.flatten(1).any(1))
    if len(coupled):
        values[coupled], vectors[coupled] = torch.linalg.eigh(matrix[coupled])
    return values, vectors


def is_flat(
    hessian: Tensor, normals: Tensor, pressed: Tensor, fuzz: Tensor, flatness: float
) -> Tensor:
    """Whether the second-order test fails to show that a minimum is isolated."""
    stiff = stiffened(hessian, normals, pressed, 1.0)
    margin = flatness * stiff.diagonal(0, 1, 2).abs() + fuzz[:, None]
    failed: Tensor = torch.linalg.cholesky_ex(stiff - torch.diag_embed(margin))[1]
    return failed != 0
