"""Finding a problem by its name or its file."""

import os
import re
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from ..core.errors import ProblemError, suggestion
from ..problem.definition import Problem
from .catalog import MAX_VARIABLES, NAMES, SCALABLE

BUILT_IN = re.compile(r"([A-Z]{2,3})0?([0-9]{1,2}D?)(?:-([0-9]{1,30})\+([0-9]{1,30}))?")
FILE = re.compile(r"(.*\.py)(?::([^/\\]*))?", re.IGNORECASE | re.DOTALL)


def get_problem(spec: str | os.PathLike[str]) -> Problem:
    """A built-in problem ("TP1", "SMD1-100+100"), or one from a file.

    That is Python, as "my.py" or "my.py:name"; or an MPS file with an AUX file beside it.

    Example:
        >>> len(bt.get_problem("SMD1-10+20").follower.bounds)
        20
    """
    if not isinstance(spec, str | os.PathLike):
        raise ProblemError(f"A problem is named by a string or a path; got {spec!r}.")
    text = os.fspath(spec)
    if text.lower().endswith((".mps", ".mps.gz", ".aux")):
        from .instances import read_instance

        return read_instance(Path(text).expanduser())
    if match := FILE.fullmatch(text):
        return _from_file(Path(match[1]).expanduser(), match[2])
    match = BUILT_IN.fullmatch(text.strip().upper())
    if not match or match[1] + match[2] not in NAMES:
        raise ProblemError(
            f"There is no problem {text!r}.{suggestion(text.split('-')[0], NAMES)} Name a built-in "
            "one (see `bichea list`; a size is written SMD1-5+5), or a .py or .mps file."
        )
    size = (int(match[3]), int(match[4])) if match[3] else None
    return _built_in(match[1], match[2], size)


def table_in(spec: str, name: str) -> object:
    """What a problem file defines under a name."""
    match = FILE.fullmatch(spec)
    path = Path(match[1]).expanduser().resolve() if match else None
    defined = _execute(path.read_bytes(), path) if path else {}
    if name not in defined:
        raise ProblemError(f"{spec} defines no table called {name!r}.{suggestion(name, defined)}")
    return defined[name]


def _built_in(suite: str, number: str, size: tuple[int, int] | None) -> Problem:
    from . import deb_sinha, smd, tp

    name = f"{suite}{number}"
    if size and name not in SCALABLE:
        raise ProblemError(f"{name} has a fixed size; `bichea list` shows those that scale.")
    if size and max(size) > MAX_VARIABLES:
        raise ProblemError(
            f"{name} at {size[0]:,}+{size[1]:,} is too large: the limit is "
            f"{MAX_VARIABLES:,} variables at each level."
        )
    build = deb_sinha.PROBLEMS.get(name) or (tp if suite == "TP" else smd).PROBLEMS[int(number)]
    problem = build(*size or ())
    return replace(problem, name=f"{name}-{size[0]}+{size[1]}" if size else name)


def _from_file(path: Path, name: str | None) -> Problem:
    try:
        source = path.read_bytes()  # as bytes, so that Python itself reads a BOM or an encoding
    except OSError as error:
        raise ProblemError(f"Cannot read the problem file {path}: {error.strerror}.") from None
    defined = _execute(source, path.resolve())
    problem = defined.get(name or "problem")
    if not isinstance(problem, Problem):
        problems = [key for key, value in defined.items() if isinstance(value, Problem)]
        names = problems or [key for key in defined if not key.startswith("_")]
        raise ProblemError(
            f"{path} defines no Problem called {name or 'problem'!r}. It defines: "
            f"{', '.join(names) or 'nothing'}. "
            + (
                f"Choose one as {path}:{problems[0]}."
                if problems
                else "Add `problem = Problem(…)`."
            )
        )
    return problem if problem.name else replace(problem, name=name or path.stem)


def _execute(source: bytes, path: Path) -> dict[str, object]:
    """Run a file as a module that may import its siblings, and leave no trace of it or them.

    Two folders can thus each have a `helpers.py`, and a cluster gets their functions by value.
    """
    module = ModuleType("_bichea_problem_file")
    module.__file__ = str(path)
    before = set(sys.modules)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), module.__dict__)
    finally:
        sys.path.remove(str(path.parent))
        sys.modules.pop(module.__name__, None)
        for key in set(sys.modules) - before:
            file = getattr(sys.modules[key], "__dict__", {}).get("__file__") or ""
            top = path.parent / key.partition(".")[0]
            beside = Path(file) == top.with_suffix(".py") or top in Path(file).parents
            if beside and top.name != __name__.partition(".")[0]:
                del sys.modules[key]
    return module.__dict__
