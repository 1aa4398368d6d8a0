"""Small batched products, in the forms that torch runs fastest on short axes."""

import torch
from torch import Tensor


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """[b, k, n] times [b, n]: [b, k]."""
    return torch.bmm(matrix, vector.unsqueeze(2)).squeeze(2)


def combined(weights: Tensor, rows: Tensor) -> Tensor:
    """The rows of [b, k, n], summed with weights [b, k]: [b, n]."""
    return torch.bmm(weights.unsqueeze(1), rows).squeeze(1)


def lagrangian(values: Tensor, multipliers: Tensor) -> Tensor:
    """The first of the rows [b, ≥ 1 + m, n], less the next m times their multipliers [b, m]."""
    m = multipliers.shape[1]
    objective = values.select(1, 0)
    return objective - combined(multipliers, values.narrow(1, 1, m)) if m else objective


def outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(2) * vector.unsqueeze(1)
