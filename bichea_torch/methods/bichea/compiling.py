"""A generation as one compiled graph, which falls back to the eager one."""

import types
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ...operators.members import Members
from .generation import Generation, Moment

Step = Callable[[Members, Tensor, Moment], tuple[Members, Tensor]]


class CompiledGeneration:
    def __init__(self, fixed_shapes: Generation, eager: Generation) -> None:
        def whole(members: Members, words: Tensor, moment: Moment) -> tuple[Members, Tensor]:
            return fixed_shapes(members, words, moment)

        # The compiler allows a code object eight variants, so each run brings its own.
        own = types.FunctionType(whole.__code__.replace(), globals(), closure=whole.__closure__)
        self.on_cuda = eager.model.device.type == "cuda"
        self.eager = eager
        self.whole: Step | None = own
        self.graph: Step | None = None

    def __call__(self, members: Members, words: Tensor, moment: Moment) -> tuple[Members, Tensor]:
        if self.whole is not None:
            try:
                mode = "reduce-overhead" if self.on_cuda else None
                self.graph = self.graph or torch.compile(
                    self.whole, fullgraph=True, dynamic=False, mode=mode
                )
                return self._replay(self.graph, members, words, moment)
            except Exception as error:  # an error of the user's own comes again, eagerly
                self.whole = None
                reason = (str(error).strip() or type(error).__name__).splitlines()[0]
                warnings.warn(f"Could not compile ({reason}); running eagerly.", stacklevel=2)
        return self.eager(members, words, moment)

    def _replay(
        self, graph: Step, members: Members, words: Tensor, moment: Moment
    ) -> tuple[Members, Tensor]:
        flags = (torch.full((), flag, device=words.device) for flag in moment[2:])  # type: ignore[arg-type]
        if self.on_cuda:
            torch.compiler.cudagraph_mark_step_begin()
        members, cost = graph(members.map(_plain), _plain(words), Moment(*moment[:2], *flags))
        # The next replay of a CUDA graph overwrites its outputs.
        return members.map(_plain), cost.clone()


def _plain(tensor: Tensor) -> Tensor:
    """A copy with standard strides: others would be compiled for anew."""
    return tensor.clone(memory_format=torch.contiguous_format)
