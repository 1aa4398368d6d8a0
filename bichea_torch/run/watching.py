"""All who follow a run: the callback, the progress bar and TensorBoard."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

from ..results.history import Block, as_block
from ..results.record import Record
from ..results.result import Result
from .budget import Clock
from .checkpoint import Checkpoint
from .plan import Plan

if TYPE_CHECKING:
    from rich.progress import Progress

    from .tensorboard import Board

Callback = Callable[[Record], Any]


class Audience:
    def __init__(
        self,
        plan: Plan,
        checkpoint: Checkpoint,
        clock: Clock,
        logdir: Path | None,
        callback: Callback | None,
        progress: bool | None,
    ) -> None:
        self.plan, self.clock, self.callback = plan, clock, callback
        self.batches = checkpoint.contents.batches
        self.name = plan.request.problem.name or "Problem"
        self.board: Board | None = None
        if logdir is not None:
            from .tensorboard import claim_folder

            folder = claim_folder(logdir, plan.request.problem.name, checkpoint.contents.log_folder)
            checkpoint.contents.log_folder = folder.name
            self.board = self._board(folder)
        shown = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
        self.bar = _progress_bar() if shown else None

    def _board(self, folder: Path) -> "Board":
        from .tensorboard import Board

        return Board(folder, self.plan.problem().known_F, self.plan.labels())

    def watcher(self, batch: int) -> "BatchWatcher":
        """With several batches, each has live curves of its own; the joint ones come at the end."""
        name, board = self.name, self.board
        if len(self.batches) > 1:
            name = f"{name} {batch + 1}/{len(self.batches)}"
            board = board and self._board(board.folder / f"batch{batch + 1}")
        return BatchWatcher(self, name, board)

    def finish(self, result: Result) -> None:
        if self.board:
            self.board.add(as_block(result.history))
            self.board.close(result)

    def __enter__(self) -> Self:
        if self.bar:
            self.bar.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self.bar:
            self.bar.stop()


@dataclass
class BatchWatcher:
    audience: Audience
    name: str
    board: "Board | None"
    task: Any = None

    def on_step(self, label: str, done: int, total: int, view: Callable[[], Record]) -> None:
        audience = self.audience
        if audience.bar:
            if self.task is None:
                self.task = audience.bar.add_task("")
            audience.bar.update(
                self.task, description=f"{self.name}: {label}", completed=done, total=total
            )
        if audience.callback is not None and audience.callback(view()):
            audience.clock.interrupt()

    def on_block(self, block: Block) -> None:
        if self.board:
            self.board.add(block)


def _progress_bar() -> "Progress":
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        transient=console.is_terminal,
        redirect_stdout=False,
    )
