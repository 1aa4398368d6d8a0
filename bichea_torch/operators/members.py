"""BICHEA's evaluated points, and the rule by which one replaces another."""

from dataclasses import dataclass

from torch import Tensor

from ..rows import Rows
from .ranking import either, order, rounded


@dataclass(frozen=True)
class Scores(Rows):
    violated: Tensor  # [...]: how many constraints and bounds fail
    F: Tensor  # [...]: the summed size of the violations instead, where there are any
    f: Tensor  # [...]
    satisfied: Tensor  # [..., C]: which constraints hold; C is 0 unless the rules need it

    def objectives(self, F_first: bool | Tensor) -> tuple[Tensor, Tensor]:
        return either(F_first, self.F, self.f), either(F_first, self.f, self.F)

    def key(self, F_first: bool | Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(v, U, V), by which members are ranked."""
        main, other = self.objectives(F_first)
        return self.violated, rounded(main, scale), rounded(other, scale)


@dataclass(frozen=True)
class Members(Rows):
    point: Tensor  # [..., D]: x, then y; possibly outside the bounds
    scores: Scores

    def sorted(self, F_first: bool | Tensor, scale: Tensor) -> "Members":
        return self.take(order(*self.scores.key(F_first, scale)))


def accepts(child: Scores, parent: Scores, F_first: bool | Tensor, scale: Tensor) -> Tensor:
    """Fewer violations; or as many, and a better main objective, or a tie and no worse other."""
    main, other = child.objectives(F_first)
    parent_main, parent_other = parent.objectives(F_first)
    tied = rounded(main, scale) == rounded(parent_main, scale)
    better = (main < parent_main) | (tied & (rounded(other, scale) <= rounded(parent_other, scale)))
    return (child.violated < parent.violated) | ((child.violated == parent.violated) & better)
