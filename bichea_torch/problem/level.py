"""One level in the internal form: minimize, constraints ≥ 0, and non-finite values last."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.errors import ProblemError
from .box import Box
from .checks import try_function
from .definition import Level
from .duals import as_duals
from .functions import KINDS, UserFunction, as_columns, cast

EQUALITY = KINDS.index("eq")


class LevelModel:
    """One level. Its values at a point are its objective, then its m constraints."""

    is_counted = True  # its functions are the user's
    wide_terms = 0  # of several followers: those whose gradient is as wide as all of y
    through: Callable[[Tensor, Tensor], Tensor] | None = None  # a journal of its evaluations

    def __init__(
        self, level: Level, functions: list[UserFunction], box: Box, x: Tensor, y: Tensor
    ) -> None:
        trials = [try_function(function, x, y) for function in functions]
        self.box = box
        self.sign = -1 if level.maximize else 1
        self.functions, self.reads_duals = functions, level.duals
        kinds = [function.kind for function in functions[1:] for _ in range(function.width)]
        self.constraints = len(kinds)
        self.kinds = [KINDS.index(kind) for kind in kinds]
        self.dual_factors = [float(self.sign)] * len(kinds)
        self.equality = torch.tensor([k == "eq" for k in kinds], dtype=torch.bool, device=x.device)
        self.seconds = max(trial.seconds for trial in trials)
        self.eps = max(trial.eps for trial in trials)
        self.allows_inference_mode = all(trial.allows_inference_mode for trial in trials)
        self.trial_values = torch.cat([trial.values for trial in trials], 1)  # in the user's sign
        self.typical_values = self.trial_values

    def raw(self, x: Tensor, y: Tensor) -> Tensor:
        """[P, 1 + m] at x[P, nx], y[P, ny]."""
        if self.through is not None and not (x.requires_grad or y.requires_grad):
            return self.through(x, y)
        return as_columns(self.blocks(x, y), x)

    def blocks(self, x: Tensor, y: Tensor) -> list[Tensor]:
        """The same values as the functions give them, each [P] or [P, k], without a copy."""
        return [self.objective(x, y), *self.constraint_blocks(x, y)]

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        (value,) = self.functions[0](x, y)
        return -cast(value, x) if self.sign < 0 else cast(value, x)

    def constraint_blocks(self, x: Tensor, y: Tensor) -> list[Tensor]:
        blocks = []
        for function in self.functions[1:]:
            own = [cast(block, x) for block in function(x, y)]
            blocks += [-block for block in own] if function.kind == "le" else own
        width = sum(block.shape[1] if block.ndim > 1 else 1 for block in blocks)
        if width != self.constraints:
            raise ProblemError(
                f"A level had {self.constraints} constraints, and now returns "
                f"{width}. Their number must be the same at every point."
            )
        return blocks

    def finite(self, values: Tensor, huge: float) -> Tensor:
        """Replace what is not a number by the worst value that there is."""
        objective = values.narrow(1, 0, 1).nan_to_num(huge, huge, huge)
        if not self.constraints:
            return objective.clamp(-huge, huge)
        values = values.nan_to_num(-huge, huge, -huge)
        values.narrow(1, 0, 1).copy_(objective)
        return values.clamp(-huge, huge)

    def duals(self, multipliers: Tensor) -> dict[str, Tensor]:
        return as_duals(multipliers, self.kinds, self.dual_factors)._asdict()

    def violations(self, constraints: Tensor) -> Tensor:
        """By how much each of the constraints [..., m] fails."""
        return violations(constraints, self.equality)


def violations(constraints: Tensor, equality: Tensor) -> Tensor:
    return torch.maximum(-constraints, constraints * equality)
