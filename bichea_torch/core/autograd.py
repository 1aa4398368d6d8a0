"""Derivatives of row-wise functions."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def recording() -> Iterator[None]:
    """Autograd, whatever the run's mode. Tensors from outside must be cloned within."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def derivatives(
    output: Tensor, *inputs: Tensor, along: Tensor | None = None, again: bool = False
) -> list[Tensor]:
    """Gradients of each row's output; zero where there is none."""
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    with torch.enable_grad():  # as a scalar: the first output with weights makes torch import SymPy
        total = (output if along is None else output * along).sum()
    found = torch.autograd.grad(
        total, inputs, retain_graph=True, create_graph=again, materialize_grads=True
    )
    return list(found)


def derivative(
    output: Tensor, leaf: Tensor, along: Tensor | None = None, again: bool = False
) -> Tensor:
    return derivatives(output, leaf, along=along, again=again)[0]


def finite_derivative(output: Tensor, leaf: Tensor, along: Tensor | None = None) -> Tensor:
    return derivative(output, leaf, along).nan_to_num(0, 0, 0)
