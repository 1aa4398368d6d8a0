"""A generation as a CUDA graph, which needs no compiler: its launches are recorded once."""

import gc
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ...core.rows import Rows
from ...problem.evaluator import Evaluator, Overdue

Outputs = TypeVar("Outputs")
# Takes a step. Returns its outputs, and a function that computes them anew from the same inputs.
Recorder = Callable[[Callable[[], Any], torch.device], tuple[Any, Callable[[], None]]]


def record_on_cuda(step: Callable[[], Any], device: torch.device) -> tuple[Any, Callable[[], None]]:
    with torch.cuda.device(device), ExitStack() as stack:
        side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        side.wait_stream(torch.cuda.current_stream())
        # Libraries set up their workspaces in a first run. An upload or a wait would spoil the
        # capture, and may leave the allocator unusable, so here it raises instead.
        with torch.cuda.stream(side), ExitStack() as watched:
            watched.callback(torch.cuda.set_sync_debug_mode, torch.cuda.get_sync_debug_mode())
            with warnings.catch_warnings(action="ignore"):  # that this mode is a prototype
                torch.cuda.set_sync_debug_mode("error")
            step()
        torch.cuda.current_stream().wait_stream(side)
        if gc.isenabled():  # if it destroyed an older graph now, the capture would fail
            stack.callback(gc.enable)
            gc.disable()
        # Leaving the stream here keeps a failed capture from holding on to it.
        stack.enter_context(torch.cuda.stream(side))
        with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            outputs = step()
    return outputs, graph.replay


RECORDERS: dict[str, Recorder] = {"cuda": record_on_cuda}


class _Graph(NamedTuple):
    key: list[Any]
    inputs: list[Tensor]
    outputs: Any
    replay: Callable[[], None]


class Captured(Generic[Outputs]):
    """Calls a step of fixed shapes. Other shapes or flags, as in a new sector, get a new graph."""

    def __init__(
        self, step: Callable[..., Outputs], evaluator: Evaluator, record: Recorder
    ) -> None:
        self.step, self.evaluator, self.record = step, evaluator, record
        self.graph: _Graph | None = None
        self.has_failed = False

    def __call__(self, *arguments: Any) -> Outputs:
        if self.has_failed or self.evaluator.stops():
            return self.step(*arguments)
        leaves = _leaves(arguments)
        key = [leaf.shape if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        if self.graph is None or self.graph.key != key:
            return self._first(arguments, key)
        for buffer, given in zip(self.graph.inputs, _tensors(arguments), strict=True):
            buffer.copy_(given)
        self.graph.replay()
        return _cloned(self.graph.outputs)  # the next replay overwrites them

    def _first(self, arguments: tuple[Any, ...], key: list[Any]) -> Outputs:
        """An eager step, against which the first replay is checked."""
        self.graph, evaluator = None, self.evaluator
        expected, inputs = self.step(*arguments), _cloned(arguments)
        counts = evaluator.counts.clone()
        try:
            outputs, replay = self.record(lambda: self.step(*inputs), evaluator.model.device)
            replay()
            if evaluator.stops():  # a stop in the middle was recorded too
                return expected
            torch.testing.assert_close(_tensors(outputs), _tensors(expected), equal_nan=True)
            self.graph = _Graph(key, _tensors(inputs), outputs, replay)
        except Overdue:
            raise
        except Exception as error:
            self.has_failed = True
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            warnings.warn(f"No CUDA graph is used ({reason}); the run is slower.", stacklevel=2)
        finally:
            evaluator.counts.copy_(counts)
        return expected


def _leaves(value: Any) -> list[Any]:
    parts = (
        [tensor for _, tensor in leaf.named_tensors()] if isinstance(leaf, Rows) else [leaf]
        for leaf in tree_leaves(value)
    )
    return [leaf for part in parts for leaf in part]


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in _leaves(value) if isinstance(leaf, Tensor)]


def _cloned(value: Any) -> Any:
    def clone(leaf: Any) -> Any:
        if isinstance(leaf, Rows):
            return leaf.map(clone)
        return (
            leaf.clone(memory_format=torch.contiguous_format) if isinstance(leaf, Tensor) else leaf
        )

    return tree_map(clone, value)
