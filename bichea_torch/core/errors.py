"""The package's one error, and the checks on plain values that raise it."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class ProblemError(ValueError):
    """A mistake in a problem or in its settings. The message names the cause.

    Example:
        >>> try:
        ...     bt.Nested(starts=0)
        ... except bt.ProblemError as error:
        ...     print(error)
        starts must be a whole number, at least 1; got 0.
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word closest to a misspelt one, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise ProblemError(
            f"{name} must be one of {', '.join(known)}; got {value!r}."
            + suggestion(str(value), known)
        )


def check_count(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProblemError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise ProblemError(f"{name} is {int(value):,}, but the limit is {most:,}.")
    return int(value)


def check_number(
    name: str, value: object, low: float, high: float = math.inf, *, closed: bool = True
) -> float:
    if not isinstance(value, bool) and isinstance(value, Real):
        number = float(value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return number
    opening, closing = "[]" if closed else "()"
    raise ProblemError(
        f"{name} must be a finite number in {opening}{low:g}, {high:g}{closing}; got {value!r}."
    )


def check_flag(name: str, value: object) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ProblemError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
