"""Choosing the device, and fitting the seeds into its memory."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import torch

from ..core.errors import ProblemError
from ..problem.building import build_model
from ..problem.definition import Problem
from ..problem.model import Model

MEMORY_SHARE = 0.5  # of what is free; the rest is for the user's functions


@contextmanager
def plain_torch() -> Iterator[None]:
    """Sets aside the caller's inference mode, autocast and default device."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.empty(0).device.type != "cpu":  # even this context slows every operation
            stack.enter_context(torch.device("cpu"))
        yield


def place(
    problem: Problem, device: str | torch.device, dtype: torch.dtype, frugal: bool = False
) -> Model:
    """The checked problem on the device; "auto" prefers CUDA where the functions work there."""
    if device != "auto":
        return build_model(problem, _named(device), dtype, frugal)
    cpu = torch.device("cpu")
    if not torch.cuda.is_available() or not problem.vectorized:
        return build_model(problem, cpu, dtype, frugal)
    try:
        return build_model(problem, torch.device("cuda"), dtype, frugal)
    except Exception as error:  # a mistake that is not the device's comes again below
        reason = (str(error.__cause__ or error) or type(error).__name__).splitlines()[0]
    model = build_model(problem, cpu, dtype, frugal)
    warnings.warn(
        f"The problem's functions fail on CUDA ({reason}), so the CPU is used. To use the GPU, "
        "write them in torch and move their data with .to(x.device); or pass device='cpu'.",
        stacklevel=6,
    )
    return model


def _named(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ProblemError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N'; got {name!r}.")
    found = torch.cuda.device_count()
    if device.type == "cuda" and (device.index or 0) >= found:
        raise ProblemError(
            f"device {str(name)!r} is not available: torch {torch.__version__} sees {found} CUDA "
            "devices. Use device='auto' or 'cpu', or install a CUDA build of torch."
        )
    return device


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # a container may allow less than its host has
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def seeds_that_fit(
    bytes_per_seed: int, kept_per_seed: int, seeds: int, device: torch.device
) -> int:
    """How many seeds can run together. `kept_per_seed` bytes of each stay, as its result."""
    for needed, what, place in (
        (bytes_per_seed, "One seed needs", device),
        (kept_per_seed * seeds, f"The results of {seeds:,} seeds need", torch.device("cpu")),
    ):
        limit = MEMORY_SHARE * free_memory(place)
        if needed > limit:
            raise ProblemError(
                f"{what} about {needed / 1e9:,.1f} GB of memory, but the limit on {place} is "
                f"{limit / 1e9:,.1f} GB. Use fewer seeds, smaller settings or, for a large "
                "differentiable problem, method='gradient'."
            )
    return max(1, int(MEMORY_SHARE * free_memory(device) // bytes_per_seed))
