"""Reading the MPS file of a bilevel instance, as MibS does (DeNegre, Ralphs and Tahernejad)."""

import gzip
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..core.errors import ProblemError

INFINITE = 1e20
VALUED_BOUNDS, PLAIN_BOUNDS = ("UP", "LO", "FX", "UI", "LI"), ("MI", "PL", "FR", "BV")
FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    def error(self, cause: str) -> ProblemError:
        return ProblemError(f"{self.path}, line {self.number}: {cause}.")

    def value(self, word: str) -> float:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.error(f"{word!r:.40} is not a number")
        return value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def finite(self, word: str) -> float:
        if math.isinf(value := self.value(word)):
            raise self.error(f"a coefficient must be finite; got {word}")
        return value


def lines_of(path: Path, comments: str) -> Iterator[Line]:
    try:
        opened = gzip.open if path.suffix.lower() == ".gz" else open
        with opened(path, "rt", encoding="utf-8-sig", errors="surrogateescape") as file:
            texts = list(file)
    except (OSError, EOFError, zlib.error) as error:
        raise ProblemError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    for number, text in enumerate(texts, start=1):
        if "\0" in text:
            raise Line(path, number, text).error("this is not plain text; save it as UTF-8")
        if text.strip() and text.lstrip()[0] not in comments:
            yield Line(path, number, text)


def _free_fields(line: Line) -> list[str]:
    return line.text.split()


def _fixed_fields(line: Line) -> list[str]:
    if not line.text.startswith(" "):
        return line.text.split()
    text = _before_comment(line.text)
    return [field for start, end in FIXED_FIELDS if (field := text[start:end].strip())]


def _before_comment(text: str) -> str:
    """In the fixed format, a comment begins with $ in the third or the fifth field."""
    starts = (start for start, _ in FIXED_FIELDS[2::2] if text[start:].lstrip().startswith("$"))
    return text[: next(starts, None)]


def _fits_fixed_format(line: Line) -> bool:
    """Whether all between and behind the fields is blank. A section's name has no fields."""
    text, ends = _before_comment(line.text), [0, *(end for _, end in FIXED_FIELDS)]
    starts = [*(start for start, _ in FIXED_FIELDS), None]
    gaps = (text[end:start] for end, start in zip(ends, starts, strict=True))
    return "\t" not in text and (not text.startswith(" ") or not "".join(gaps).strip())


def _without_comment(words: list[str], is_name: Callable[[str], bool], section: str) -> list[str]:
    """A field that begins with $ starts a comment, unless it is a name or is where one is due."""
    due = {"ROWS": 1, "COLUMNS": 0, "RHS": 0, "RANGES": 0, "BOUNDS": 1}.get(section)
    for place, word in enumerate(words):
        if word.startswith("$") and not is_name(word) and (place != due or word == "$"):
            return words[:place]
    return words


@dataclass
class Column:
    integer: bool
    cost: float | None = None
    low: float | None = None  # None until a bound is given
    high: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """An integer column with no bound at all is binary."""
        if self.integer and self.low is None and self.high is None:
            return 0, 1
        return self.low or 0, math.inf if self.high is None else self.high


@dataclass
class Row:
    sense: str  # "L", "G" or "E"
    entries: dict[str, float] = field(default_factory=dict)
    rhs: float = 0
    range: float | None = None

    @property
    def limits(self) -> tuple[float, float]:
        if self.sense == "E":
            other = self.rhs + (self.range or 0)
            return min(self.rhs, other), max(self.rhs, other)
        room = math.inf if self.range is None else abs(self.range)
        if math.isinf(self.rhs):
            return -math.inf, math.inf
        return (self.rhs - room, self.rhs) if self.sense == "L" else (self.rhs, self.rhs + room)


class Mps:
    """The columns and the rows by name, in the file's order, without the objective's row."""

    def __init__(self, path: Path) -> None:
        lines = list(lines_of(path, "*"))
        try:
            self._read(path, lines, _free_fields)
        except ProblemError:
            # Only in the fixed format may a name hold a space, or a field be left blank.
            if not all(map(_fits_fixed_format, lines)):
                raise
            self._read(path, lines, _fixed_fields)

    def _read(self, path: Path, lines: list[Line], fields: Callable[[Line], list[str]]) -> None:
        self.columns: dict[str, Column] = {}
        self.rows: dict[str, Row] = {}
        self.constant, self.maximize = 0.0, False
        self._free: list[str] = []  # the first is the objective
        self._sets: dict[str, str] = {}  # by section, the name of the set that counts
        self._given: set[tuple[str, str]] = set()
        self._marked, line = False, Line(path, 1, "")
        readers = {
            "NAME": None, "OBJSENSE": self._sense, "ROWS": self._row, "COLUMNS": self._column,
            "RHS": self._rhs, "RANGES": self._range, "BOUNDS": self._bound,
        }  # fmt: skip
        section = ""
        for line in lines:
            if not (words := _without_comment(fields(line), self._is_name, section)):
                continue
            first, *rest = words
            if first.upper() == "ENDATA":
                return
            named = first.upper() in ("NAME", "OBJSENSE") and section in ("", "NAME", "OBJSENSE")
            if named or (first.upper() in readers and not rest):
                section, words = first.upper(), rest
            elif not rest and section != "OBJSENSE":
                raise line.error(f"{first!r:.40} is not a section of a linear MPS file")
            elif not readers.get(section):
                raise line.error("data comes before the ROWS section")
            if words and (reader := readers[section]):
                reader(line, words)
        raise line.error("the file ends with no ENDATA, so it may have been cut short")

    def _is_name(self, word: str) -> bool:
        return word in self.rows or word in self._free or word in self.columns

    def _counts(self, section: str, name: list[str]) -> bool:
        """A file may hold several sets of values, of which the first is the problem's."""
        return not name or self._sets.setdefault(section, name[0]) == name[0]

    def _values(self, section: str, line: Line, words: list[str]) -> Iterator[tuple[str, str]]:
        named = len(words) % 2
        for name, value in self._pairs(line, words[named:]):
            if self._counts(section, words[:named]):
                if (section, name) in self._given:
                    raise line.error(f"the row {name!r:.40} has two values under {section}")
                self._given.add((section, name))
                yield name, value

    def _sense(self, line: Line, words: list[str]) -> None:
        if words[0].upper() not in ("MIN", "MINIMIZE", "MAX", "MAXIMIZE"):
            raise line.error(f"the objective's sense must be MIN or MAX; got {words[0]!r:.40}")
        self.maximize = words[0].upper().startswith("MAX")

    def _row(self, line: Line, words: list[str]) -> None:
        sense, name = words[0].upper(), words[-1]
        if len(words) != 2 or sense not in ("N", "L", "G", "E"):
            raise line.error(
                "a row is N, L, G or E, and then a name; that may hold a space only in a file "
                "with fixed columns"
            )
        if name in self.rows or name in self._free:
            raise line.error(f"the row {name!r:.40} is listed twice")
        if sense == "N":
            self._free.append(name)
        else:
            self.rows[name] = Row(sense)

    def _pairs(self, line: Line, words: list[str]) -> Iterator[tuple[str, str]]:
        if len(words) not in (2, 4):
            raise line.error("one or two pairs of a row and a number must follow the name")
        for name, value in zip(words[::2], words[1::2], strict=True):
            if name not in self.rows and name not in self._free:
                raise line.error(f"there is no row {name!r:.40}")
            yield name, value

    def _column(self, line: Line, words: list[str]) -> None:
        if words[1].strip("'\"").upper() == "MARKER":
            self._marked = "INTORG" in words[-1].upper()
            return
        column = self.columns.setdefault(words[0], Column(self._marked))
        for name, value in self._pairs(line, words[1:]):
            if name in self.rows:
                if words[0] in self.rows[name].entries:
                    raise line.error(f"{words[0]!r:.40} has two coefficients in {name!r:.40}")
                self.rows[name].entries[words[0]] = line.finite(value)
            elif name == self._free[0]:
                if column.cost is not None:
                    raise line.error(f"{words[0]!r:.40} has two coefficients in {name!r:.40}")
                column.cost = line.finite(value)

    def _rhs(self, line: Line, words: list[str]) -> None:
        for name, value in self._values("RHS", line, words):
            if name in self.rows:
                row = self.rows[name]
                row.rhs = line.value(value)
                if row.rhs in {"L": [-math.inf], "G": [math.inf]}.get(
                    row.sense, [-math.inf, math.inf]
                ):
                    raise line.error(f"no point can meet the row {name!r:.40}")
            elif name == self._free[0]:
                self.constant = -line.finite(value)

    def _range(self, line: Line, words: list[str]) -> None:
        for name, value in self._values("RANGES", line, words):
            if name in self.rows:
                self.rows[name].range = line.value(value)

    def _bound(self, line: Line, words: list[str]) -> None:
        kind, valued = words[0].upper(), words[0].upper() in VALUED_BOUNDS
        if not valued and kind not in PLAIN_BOUNDS:
            raise line.error(f"{words[0]!r:.40} is not a kind of bound that we read")
        # The name of the set of bounds may be missing, and a plain bound may have an idle number.
        name = words[-2] if valued else words[min(2, len(words) - 1)]
        name = (
            words[1]
            if not valued
            and name not in self.columns
            and len(words) == 3
            and words[1] in self.columns
            else name
        )
        if name not in self.columns:
            raise line.error(
                f"there is no column {name!r:.40}" + ", or the bound has no value" * valued
            )
        is_named = len(words) > 2 + valued and name == words[2]
        if not self._counts("BOUNDS", words[1 : 1 + is_named]):
            return
        column, value = self.columns[name], line.value(words[-1]) if valued else 0
        if kind == "UP" and value < 0 and column.low is None:
            column.low = -math.inf
        lows = {"LO": value, "LI": value, "FX": value, "MI": -math.inf, "FR": -math.inf, "BV": 0}
        highs = {"UP": value, "UI": value, "FX": value, "PL": math.inf, "FR": math.inf, "BV": 1}
        column.low, column.high = lows.get(kind, column.low), highs.get(kind, column.high)
        column.integer |= kind in ("UI", "LI", "BV")
        if column.low is not None and column.high is not None and column.low > column.high:
            raise line.error(f"the lower bound of {name!r:.40} is above its upper bound")
