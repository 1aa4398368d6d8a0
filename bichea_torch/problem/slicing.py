"""Many functions that each take a small part of one wide tensor, under autograd."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor


class Sliced(Tensor):
    """y [P, n], whose columns and parts all come from one split.

    The gradient of an ordinary slice is as wide as y, so n slices would cost n².
    """

    __torch_function__: Any = torch._C._disabled_torch_function_impl
    whole: Tensor
    rest: Tensor
    parts: list[slice]

    @staticmethod
    def of(y: Tensor, parts: list[slice], otherwise: Tensor | None = None) -> "Sliced":
        """Any other use of it sees the values `otherwise`; by default, y's own."""
        rest = y if otherwise is None else otherwise
        sliced = rest.as_subclass(Sliced)
        sliced.whole, sliced.rest, sliced.parts = y, rest, parts
        return sliced

    @cached_property
    def _columns(self) -> tuple[Tensor, ...]:
        return self.whole.unbind(1)

    @cached_property
    def _pieces(self) -> dict[tuple[int, int, int], Tensor]:
        pieces = self.whole.split([part.stop - part.start for part in self.parts], 1)
        return {(p.start, p.stop, 1): piece for p, piece in zip(self.parts, pieces, strict=True)}

    def __getitem__(self, index: Any) -> Tensor:
        rows, last = index if isinstance(index, tuple) and len(index) == 2 else (None, None)
        if rows is ... or (isinstance(rows, slice) and rows == slice(None)):
            if type(last) is int:
                return self._columns[last]
            if isinstance(last, slice) and (span := last.indices(self.shape[1])) in self._pieces:
                return self._pieces[span]
        return self.rest[index]
