"""The settings of the gradient method."""

from dataclasses import dataclass

from ...core.errors import check_count
from ..settings import MAX_ITERATIONS, MAX_POPULATION, Settings


@dataclass(frozen=True, kw_only=True)
class Gradient(Settings):
    """The matrix-free method for large differentiable problems.

    Attributes:
        starts: The leader decisions from which each seed descends.
        max_iterations: The limit on the leader's steps.

    Example:
        >>> method = bt.Gradient(starts=1)
        >>> result = bt.solve(bt.get_problem("SMD1-40+40"), seeds=2, method=method)
        >>> bool(result.best.F < 1e-6)
        True
    """

    starts: int = 2
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        self._check("starts", check_count, 1, MAX_POPULATION)
        self._check("max_iterations", check_count, 1, MAX_ITERATIONS)
