"""A function's polynomial degrees, carried through the operations of one call.

That is a proof, where values at sample points would miss a kink in a corner. An operation that
is not known to be polynomial gives an infinite degree in the variables that reach it.
"""

from collections.abc import Callable, Iterable
from math import inf
from threading import get_ident
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def _each(arguments: tuple[int, ...], names: str) -> dict[str, tuple[int, ...]]:
    return dict.fromkeys(names.split(), arguments)


# The arguments in which an operation is linear. Its others, as indices, must not depend on y.
LINEAR = {
    **_each((0,), """alias as_strided cat clone constant_pad_nd cumsum detach diag_embed diagonal
        div expand flip gather index index_select mean neg permute repeat roll select slice split
        split_with_sizes squeeze stack sum t trace transpose tril triu unbind unfold unsqueeze
        view _reshape_alias _unsafe_view _to_copy"""),
    **_each((0, 1), "add sub rsub copy fill slice_scatter select_scatter"),
    **_each((0, 2), "index_put masked_fill"),
    **_each((0, 3), "index_add index_copy scatter scatter_add"),
    **_each((1, 2), "where"),
}  # fmt: skip
# The two factors of a product; any other argument is added to it.
PRODUCTS = {
    **_each((0, 1), "bmm convolution dot mm mul mv"),
    **_each((1, 2), "addcmul addmm addmv addr baddbmm"),
}
CONSTANTS = {
    *(f"{kind}_like" for kind in ("empty", "full", "ones", "zeros")),
    *(f"new_{kind}" for kind in ("empty", "full", "ones", "zeros")),
}
# What may be asked of a tensor without seeing its values. Other answers leave torch's sight.
HARMLESS = {
    "__len__", "__setitem__", "device", "dim", "dtype", "grad_fn", "is_complex", "is_contiguous",
    "is_cpu", "is_cuda", "is_floating_point", "layout", "ndim", "ndimension", "nelement", "numel",
    "requires_grad", "shape", "size", "stride",
}  # fmt: skip


class Degree(NamedTuple):
    """Upper bounds."""

    x: float = 0
    y: float = 0
    total: float = 0
    mixed: float = -1  # in y, among the terms that hold x; -1 if there is none
    # The first operations that were not polynomial in y, and in anything.
    obstacle_in_y: str = ""
    obstacle: str = ""

    def times(self, other: "Degree") -> "Degree":
        mixed = [a.mixed + b.y for a, b in ((self, other), (other, self)) if a.mixed >= 0]
        sums = self.x + other.x, self.y + other.y, self.total + other.total
        return Degree(*sums, max(mixed, default=-1), *highest([self, other])[4:])

    def through(self, operation: str) -> "Degree":
        """After an operation that is not polynomial."""
        if not self.total:
            return self
        x, y = inf if self.x else 0, inf if self.y else 0
        in_y = self.obstacle_in_y or (operation if y else "")
        return Degree(x, y, inf, y if x else -1, in_y, self.obstacle or operation)


def highest(degrees: Iterable[Degree]) -> Degree:
    """The degree of a sum."""
    columns = list(zip(Degree(), *degrees, strict=True))
    return Degree(*map(max, columns[:4]), *(next(filter(None, c), "") for c in columns[4:]))


def degree_of(function: Callable[..., Any], x: Tensor, y: Tensor, *context: Tensor) -> Degree:
    """The context counts as a part of x."""
    degree, exit = _traced(function, x, y, *context)
    return Degree(1, 1, 1).through(exit) if exit else degree


def stays_in_torch(function: Callable[[Tensor, Tensor], Any], x: Tensor, y: Tensor) -> bool:
    return not _traced(function, x, y)[1]


def _traced(
    function: Callable[..., Any], x: Tensor, y: Tensor, *context: Tensor
) -> tuple[Degree, str]:
    threads = {get_ident()}

    class Watched(Tensor):
        """A mode sees the operations of its own thread only, but a subclass sees them all."""

        @classmethod
        def __torch_function__(cls, *arguments: Any, **options: Any) -> Any:
            threads.add(get_ident())
            return super().__torch_function__(*arguments, **options)

    x, y = x.clone().as_subclass(Watched), y.clone().as_subclass(Watched)
    trace = _DegreeTrace(x, y, *context)
    with torch.no_grad(), _Exits(trace), trace:
        values = function(x, y, *context)
    return trace.of(values), "another thread" if len(threads) > 1 else trace.exit


class _DegreeTrace(TorchDispatchMode):
    """Degrees belong to a tensor's storage, so that a write through one view reaches them all."""

    def __init__(self, x: Tensor, y: Tensor, *context: Tensor) -> None:
        super().__init__()
        self.dtype, self.exit = x.dtype, ""
        self.degrees: dict[int, tuple[Degree, Tensor]] = {}  # the tensor keeps its address taken
        for given in (x, *context):
            self._raise(given, Degree(1, 0, 1, 0))
        self._raise(y, Degree(0, 1, 1))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # importing the compiler would take seconds

    def of(self, values: Any) -> Degree:
        with torch._C.DisableTorchFunction():
            places = [address(leaf) for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]
        return highest(self.degrees[place][0] for place in places if place in self.degrees)

    def _raise(self, tensor: Tensor, degree: Degree) -> None:
        with torch._C.DisableTorchFunction():
            if place := address(tensor):
                self.degrees[place] = highest([self.of(tensor), degree]), tensor
                if not tensor.untyped_storage().resizable():  # NumPy shares this memory
                    self.exit = self.exit or "numpy"
            elif tensor.numel():
                self.exit = "a sparse tensor"

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        returned = operation(*args, **(kwargs or {}))
        name, given = operation.overloadpacket.__name__.removesuffix("_"), self.of((args, kwargs))
        if not given.total or name in CONSTANTS:
            return returned
        degree = self._degree(name, args, {k: v for k, v in (kwargs or {}).items() if k != "out"})
        # A mask's values decide the shape of what it selects, and shapes are not followed.
        masks = name == "index" and any(
            self.of(axis).total and axis.dtype != torch.int64
            for axis in args[1]
            if axis is not None
        )
        if masks or (name != "index" and torch.Tag.dynamic_output_shape in operation.tags):
            self.exit = name
        for result in tree_leaves(returned):
            if isinstance(result, Tensor):
                self._raise(result, degree if result.dtype == self.dtype else degree.through(name))
            else:
                self.exit = self.exit or "item"
        return returned

    def _degree(self, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Degree:
        degrees, given = [self.of(argument) for argument in args], self.of((args, options))
        if self.of(options).total or options.get("rounding_mode") or "reduce" in options:
            return given.through(name)
        if name in PRODUCTS:
            one, other = PRODUCTS[name]
            return highest([given, degrees[one].times(degrees[other])])
        if name == "pow" and isinstance(args[1], int | float) and args[1] in (1, 2):
            return given.times(given) if args[1] == 2 else given
        others = highest(
            degree for index, degree in enumerate(degrees) if index not in LINEAR.get(name, ())
        )
        if name not in LINEAR or others.y:
            return given.through(name)
        linear = highest(degrees[index] for index in LINEAR[name] if index < len(degrees))
        return linear.times(others.through(name))


class _Exits(TorchFunctionMode):
    """Notices values that leave torch, as by `.numpy()`, which no operation shows."""

    def __init__(self, trace: _DegreeTrace) -> None:
        super().__init__()
        self.trace = trace

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        returned = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", "")
        name = getattr(function.__self__, "__name__", name) if name == "__get__" else name
        stays = all(isinstance(leaf, Tensor) for leaf in tree_leaves(returned))
        # These copy a list of tensors by their values.
        if name in ("tensor", "new_tensor", "as_tensor", "asarray") and args:
            stays, args = isinstance(args[-1], Tensor), args[-1:]
        if not stays and name not in HARMLESS and self.trace.of((args, kwargs)).total:
            self.trace.exit = self.trace.exit or name.strip("_")
        return returned


def address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0
