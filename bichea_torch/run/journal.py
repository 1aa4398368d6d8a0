"""Each evaluation of a costly function, on disk as soon as it is made.

A step that a crash cuts short runs again after the resume, but takes its values from here.
"""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TextIO

import torch
from torch import Tensor

from ..core.errors import ProblemError
from ..methods.registry import spec_of
from ..problem.functions import as_columns
from ..problem.level import LevelModel
from ..storage import encoding, migrations, names
from .checkpoint import Checkpoint

Known = dict[tuple[float, ...], list[float]]  # values by level and point


@contextmanager
def journaled(store: Checkpoint, is_local: bool) -> Iterator[None]:
    if store.path is None or not is_local or not spec_of(store.plan.method).small_budget:
        yield
        return
    model, path = store.plan.model, store.path.with_name(store.path.name + names.JOURNAL_SUFFIX)
    known = {} if store.is_new or not path.exists() else read(path)
    levels = [model.leader, model.follower, *(player.alone.follower for player in model.players)]
    with path.open("a" if known else "w", encoding="utf-8") as file:
        _write(
            file,
            "" if known else encoding.dumps(names.JOURNAL, migrations.newest(names.JOURNAL), {}),
        )
        for number, level in enumerate(levels):
            level.through = partial(_evaluate, level, number, known, file, model.vectorized)
        try:
            yield
        finally:
            for level in levels:
                level.through = None
            with suppress(OSError):  # a full disk has been warned of
                file.close()
    if len(store.contents.finished) == len(store.contents.batches):
        path.unlink()


def read(path: Path) -> Known:
    header, *lines = path.read_text(encoding="utf-8", errors="replace").splitlines() or [""]
    if not lines:
        return {}
    try:
        migrations.migrate(names.JOURNAL, *encoding.loads(names.JOURNAL, header))
    except encoding.DAMAGE as error:
        raise ProblemError(f"{path} is not a readable list of evaluations: {error}") from None
    known = {}
    for line in lines:
        with suppress(ValueError, TypeError):  # a crash may have cut a line short
            key, values = json.loads(line)
            known[tuple(key)] = [float(value) for value in values]
    return known


def _evaluate(
    level: LevelModel,
    number: int,
    known: Known,
    file: TextIO,
    vectorized: bool,
    x: Tensor,
    y: Tensor,
    *context: Tensor,
) -> Tensor:
    keys = [(number, *point) for point in torch.cat([x, y, *context], 1).tolist()]
    values = [known.get(key) for key in keys]
    missing = [row for row, found in enumerate(values) if found is None]
    for rows in [missing] * bool(missing) if vectorized else ([row] for row in missing):
        found = as_columns(
            level.blocks(*(part[rows] for part in (x, y, *context))), x[rows]
        ).tolist()
        for row, computed in zip(rows, found, strict=True):
            values[row] = computed
        _write(
            file,
            "\n".join(json.dumps([keys[row], list(map(repr, values[row] or ()))]) for row in rows),
        )
    return x.new_tensor(values)


def _write(file: TextIO, line: str) -> None:
    try:
        print(line, file=file, flush=True)
    except OSError as error:
        warnings.warn(f"An evaluation was not saved ({error}); the run goes on.", stacklevel=2)
