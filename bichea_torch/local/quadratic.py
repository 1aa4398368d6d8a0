"""The local quadratic model of a program, in units in which its numbers are of order 1."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..problem.model import violations
from .differences import Derivatives
from .program import Program

# A variable is rescaled if its curvature, over its range, exceeds the objective by this much.
STIFFNESS_LIMIT = 1e4


class Origin(NamedTuple):
    """Where a model is made."""

    z: Tensor  # [b, n]
    values: Tensor  # [b, 1 + m + e]
    equality: Tensor  # [b, m]
    magnitude: Tensor  # [b]


class Quadratic(NamedTuple):
    scale: Tensor  # [b, n]: the variables' units
    size: Tensor  # [b]: the objective's
    norms: Tensor  # [b, m]: the constraints'
    price: Tensor  # [b, m]: the multipliers'
    gradient: Tensor
    hessian: Tensor  # of the Lagrangian
    normals: Tensor
    values: Tensor  # of the constraints
    fuzz: Tensor  # [b]: the Hessian's rounding error
    rounding: Tensor  # [b, 1 + m]: the values' rounding errors, in their own units
    reach: Tensor  # [b, n]: the distance over which the objective changes by its magnitude
    inert: Tensor | None  # [b, m]: violated, and no variable changes that; None if m = 0


def quadratic(program: Program, at: Origin, found: Derivatives, weights: Tensor) -> Quadratic:
    """`weights` [b, 1 + m] make the Lagrangian of the values."""
    used, noise = weights.shape[1], program.noise
    width = program.domain.extent(at.z)
    slopes, bends = found.slopes[:, :used], found.bends[:, :used]
    sizes = at.values[:, :used].abs()
    magnitude = (sizes[:, 0] + at.magnitude)[:, None]
    bend = (bends * weights[..., None]).sum(1)
    bend_length = (magnitude / bend.abs()).sqrt_()
    scale = (STIFFNESS_LIMIT**0.5 * bend_length).minimum(width)
    scaled = slopes * scale[:, None]
    hessian = (found.cross + torch.diag_embed(bend)) * (scale[:, :, None] * scale[:, None])
    size = vector_norm(scaled[:, :1], dim=2) + vector_norm(hessian.flatten(1), dim=1, keepdim=True)
    size = size + noise * magnitude

    reach = 1 / ((slopes * weights[..., None]).abs_().sum(1) / magnitude + 1 / bend_length)
    # Only an offset that dwarfs all variation justifies more than the box's own length.
    reach = reach.minimum(width * (magnitude / size).sqrt_().clamp_min_(1))
    rounding = noise * (sizes + (slopes * at.z[:, None]).abs_().sum(2))
    blur = (scale / found.step).amax(1).square_() * (noise * sizes[:, 0] / size[:, 0])
    normals, values, norms, inert = scaled[:, 1:], at.values[:, 1:used], sizes[:, 1:], None
    if used > 1:
        steepness = vector_norm(normals, dim=2)
        curved = vector_norm(bends[:, 1:] * (scale * scale)[:, None], dim=2)
        norms = steepness + 1e-6 * curved + 1e-9 * norms
        norms = torch.where(norms > 0, norms, 1)
        inert = (steepness == 0) & (violations(values, at.equality) > 0)
        # Aim inside by the rounding error, which in large units exceeds any tolerance.
        values = (values - rounding[:, 1:] * ~at.equality) / norms * ~inert
        normals = normals / norms[..., None]
    return Quadratic(
        scale, size[:, 0], norms, size / norms, scaled[:, 0] / size, hessian / size[..., None],
        normals, values, program.precision.softness + blur, rounding, reach, inert,
    )  # fmt: skip
