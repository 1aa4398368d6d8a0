"""A generation as one compiled graph, which falls back to the eager one."""

import types
import warnings
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ...core.rows import Rows
from ...problem.task import Task
from .settings import Bichea

Outputs = TypeVar("Outputs")

OPTIONS = {
    # By default a value with more than a few inputs is stored, and so every point of a walk.
    "realize_reads_threshold": 8,
    "realize_acc_reads_threshold": 64,
    # The eager step has the same indices, and checks them.
    "assert_indirect_indexing": False,
    "size_asserts": False,
}
# Over contiguous values the loops over steps and walks merge into one, which then cannot fuse
# with those that read the parents. Padding to an odd width keeps them apart.
CPU_OPTIONS = {"disable_padding_cpu": False, "padding_alignment_bytes": 37 * 64}
CUDA_OPTIONS = {"triton.cudagraphs": True}


def _may_change(guard: Any) -> bool:
    """Each call checks tensors and what the user's functions read, but not our code or torch's."""
    of_library = any(f"__import_{name}_dot_" in guard.name for name in ("bichea_torch", "torch"))
    of_search = guard.name.startswith("fixed_shapes") and "].function" not in guard.name
    return guard.guard_type == "TENSOR_MATCH" or not (of_library or of_search)


def form_of(task: Task, settings: Bichea) -> Hashable:
    """All that a compiled generation takes for granted, apart from what its guards check."""
    model = task.model
    levels = model.leader, model.follower
    shapes = [
        (level.sign, level.box.size, level.box.has_integers, *level.kinds) for level in levels
    ]
    functions = [
        (
            getattr(function.function, "__code__", None),
            function.label,
            function.mutates,
            function.constants is None,
        )
        for level in levels
        for function in level.functions
    ]
    return repr(settings), len(task.seed_index), model.device, model.precision, *shapes, *functions


@lru_cache(maxsize=16)
def _copy_for(form: Hashable, code: types.CodeType) -> types.CodeType:
    """The compiler keeps its graphs on a code object, so runs of one form share a copy."""
    return code.replace()


class Compiled(Generic[Outputs]):
    """Calls `fixed_shapes` as a graph, or else `eager`. Flags and numbers become tensors."""

    def __init__(
        self,
        fixed_shapes: Callable[..., Outputs],
        form: Hashable,  # equal for runs that may share a graph
        eager: Callable[..., Outputs],
        device: torch.device,
        on_replay: Callable[..., None],  # gets the arguments of each call that the graph serves
    ) -> None:
        def whole(*arguments: Any) -> Outputs:
            return fixed_shapes(*arguments)

        self.traced, self.form = whole, form
        self.whole: Callable[..., Outputs] | None = self._shared()
        self.has_run = False
        self.graph: Callable[..., Outputs] | None = None
        self.eager, self.device, self.on_replay = eager, device, on_replay

    def __call__(self, *arguments: Any) -> Outputs:
        if self.whole is not None:
            try:
                outputs = self._replay(self.whole, arguments)
                self.on_replay(*arguments)
                self.has_run = True
                return outputs
            except Exception as error:  # an error of the user's own comes again, eagerly
                if self.is_shared and not self.has_run:
                    _copy_for.cache_clear()  # earlier runs may have used up its eight variants
                    self.whole, self.graph = self._shared(), None
                    return self(*arguments)
                self.whole = None
                reason = (str(error).strip() or type(error).__name__).splitlines()[0]
                what = "The compiled step failed" if self.has_run else "Could not compile"
                warnings.warn(f"{what} ({reason}); running eagerly.", stacklevel=2)
        return self.eager(*arguments)

    def _shared(self) -> Callable[..., Outputs]:
        hits = _copy_for.cache_info().hits
        code = _copy_for(self.form, self.traced.__code__)
        self.is_shared = _copy_for.cache_info().hits > hits
        return types.FunctionType(code, globals(), closure=self.traced.__closure__)

    def _replay(self, whole: Callable[..., Outputs], arguments: tuple[Any, ...]) -> Outputs:
        on_cuda = self.device.type == "cuda"
        if self.graph is None:
            options: dict[str, Any] = OPTIONS | (CUDA_OPTIONS if on_cuda else CPU_OPTIONS)
            if hasattr(torch.compiler, "keep_tensor_guards_unsafe"):  # torch 2.8 or newer
                options["guard_filter_fn"] = lambda guards: [*map(_may_change, guards)]
            self.graph = torch.compile(whole, fullgraph=True, dynamic=False, options=options)
        if not on_cuda:
            return self.graph(*self._copied(arguments))
        torch.compiler.cudagraph_mark_step_begin()
        # The next replay of a CUDA graph overwrites its outputs.
        return self._copied(self.graph(*self._copied(arguments)))

    def _copied(self, value: Any) -> Any:
        """As fresh tensors with standard strides: anything else would be compiled for anew."""
        if isinstance(value, Tensor):
            return value.clone(memory_format=torch.contiguous_format)
        if isinstance(value, Rows):
            return value.map(self._copied)
        if isinstance(value, dict):
            return {name: self._copied(part) for name, part in value.items()}
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self._copied, value))
        return torch.full((), value, device=self.device)
