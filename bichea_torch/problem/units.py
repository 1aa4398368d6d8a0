"""The unit of each variable, objective and constraint, in which all solvers see it.

Units are powers of two, so that a value comes back to the user without rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.rows import Rows


@dataclass(frozen=True)
class Units(Rows):
    """A value as the user states it is its internal value times its unit."""

    x: Tensor  # [nx]
    y: Tensor  # [ny]
    leader: Tensor  # [1 + m]: of the objective, and then of the constraints
    follower: Tensor

    @property
    def variables(self) -> Tensor:
        return torch.cat([self.x, self.y])

    @property
    def multipliers(self) -> Tensor:
        """Of the follower's constraints."""
        return self.follower[0] / self.follower[1:]

    @cached_property
    def are_ones(self) -> bool:
        return bool((torch.cat(self.fields()) == 1).all())

    def stated(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Values that are named as in a result or its history, in the user's units."""
        return self._converted(values, torch.mul)

    def internal(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """The inverse of `stated`."""
        return self._converted(values, torch.div)

    def _converted(
        self, values: dict[str, Tensor], convert: Callable[[Tensor, Tensor], Tensor]
    ) -> dict[str, Tensor]:
        if self.are_ones:
            return values
        units = {"x": self.x, "y": self.y}
        units |= dict.fromkeys(("F", "F_error", "bound", "nearby_gain"), self.leader[0])
        units |= dict.fromkeys(("f", "follower_gap"), self.follower[0])
        converted = {}
        for name, value in values.items():
            unit = units.get(name.removeprefix("top_").removeprefix("best_"))
            converted[name] = value if unit is None else convert(value, unit.to(value.device))
        return converted
