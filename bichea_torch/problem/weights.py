"""The parameters of a `torch.nn.Module`, as a level's variables."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from ..core.errors import ProblemError, check_number
from .functions import moved_to


class Weights:
    """A module's trainable parameters as one flat vector, in the order of `named_parameters`.

    Example:
        >>> weights = bt.Weights(torch.nn.Linear(2, 1))
        >>> len(weights.bounds(10))
        3
        >>> weights.call(torch.ones(5, 3), torch.ones(4, 2)).shape
        torch.Size([5, 4, 1])
    """

    def __init__(self, module: nn.Module) -> None:
        if not isinstance(module, nn.Module):
            raise ProblemError(f"Weights takes a torch.nn.Module; got {module!r:.80}.")
        self._module = module
        self._shapes = {name: p.shape for name, p in module.named_parameters() if p.requires_grad}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        if not sum(self._sizes):
            raise ProblemError(f"{type(module).__name__} has no trainable parameters.")

    def bounds(self, limit: float) -> list[tuple[float, float]]:
        """(-limit, limit) for each parameter."""
        limit = check_number("limit", limit, 0, closed=False)
        return [(-limit, limit)] * sum(self._sizes)

    def values(self) -> Tensor:
        """A copy of the module's present parameters, `[n]`, as for `Level(start=)`."""
        return torch.cat([self._module.get_parameter(n).detach().flatten() for n in self._shapes])

    def call(self, y: Tensor, *inputs: Any) -> Any:
        """The module's output for each set of parameters y[..., n], with y's leading axes first.

        All sets get the same inputs. Those, and the module's buffers, follow y's dtype and device.
        """
        self._check(y)
        module = self._module
        fixed = {
            n: t
            for n, t in (*module.named_parameters(), *module.named_buffers())
            if n not in self._shapes
        }
        fixed, inputs = tree_map(lambda tensor: moved_to(tensor, y), (fixed, inputs))

        def one(flat: Tensor) -> Any:
            return torch.func.functional_call(module, (self._named(flat), fixed), inputs)

        try:
            with _WeightsFirst():
                outputs = torch.vmap(one)(y.reshape(-1, y.shape[-1]))
        except RuntimeError as error:
            if not module.training or not any(w in str(error) for w in ("random", "Batch norm")):
                raise
            raise ProblemError(
                "The module has dropout or batch normalization in training mode; call its eval()."
            ) from error
        return tree_map(lambda tensor: tensor.reshape(y.shape[:-1] + tensor.shape[1:]), outputs)

    def load(self, y: Any) -> nn.Module:
        """Copy one set of parameters y[n] into the module, and return that."""
        self._check(y := torch.as_tensor(y))
        if y.ndim != 1:
            raise ProblemError(f"load takes one set, as result.best.y; got shape {list(y.shape)}.")
        with torch.no_grad():
            for name, value in self._named(y).items():
                self._module.get_parameter(name).copy_(value)
        return self._module

    def _named(self, flat: Tensor) -> dict[str, Tensor]:
        parts = zip(self._shapes.items(), flat.split(self._sizes), strict=True)
        return {name: part.view(shape) for (name, shape), part in parts}

    def _check(self, y: Tensor) -> None:
        if y.shape[-1:] != (sum(self._sizes),):
            raise ProblemError(
                f"The module has {sum(self._sizes)} trainable parameters, but got values of shape "
                f"{list(y.shape)}."
            )


class _WeightsFirst(TorchFunctionMode):
    """With its weights on the left, `vmap` makes one matrix product of a layer for all sets."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is not nn.functional.linear or kwargs or len(args) != 3:
            return function(*args, **(kwargs or {}))
        inputs, weight, bias = args
        product = weight @ inputs.reshape(-1, inputs.shape[-1]).mT
        outputs = product if bias is None else product + bias[:, None]
        return outputs.mT.contiguous().view(*inputs.shape[:-1], len(weight))
