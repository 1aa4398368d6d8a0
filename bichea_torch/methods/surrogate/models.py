"""A level's quadratic model in x and y together, from as few evaluations as will do."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.rows import Rows
from ...problem.box import Box
from ...solvers.sqp.differences import along_axes

# Maps rows [b] and one point for each, [b, n], to a level's values [b, k].
Evaluate = Callable[[Tensor, Tensor], Tensor]
EXACT = 1e-5  # of the change that a model foretells: a smaller error leaves it in use


@dataclass(frozen=True)
class QuadraticModels(Rows):
    """[B] models of k functions of n variables."""

    centre: Tensor
    values: Tensor  # [B, k]
    jacobian: Tensor  # [B, k, n]
    hessians: Tensor  # [B, k, n, n]
    coupled: Tensor  # [B, n, n]: the pairs of variables that have not been seen to act apart

    @staticmethod
    def blank(z: Tensor, functions: int) -> "QuadraticModels":
        hessians = z.new_zeros(len(z), functions, z.shape[1], z.shape[1])
        return QuadraticModels(
            z, hessians[..., 0, 0], hessians[..., 0], hessians, hessians[:, 0] == 0
        )

    def __call__(self, z: Tensor) -> Tensor:
        """[B, P, k] at points [B, P, n]."""
        step = (z - self.centre[:, None])[:, None]
        slopes = self.jacobian[:, :, None] + step @ self.hessians / 2
        return self.values[:, None] + (slopes * step).sum(3).mT

    def moved(self, z: Tensor, values: Tensor) -> tuple["QuadraticModels", Tensor]:
        """The same models about z, where the values are known; and which foretold those."""
        step = z - self.centre
        bent = (self.hessians @ step[:, None, :, None])[..., 0]
        change = ((self.jacobian.abs() + bent.abs()) * step.abs()[:, None]).sum(2)
        exact = (
            (self(z[:, None])[:, 0] - values).abs() <= EXACT * change + 1e-14 * values.abs()
        ).all(1)
        return replace(self, centre=z, values=values, jacobian=self.jacobian + bent), exact


def measured(
    model: QuadraticModels,
    evaluate: Evaluate,
    box: Box,
    spacing: Tensor,  # [B, n]; 0 for a variable that is left out
    bends: Tensor,  # [n, n]: the second derivatives that matter
    huge: float,
) -> QuadraticModels:
    """By differences about the model's centre. Where a point fails, the other side serves."""
    z, n = model.centre, box.size
    h = torch.where(box.integer, spacing.round().clamp_min(1), spacing.minimum(box.width / 4))
    h = h * ((spacing > 0) & (box.width > 0))
    near = torch.where(z + h <= box.high, h, -h)
    axes = torch.eye(n, dtype=z.dtype, device=z.device)

    def rises(offsets: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """[B, P, k] at offsets [B, P, n]; and where they are known."""
        row, place = wanted.nonzero().unbind(1)
        found = evaluate(row, z[row] + offsets[row, place])
        works = found[:, 0] < huge
        rise, known = z.new_zeros(*wanted.shape, found.shape[1]), torch.zeros_like(wanted)
        rise[row, place], known[row, place] = (found - model.values[row]) * works[:, None], works
        return rise, known

    first, has_first = rises(near[:, None] * axes, h > 0)
    is_inside = box.clip(z - near) == z - near
    far = torch.where(is_inside, -near, 2 * near)
    wanted = (h > 0) & (bends.diagonal() | ~has_first) & (box.clip(z + far) == z + far)
    second, has_second = rises(far[:, None] * axes, wanted)
    near, first = (
        torch.where(has_first, near, far),
        torch.where(has_first[..., None], first, second),
    )
    both, either = has_first & has_second, has_first | has_second
    slopes, curvatures = along_axes(torch.cat([first, second], 1).mT, near, far)
    jacobian = torch.where(both[:, None], slopes, (first.mT / near[:, None]).nan_to_num(0, 0, 0))

    one, other = torch.triu_indices(n, n, 1, device=z.device)
    wanted = (bends & model.coupled)[:, one, other] & either[:, one] & either[:, other]
    pair, known = rises(near[:, None] * (axes[one] + axes[other]), wanted)
    mixed = (pair - first[:, one] - first[:, other]) * known[..., None]
    size = model.values.abs()[:, None] + first[:, one].abs() + first[:, other].abs()
    mixed = mixed * (mixed.abs() > 64 * torch.finfo(z.dtype).eps * size)
    hessians, coupled = torch.diag_embed(curvatures * both[:, None]), model.coupled.clone()
    entries = (mixed / (near[:, one] * near[:, other])[..., None]).nan_to_num(0, 0, 0).mT
    hessians[:, :, one, other] = hessians[:, :, other, one] = entries
    coupled[:, one, other] &= mixed.any(2) | ~known
    return replace(model, jacobian=jacobian, hessians=hessians, coupled=coupled)
