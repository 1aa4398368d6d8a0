"""The box within which the gradient solvers move."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.precision import Precision
from ..core.streams import Streams

# Maps rows [b] and their points [b, n] to values [b].
Objective = Callable[[Tensor, Tensor], Tensor]

PROBES = 4  # random ±1 products, whose root mean square estimates the Hessian's row norms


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
