"""A function's CPU data on the run's device: moved once, and not in every call."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary


class Constants(TorchFunctionMode):
    """Wherever a CPU tensor meets the device, its copy there takes its place."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.has_moved = device, False
        self._copies = WeakIdKeyDictionary()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        leaves = tree_leaves((args, kwargs))
        places = {
            getattr(leaf, "device", leaf)
            for leaf in leaves
            if isinstance(leaf, Tensor | torch.device)
        }
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        # What is written to, or asked for on the CPU, must stay there.
        stays = (writes and args[0].is_cpu) or (name == "to" and not args[0].is_cpu)
        if {place.type for place in places} == {"cpu", self.device.type} and not stays:
            # Other operations take a scalar from the CPU as it is.
            moved = partial(self._moved, scalars=name in ("to", "type_as"))
            args, kwargs = tree_map(moved, (args, kwargs))
        return function(*args, **kwargs)

    def _moved(self, value: Any, scalars: bool) -> Any:
        if not isinstance(value, Tensor) or not value.is_cpu or not (value.ndim or scalars):
            return value
        self.has_moved = True
        base = value if value._base is None else value._base
        is_whole = (
            base.layout == torch.strided and base.is_contiguous() and not base.storage_offset()
        )
        if base.is_inference() or base.grad_fn or not is_whole or base.dtype != value.dtype:
            return value.to(self.device)
        version, copy = self._copies.get(base, (None, None))
        if version != base._version:
            with torch.inference_mode(False):
                self._copies[base] = version, copy = base._version, base.detach().to(self.device)
        return copy.as_strided(value.shape, value.stride(), value.storage_offset())
