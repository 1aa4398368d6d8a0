"""What is known of a problem before any search, and decides which solvers suit it."""

import math
from dataclasses import dataclass

from . import gradient_check
from .model import LevelModel, Model
from .reading.forms import Reading, read

# With more variables than this at either level, finite differences are too dear.
LARGE = 30
# What a large problem without gradients may spend with no budget set: coordinates, for each seed.
LARGE_EFFORT = 200_000_000


@dataclass(frozen=True)
class Structure:
    large: bool
    large_follower: bool
    # Why autograd is not used at each level, or None if it may be.
    leader_obstacle: str | None
    follower_obstacle: str | None
    reading: Reading
    costs: tuple[int, int]  # the points that all checks have taken at each level

    @property
    def gradient_obstacle(self) -> str | None:
        return self.leader_obstacle or self.follower_obstacle

    @property
    def follower_by_gradient(self) -> bool:
        return self.large_follower and not self.follower_obstacle

    @staticmethod
    def of(model: Model, needs_gradients: bool = False, allowance: float = math.inf) -> "Structure":
        """Reading the functions takes no more evaluations than the allowance."""
        large = max(model.nx, model.ny) > LARGE

        def examine(role: str, level: LevelModel) -> tuple[str | None, int]:
            if not (large or needs_gradients):
                return "it is small", 0
            if level.box.has_integers:
                return "it has integer variables", 0
            return gradient_check.obstacle(model, role), gradient_check.COST * model.vectorized

        leader, follower = examine("leader", model.leader), examine("follower", model.follower)
        reading = read(model, allowance)
        own = (
            model.check_cost + a + b
            for a, b in zip((leader[1], follower[1]), reading.costs, strict=True)
        )
        return Structure(
            large, model.ny > LARGE, leader[0], follower[0], reading, (next(own), next(own))
        )
