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

    from .tensorboard import TensorBoardWriter

Callback = Callable[[Record], Any]


class Observers:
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
        self.writer: TensorBoardWriter | None = None
        if logdir is not None:
            from .tensorboard import claim_folder

            resumed = checkpoint.contents.log_folder
            folder = claim_folder(logdir, plan.request.problem.name, resumed, checkpoint.owner)
            checkpoint.contents.log_folder = folder.name
            self.writer = self._writer(folder)
        shown = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
        self.bar = _progress_bar() if shown else None

    def _writer(self, folder: Path) -> "TensorBoardWriter":
        from .tensorboard import TensorBoardWriter

        return TensorBoardWriter(folder, self.plan.problem(), self.plan.recipe.labels)

    def observer(self, batch: int) -> "BatchObserver":
        """With several batches, each has live curves of its own; the joint ones come at the end."""
        name, writer = self.name, self.writer
        if len(self.batches) > 1:
            name = f"{name} {batch + 1}/{len(self.batches)}"
            writer = writer and self._writer(writer.folder / f"batch{batch + 1}")
        return BatchObserver(self, name, writer)

    def finish(self, result: Result) -> None:
        if self.writer:
            self.writer.add(as_block(result.history))
            self.writer.close(result)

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
class BatchObserver:
    observers: Observers
    name: str
    writer: "TensorBoardWriter | None"
    task: Any = None

    def on_step(self, label: str, done: int, total: int, view: Callable[[], Record]) -> None:
        observers = self.observers
        if observers.bar:
            if self.task is None:
                self.task = observers.bar.add_task("")
            observers.bar.update(
                self.task, description=f"{self.name}: {label}", completed=done, total=total
            )
        if observers.callback is not None and observers.callback(view()):
            observers.clock.interrupt()

    def on_block(self, block: Block) -> None:
        if self.writer:
            self.writer.add(block)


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
