"""A run's progress on disk: a zip file of JSON and plain arrays, so loading runs no code."""

import io
import time
import warnings
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ProblemError
from ..files import check_writable, write_atomically
from ..results import encoding, result
from ..results.history import Block
from ..results.result import Result
from ..settings import Bichea
from .plan import Plan

FORMAT, VERSION = "bichea_torch.checkpoint", 1
PERIOD = 1.0  # the least seconds between saves
SAVING_SHARE = 0.05  # the most of a run's time that saving may take
# Settings that a resumed run may change.
FREE_SETTINGS = ("max_evaluations", "timeout", "compile")


@dataclass
class Snapshot:
    """One batch of seeds, between two steps."""

    stage: int
    step: int  # the next to run, within the stage
    tensors: dict[str, Tensor]  # the counts, and the states of the stages so far
    blocks: list[Block]


@dataclass
class Contents:
    batches: list[list[int]] = field(default_factory=list)  # of seeds
    finished: dict[int, str] = field(default_factory=dict)  # results as JSON, by batch
    running: int | None = None  # the batch that `snapshot` belongs to
    snapshot: Snapshot | None = None
    log_folder: str | None = None


class Checkpoint:
    """With no path it keeps nothing, and the run need not know."""

    def __init__(self, path: Path | None, plan: Plan, seeds: list[int]) -> None:
        self.path, self.contents = path, Contents()
        self.next_save, self._warned = 0.0, False
        if path is None:
            return
        self.identity = _identity(plan, seeds)
        check_writable("checkpoint", path, folder=False)
        if path.exists():
            self.contents = self._resume(path, plan.request.max_evaluations)

    def result_of(self, batch: int) -> Result | None:
        text = self.contents.finished.get(batch)
        return None if text is None else result.loads(text)

    def slot(self, batch: int) -> "Slot | None":
        """A batch's place, unless an earlier one that is unfinished holds it."""
        free = self.path is not None and self.contents.running in (None, batch)
        return Slot(self, batch) if free else None

    def keep_result(self, batch: int, finished: Result) -> None:
        if self.path is None:
            return
        self.contents.finished[batch] = result.dumps(finished)
        if self.contents.running == batch:
            self.contents.running = self.contents.snapshot = None
        self.save()

    def save(self) -> None:
        if self.path is None:
            return
        began = time.monotonic()
        try:
            write_atomically(self.path, pack(self.identity, self.contents))
        except OSError as error:
            if not self._warned:
                warnings.warn(
                    f"The checkpoint was not saved ({error}); the run goes on.", stacklevel=2
                )
            self._warned = True
        now = time.monotonic()
        self.next_save = now + max(PERIOD, (now - began) / SAVING_SHARE)

    def _resume(self, path: Path, cap: int | None) -> Contents:
        untouched = "It was left as it is: give another path, or delete it to start afresh."
        try:
            identity, contents = unpack(path.read_bytes())
            difference = _difference(identity, self.identity)
            spent = _spent(contents)
        except (*encoding.DAMAGE, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ProblemError(
                f"The checkpoint {path} is damaged or unreadable: {str(error).rstrip('.')}. "
                + untouched
            ) from None
        if difference:
            raise ProblemError(
                f"The checkpoint {path} is from a run with {difference}. {untouched}"
            )
        if cap is not None and spent + 2 > cap:
            raise ProblemError(
                f"The checkpoint {path} has already spent {spent:,} evaluations, which is too "
                f"many for max_evaluations={cap:,}. {untouched}"
            )
        return contents


@dataclass(frozen=True)
class Slot:
    """Where the running batch keeps its snapshot."""

    store: Checkpoint
    batch: int

    @property
    def snapshot(self) -> Snapshot | None:
        return self.store.contents.snapshot

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.store.next_save

    def keep(self, snapshot: Snapshot) -> None:
        self.store.contents.running, self.store.contents.snapshot = self.batch, snapshot
        self.store.save()


def _spent(contents: Contents) -> int:
    spent = [int(contents.snapshot.tensors["counts"].sum(0).max())] if contents.snapshot else []
    for finished in map(result.loads, contents.finished.values()):
        spent.append(int((finished.leader_evaluations + finished.follower_evaluations).max()) - 2)
    return max(spent, default=0)


def _identity(plan: Plan, seeds: list[int]) -> dict[str, Any]:
    """What a resumed run must share. Functions are known by their values at the checked points."""
    settings = {k: v for k, v in plan.settings().items() if k not in FREE_SETTINGS}
    if isinstance(plan.method, Bichea) and callable(digits := plan.method.digits):
        settings["digits"] = [int(digits(at + 1)) for at in range(plan.method.generations)]
    problem = {}
    for role, player in (("leader", plan.model.leader), ("follower", plan.model.follower)):
        limits = torch.from_numpy(np.stack(player.box.bounds).astype(np.float64))
        problem[f"{role}'s bounds"] = limits
        problem[f"{role}'s functions"] = player.trial_values.cpu()
        problem[f"{role}'s senses"] = torch.tensor(
            [player.sign, *player.kinds], dtype=torch.float64
        )
    return {"settings": {"method": plan.name, "seeds": seeds, **settings}, "problem": problem}


def _difference(stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    for name, value in stored["settings"].items():
        if (now := own["settings"].get(name)) != value:
            return f"other settings: {name} was {value!r:.60}, and is {now!r:.60}"
    for name, value in own["problem"].items():
        kept = stored["problem"][name]
        # Another device or another build of torch rounds the same function differently.
        tolerance = 1e3 * torch.finfo(value.dtype).eps * name.endswith("functions")
        size = value.nan_to_num(0, 0, 0).abs().amax(0).clamp_min(torch.finfo(value.dtype).tiny)
        if kept.shape != value.shape or not torch.allclose(
            kept / size, value / size, 0, tolerance, True
        ):
            return f"another problem: the {name} differ"
    return None


def pack(identity: dict[str, Any], contents: Contents) -> bytes:
    snapshot = contents.snapshot
    header = {
        "identity": identity,
        "batches": contents.batches,
        "running": contents.running,
        "log_folder": contents.log_folder,
        "position": snapshot and [snapshot.stage, snapshot.step],
        "blocks": snapshot and [[block.steps, block.labels] for block in snapshot.blocks],
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("header.json", encoding.dumps(FORMAT, VERSION, header))
        for batch, text in contents.finished.items():
            archive.writestr(f"results/{batch}", text)
        if snapshot:
            folders = {f"blocks/{at}": block.curves for at, block in enumerate(snapshot.blocks)}
            for folder, tensors in {"state": snapshot.tensors, **folders}.items():
                for name, tensor in tensors.items():
                    with archive.open(f"{folder}/{name}", "w", force_zip64=True) as file:
                        np.save(file, tensor.cpu().numpy(), allow_pickle=False)
    packed = buffer.getvalue()
    # A zip file's own sums leave its index unguarded.
    return packed + b"%08x" % zlib.crc32(packed)


def unpack(data: bytes) -> tuple[dict[str, Any], Contents]:
    if data[-8:] != b"%08x" % zlib.crc32(data[:-8]):
        raise ValueError("its checksum is wrong")
    archive = zipfile.ZipFile(io.BytesIO(data[:-8]))
    header = encoding.loads(FORMAT, VERSION, archive.read("header.json").decode())

    def folder(prefix: str) -> dict[str, bytes]:
        names = (name for name in archive.namelist() if name.startswith(f"{prefix}/"))
        return {name.removeprefix(f"{prefix}/"): archive.read(name) for name in names}

    def tensors(prefix: str) -> dict[str, Tensor]:
        return {
            name: torch.from_numpy(np.load(io.BytesIO(content), allow_pickle=False))
            for name, content in folder(prefix).items()
        }

    snapshot = None
    if header["position"]:
        blocks = [
            Block(steps, labels, tensors(f"blocks/{at}"))
            for at, (steps, labels) in enumerate(header["blocks"])
        ]
        snapshot = Snapshot(header["position"][0], header["position"][1], tensors("state"), blocks)
    finished = {int(batch): text.decode() for batch, text in folder("results").items()}
    contents = Contents(
        header["batches"], finished, header["running"], snapshot, header["log_folder"]
    )
    return header["identity"], contents
