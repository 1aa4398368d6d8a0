"""Limited-memory BFGS directions (Nocedal, 1980), one memory for each row."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.rows import Rows

PAIRS = 12


@dataclass(frozen=True)
class CurvaturePairs(Rows):
    """Recent steps and changes of the gradient, [B, PAIRS, n], newest first; unused are zero."""

    steps: Tensor
    changes: Tensor

    @staticmethod
    def empty(z: Tensor) -> "CurvaturePairs":
        zeros = z.new_zeros(len(z), PAIRS, z.shape[1])
        return CurvaturePairs(zeros, zeros)

    @property
    def is_empty(self) -> Tensor:
        return ~(self.steps[:, 0] != 0).any(1)

    def pushed(self, step: Tensor, change: Tensor) -> "CurvaturePairs":
        """With one more pair, for the rows where it shows positive curvature."""
        pushed = CurvaturePairs(step, change)[:, None].join(self[:, :-1])
        return pushed.where((step * change).sum(1) > 0, self)

    def direction(
        self, gradient: Tensor, tangent: Callable[[Tensor], Tensor], first_length: Tensor
    ) -> Tensor:
        """The two-loop recursion on a face, onto which `tangent` projects vectors [B, K, n].

        With no memory, it is a short gradient step.
        """
        steps, changes = tangent(self.steps), tangent(self.changes)
        curvatures = (steps * changes).sum(2, keepdim=True)
        weights = torch.where(curvatures > 0, 1 / curvatures, 0)
        q, shares = tangent(gradient[:, None])[:, 0], []
        fallback = first_length / q.abs().amax(1, keepdim=True)
        for pair in range(PAIRS):
            shares.append(weights[:, pair] * (steps[:, pair] * q).sum(1, keepdim=True))
            q = q - shares[-1] * changes[:, pair]
        scale = curvatures[:, 0] / changes[:, 0].square().sum(1, keepdim=True)
        q = q * torch.where(curvatures[:, 0] > 0, scale, fallback)
        for pair in reversed(range(PAIRS)):
            correction = weights[:, pair] * (changes[:, pair] * q).sum(1, keepdim=True)
            q = q + (shares[pair] - correction) * steps[:, pair]
        return -q.nan_to_num(0, 0, 0)
