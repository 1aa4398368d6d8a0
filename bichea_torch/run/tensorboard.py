"""Curves for TensorBoard: a run for each sector or stage, so that each has its colour."""

import io
import itertools
import math
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto
from torch import Tensor

from ..core.files import file_name
from ..results.bands import QUANTILES, quartiles, with_errors
from ..results.data import FRONT_CURVES
from ..results.history import Block
from ..results.record import Record
from ..results.result import Result
from ..results.sweep import Sweep

EVENTS = "events.out.tfevents"
START = SessionLog(status=SessionLog.START)
CHARTS = {
    "Answer": ("best_F", "bound", "best_error"),
    "Objectives": ("F", "f", "error"),
    "Search": ("violation", "feasible_share", "diversity", "follower_gap"),
    "Front": FRONT_CURVES,
}


def claim_folder(logdir: Path, name: str | None, resumed: str | None, owner: str | None) -> Path:
    """A new folder for a run; for a resumed run, its own.

    The `owner` tells a run with a checkpoint from others that have used the same name.
    """
    if resumed and resumed == Path(resumed).name and (logdir / resumed / f".{owner}").exists():
        return logdir / resumed
    stem = file_name(name or "problem")
    folders = (
        logdir / (f"{stem}-run{count}" if count > 1 else stem) for count in itertools.count(1)
    )
    folder = next(folder for folder in folders if _created(folder))
    if owner:
        (folder / f".{owner}").touch()
    return folder


def _created(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True)
    except FileExistsError:
        return False
    return True


class TensorBoardWriter:
    """Writes quartiles over the seeds. A failure to write costs the logs, never the run."""

    def __init__(self, folder: Path, problem: Record, labels: list[str]) -> None:
        self.folder, self.problem, self.labels = folder, problem, labels
        self.last_step, self.failed = 0, False
        self.absent = ["error", "best_error"] * (problem.known_F is None)
        self.absent += ["bound"] * ("exact" not in labels)
        self.absent += FRONT_CURVES * ("front" not in labels)
        self.file = f"{EVENTS}.{time.time_ns()}.bichea"

    def add(self, block: Block) -> None:
        """Steps that were added before are skipped: a batch may be run a second time."""
        curves = with_errors(block.curves, self.problem)
        names = [name for names in CHARTS.values() for name in names if name in curves]
        stacked = torch.stack([curves[name].double() for name in names], 2)
        rows = quartiles(stacked).permute(1, 2, 0).flatten(1).tolist()
        tags = [f"{name}/{quantile}" for name in names for quantile in QUANTILES]
        fresh = (
            s for s in zip(block.labels, block.steps, rows, strict=True) if s[1] > self.last_step
        )
        for label, steps in itertools.groupby(fresh, lambda entry: entry[0]):
            if label not in self.labels:  # an instance of a sweep may have another recipe
                self.labels = [*self.labels, label]
            # Numbered, as O_F and O_f differ only in case.
            run = f"{self.labels.index(label) + 1}_{file_name(label)}"
            self._write(
                run, [(step, _scalars(zip(tags, row, strict=True))) for _, step, row in steps], True
            )
        pictures = zip(
            block.steps, block.curves.get("shown_front", torch.zeros(0, 0)).unbind(1), strict=False
        )
        if shown := [
            (step, _picture(points, step)) for step, points in pictures if step > self.last_step
        ]:
            self._write(f"1_{block.labels[0]}", shown, True)
        self.last_step = max([self.last_step, *block.steps])

    def close(self, result: Result) -> None:
        """Add the settings as hparams, with the final figures as their metrics."""
        plain = (bool, int, float, str)
        settings = {
            k: v if isinstance(v, plain) else f"{v!s:.200}" for k, v in result.settings.items()
        }
        settings |= {
            "method": result.method,
            "problem": result.problem.name or "",
            "seeds": len(result.seeds),
        }
        final = {
            **(
                {
                    "final/best_F": float(result.best.F),
                    "final/median_F": float(result.F.nanmedian()),
                }
                if result.hypervolume is None
                else {"final/hypervolume": float(result.hypervolume.median())}
            ),
            "final/success_rate": float(result.success.double().mean()),
            "final/follower_gap": float(result.best.follower_gap),
        }
        hparams = hparams_pb(settings, trial_id=self.folder.name)
        self._write("", [(0, hparams), (self.last_step, _scalars(final.items()))], False)

    def close_sweep(self, sweep: Sweep) -> None:
        """Add each instance's answer, with its row as the step."""
        frame = sweep.to_frame()[["F", "success", "follower_gap"]].astype(float)
        tags = [f"instances/{name}" for name in frame]
        rows = enumerate(frame.to_numpy().tolist())
        self._write(
            "", [(index, _scalars(zip(tags, row, strict=True))) for index, row in rows], False
        )

    def _write(self, run: str, summaries: list[tuple[int, Summary]], with_layout: bool) -> None:
        if self.failed:
            return
        path, now = self.folder / run / self.file, time.time()
        events = [Event(wall_time=now, step=step, summary=summary) for step, summary in summaries]
        try:
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                is_again = any(path.parent.glob(f"{EVENTS}.*"))
                layout = [Event(wall_time=now, summary=_layout(self.absent))]
                events = [
                    Event(wall_time=now, file_version="brain.Event:2"),
                    # A viewer drops an earlier call's steps at this, but hangs on a deleted file.
                    *[Event(wall_time=now, step=events[0].step, session_log=START)] * is_again,
                    *layout * with_layout,
                    *events,
                ]
            with path.open("ab") as file:
                writer = RecordWriter(file)
                for event in events:
                    writer.write(event.SerializeToString())
        except OSError as error:
            self.failed = True
            warnings.warn(
                f"TensorBoard logging has stopped ({error}); the run goes on.", stacklevel=2
            )


def _picture(points: Tensor, step: int) -> Summary:
    """Of the seeds' fronts [S, N, k]."""
    from matplotlib.figure import Figure

    from ..results.figures import scatters

    layers = {"all seeds": points.flatten(0, 1), "first seed": points[0]}
    scatters(Figure(), layers, f"Step {step}").savefig(buffer := io.BytesIO(), format="png", dpi=80)
    summary = Summary()
    summary.value.add(tag="front", image=Summary.Image(encoded_image_string=buffer.getvalue()))
    return summary


def _scalars(values: Iterable[tuple[str, float]]) -> Summary:
    summary = Summary()
    for tag, value in values:
        if math.isfinite(value):
            summary.value.add(tag=tag, simple_value=value)
    return summary


def _layout(absent: list[str]) -> Summary:
    """For the Custom Scalars tab: each median inside its quartile band."""
    layout = layout_pb2.Layout()
    for title, names in CHARTS.items():
        if set(names) <= set(absent):
            continue
        category = layout.category.add(title=title)
        for name in (name for name in names if name not in absent):
            if name != "bound":  # which shares the chart of the value that it closes on
                series = category.chart.add(title=name).margin.series
            series.add(value=f"{name}/median", lower=f"{name}/q25", upper=f"{name}/q75")
    summary = Summary()
    summary.value.add(
        tag=metadata.CONFIG_SUMMARY_TAG,
        metadata=metadata.create_summary_metadata(),
        tensor=make_tensor_proto(layout.SerializeToString()),
    )
    return summary
