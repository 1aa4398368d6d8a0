"""The augmented Lagrangian, which turns constraints into a smooth objective."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..rows import Rows

FIRST_STIFFNESS = 10.0  # times the objective's spread, over a constraint's size squared
# A penalty grows by this factor whenever its constraint's error fails to shrink by as much.
GROWTH = 8.0
MAX_GROWTH = 1e9


@dataclass(frozen=True)
class Prices(Rows):
    """Each constraint's multiplier and penalty: [B, m]."""

    multipliers: Tensor
    stiffness: Tensor
    ceiling: Tensor  # of the stiffness
    error: Tensor  # at the last update

    @staticmethod
    def initial(spread: Tensor, sizes: Tensor) -> "Prices":
        stiffness = FIRST_STIFFNESS * spread[:, None] / sizes**2
        unknown = torch.full_like(stiffness, torch.inf)
        return Prices(torch.zeros_like(stiffness), stiffness, MAX_GROWTH * stiffness, unknown)

    def residual(self, values: Tensor, equality: Tensor) -> Tensor:
        """Zero just where constraints hold and are complementary to their multipliers."""
        constraints, slack = values[:, 1:], self.multipliers / self.stiffness
        return torch.where(equality | (constraints < slack), constraints, slack)

    def merit(self, values: Tensor, equality: Tensor) -> Tensor:
        """The augmented Lagrangian [B] of values [B, 1 + m]."""
        if not len(equality):
            return values[:, 0]
        residual = self.residual(values, equality)
        return values[:, 0] + (residual * (self.stiffness * residual / 2 - self.multipliers)).sum(1)

    def updated(self, values: Tensor, equality: Tensor, tolerance: Tensor) -> "Prices":
        residual = self.residual(values, equality)
        error = residual.abs()
        slow = (error > tolerance) & (GROWTH * error > self.error)
        stiffness = torch.where(slow, GROWTH * self.stiffness, self.stiffness).minimum(self.ceiling)
        return Prices(self.multipliers - self.stiffness * residual, stiffness, self.ceiling, error)

    def restarted(self) -> "Prices":
        """For a new problem nearby: its first error says nothing about the penalty."""
        return Prices(self.multipliers, self.stiffness, self.ceiling, self.error + torch.inf)

    def exhausted(self) -> Tensor:
        """Whether some penalty can grow no more: its constraint may well be impossible."""
        return (self.stiffness >= self.ceiling).any(1)
