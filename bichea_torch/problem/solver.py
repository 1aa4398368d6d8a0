"""The user's own solver of the follower's problem, behind a single calling convention."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import ProblemError
from .box import Box
from .functions import default_context

# Solvers meet bounds and integers to a tolerance of their own; this much is put right.
LEEWAY = 1e-6
LABEL = "The follower's solver"


class UserSolver:
    """Maps x [P, nx] to y [P, ny] inside the box, with a row of NaN where there is no response."""

    def __init__(
        self, function: Callable[..., Any], box: Box, vectorized: bool, parameters: Tensor | None
    ) -> None:
        self.parameters = parameters
        self.function, self.box, self.vectorized = function, box, vectorized
        self.x_units: Tensor | float = 1.0
        self.y_units = torch.ones_like(box.low)

    def __call__(self, x: Tensor, *context: Tensor) -> Tensor:
        context = context or default_context(self.parameters, len(x))
        with torch.enable_grad():  # as in the user's own program
            return self._solve(x * self.x_units, *context)

    def _solve(self, x: Tensor, *context: Tensor) -> Tensor:
        ny = self.box.size
        if self.vectorized:
            y = self._shaped(self.function(x.clone(), *context), (len(x), ny), "NaN")
        else:
            arrays = (argument.cpu().numpy().copy() for argument in (x, *context))
            returned = [self.function(*point) for point in zip(*arrays, strict=True)]
            nothing = np.full(ny, np.nan)
            y = torch.stack(
                [self._shaped(nothing if r is None else r, (ny,), "None") for r in returned]
            )
        y = y.to(x).masked_fill(y.isnan().any(1, keepdim=True).to(x.device), torch.nan)
        y = y / self.y_units
        self._check_bounds(x, y)
        return self.box.clip(y)

    def _shaped(self, value: Any, shape: tuple[int, ...], nothing: str) -> Tensor:
        try:
            y = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        except (TypeError, ValueError):
            raise ProblemError(
                f"{LABEL} returned {value!r:.80}; it must return y, of shape {list(shape)}, "
                f"or {nothing} where there is no response."
            ) from None
        if y.shape != shape and not (shape == (1,) and y.ndim == 0):
            cure = (
                "It gets many points, x[..., nx], and returns y[..., ny]; with vectorized=False, "
                "it gets one."
                if self.vectorized
                else "With vectorized=False it returns one y for one x."
            )
            raise ProblemError(f"{LABEL} returned shape {list(y.shape)}, not {list(shape)}. {cure}")
        return y.reshape(shape).double()

    def _check_bounds(self, x: Tensor, y: Tensor) -> None:
        box = self.box
        leeway = max(LEEWAY, 16 * torch.finfo(y.dtype).eps) * y.abs().nan_to_num(0, 0).clamp_min(1)
        below = ~box.open_low & (y < box.low - leeway)
        above = ~box.open_high & (y > box.high + leeway)
        fractional = box.integer & ((y - y.round()).abs() > leeway)
        if (wrong := below | above | fractional).any():
            row, column = wrong.nonzero()[0].tolist()
            low, high, value = (
                float(vector[column] * self.y_units[column])
                for vector in (box.lowest, box.highest, y[row])
            )
            fault = (
                "no integer"
                if fractional[row, column]
                else f"outside its bounds ({low:g}, {high:g})"
            )
            raise ProblemError(
                f"{LABEL} returned y[{column}] = {value:.9g}, which is {fault}, at "
                f"x = {x[row].tolist()!s:.120}. Give the solver the follower's own bounds."
            )
