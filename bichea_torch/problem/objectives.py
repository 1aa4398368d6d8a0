"""A level with several objectives, as functions that return them side by side."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..core.errors import ProblemError
from .checks import try_function
from .definition import Level, as_functions
from .functions import UserFunction, as_columns, user_functions


class Objectives:
    """Its values are in the user's units, and it minimizes."""

    def __init__(
        self,
        level: Level,
        role: str,
        vectorized: bool,
        parameters: Tensor | None,
        x: Tensor,
        y: Tensor,
    ) -> None:
        """The functions are checked at the points x, y."""
        given = as_functions(level.objective)
        plain = replace(level, objective=given[0], maximize=False)
        self.constraints = user_functions(plain, role, vectorized, parameters)[1:]
        # As a constraint may, one function may return several values.
        kind = "ge" if len(given) == 1 and level._has_several else "objective"
        labels = (
            f"The {role}'s objective{f'[{index}]' * (len(given) > 1)}"
            for index in range(len(given))
        )
        self.functions = [
            UserFunction(function, label, kind, vectorized, parameters)
            for function, label in zip(given, labels, strict=True)
        ]
        for function in (*self.functions, *self.constraints):
            try_function(function, x, y)
        self.count = sum(function.width for function in self.functions)
        flags = (
            level.maximize
            if isinstance(level.maximize, Sequence)
            else [level.maximize] * self.count
        )
        if len(flags) != self.count:
            raise ProblemError(
                f"The {role} has {self.count} objectives, but maximize has {len(flags)} flags."
            )
        self.maximize = [bool(flag) for flag in flags]
        self.signs = torch.tensor([-1 if flag else 1 for flag in flags])

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """[P, count]."""
        return self.stated(x, y) * self.signs.to(x)

    def stated(self, x: Tensor, y: Tensor) -> Tensor:
        """In the user's signs."""
        return as_columns([block for function in self.functions for block in function(x, y)], x)

    def limits(self, x: Tensor, y: Tensor) -> Tensor:
        """[P, m]: the constraints, each ≥ 0 or = 0."""
        blocks = [-b if f.kind == "le" else b for f in self.constraints for b in f(x, y)]
        return as_columns(blocks, x)

    @property
    def equality(self) -> list[bool]:
        return [
            function.kind == "eq" for function in self.constraints for _ in range(function.width)
        ]
