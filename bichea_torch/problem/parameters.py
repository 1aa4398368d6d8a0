"""Reading the parameters of one instance."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.errors import ProblemError


def read_parameters(
    given: Any, size: int | None = None, name: str = "parameters"
) -> NDArray[np.float64]:
    """[np]."""
    try:
        values = np.array(given.tolist() if hasattr(given, "tolist") else given, float, ndmin=1)
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must hold numbers only; got {given!r:.80}.") from None
    if values.ndim != 1 or not len(values) or len(values) != (size or len(values)):
        wanted = f"the problem's {size} parameters" if size else "a flat list of numbers"
        raise ProblemError(f"{name} must be {wanted}; got shape {list(values.shape)}.")
    if not np.isfinite(values).all():
        place = int(np.isfinite(values).argmin())
        raise ProblemError(f"{name} must be finite, but has {values[place]} in place {place}.")
    return values
