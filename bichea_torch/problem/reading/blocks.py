"""How the follower's Newton matrix falls into blocks of equal size."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model import Model
from .kinks import Kinks, Smoothing
from .probing import Spent

POINTS = 2  # a derivative that vanishes at both is left out, which can only slow a search
MOST_READ = 50_000_000  # numbers; beyond that, a search with no matrix is quicker


class Blocks(NamedTuple):
    """Indices, padded with n or m. No second derivative and no `local` row joins two blocks."""

    variables: Tensor  # [blocks, b]
    local: Tensor  # [blocks, r]: inequalities, which are folded into their block
    # [blocks, q] or [1, q]: the other constraints, of each block or of all, for Schur complements.
    linking: Tensor
    touching: Tensor  # [blocks, t]: the places in `linking` of those that hold a block's variables
    place: Tensor  # [n]: of each variable in `variables`, flattened
    work: float  # the multiplications in one factorization

    @property
    def size(self) -> int:
        return self.variables.shape[1]

    @property
    def are_apart(self) -> bool:
        return len(self.linking) == len(self.variables)

    def split(self, values: Tensor) -> Tensor:
        """[..., n] as [..., blocks, b]."""
        return pad(values, (0, 1))[..., self.variables]

    def joined(self, values: Tensor) -> Tensor:
        return values.flatten(1)[:, self.place]


def find_blocks(
    model: Model,
    kinks: Kinks,
    must_stop: Callable[[], bool] = lambda: False,
    spent: list[int] | None = None,
) -> Blocks | None:
    """Of the follower's problem. None if the run must stop first, or if it is too dense.

    The points that it evaluates are added to `spent[0]`.
    """
    level, x = model.follower, model.trial_x[:POINTS]

    def values(row: int, y: Tensor) -> Tensor:
        xs = x[row].repeat(y.shape[1], 1)
        with Smoothing(kinks, torch.ones_like(x[:1, 0])) if kinks else nullcontext():
            return level.raw(xs, y.flatten(0, 1).clone()).unflatten(0, y.shape[:2])

    return _blocks_of(
        model, values, model.trial_y[:POINTS], level.equality, must_stop, spent or [0]
    )


def find_joint_blocks(
    model: Model, must_stop: Callable[[], bool], spent: list[int]
) -> Blocks | None:
    """Of a problem in x and y together, with both objectives and all constraints."""
    levels = model.leader, model.follower

    def values(_: int, points: Tensor) -> Tensor:
        x, y = points.flatten(0, 1).split([model.nx, model.ny], 1)
        leader, follower = (level.raw(x.clone(), y.clone()) for level in levels)
        both = [leader[:, :1] + math.pi * follower[:, :1], leader[:, 1:], follower[:, 1:]]
        return torch.cat(both, 1).unflatten(0, points.shape[:2])

    points = torch.cat([model.trial_x, model.trial_y], 1)[:POINTS]
    return _blocks_of(
        model, values, points, torch.cat([level.equality for level in levels]), must_stop, spent
    )


def _blocks_of(
    model: Model,
    function: Callable[
        [int, Tensor], Tensor
    ],  # near a row of the points: [1, P, n] to [1, P, 1 + m]
    points: Tensor,
    equalities: Tensor,
    must_stop: Callable[[], bool],
    spent: list[int],
) -> Blocks | None:
    """Constraints that hold many variables link the blocks loosely, if that pays."""
    from scipy import sparse

    from .coefficients import CoefficientReader

    device = model.device
    weights = torch.arange(2, 3 + len(equalities), device=device, dtype=points.dtype).log()

    def with_lagrangian(row: int, z: Tensor) -> Tensor:
        if must_stop():
            raise Spent
        values = function(row, z)
        return torch.cat([values @ weights[:, None], values[..., 1:]], 2)

    def spend(count: int) -> None:
        spent[0] += count
        if spent[0] * (points.shape[1] + len(equalities)) > MOST_READ:
            raise Spent

    terms = len(model.follower.functions) + len(model.players)
    try:
        readers = (
            CoefficientReader(partial(with_lagrangian, row), point, [0], terms, spend)
            for row, point in enumerate(points)
        )
        found = [reader.about_point(1 + len(equalities)) for reader in readers]
    except Spent:
        return None
    hessian, jacobian = (
        sparse.csr_array(sum(abs(part) for part in parts) != 0).astype(float)
        for parts in zip(
            *((about[:1].gradient().linear, about.linear[1:]) for about in found), strict=True
        )
    )
    equality = equalities.cpu().numpy()
    wide = equality | (jacobian.sum(1) > 2 * hessian.shape[0] ** 0.5)
    options = [
        _packed(hessian, jacobian, equality, shared, device) for shared in (wide & False, wide)
    ]
    return options[1] if 4 * options[1].work < options[0].work else options[0]


def _packed(
    hessian: Any, jacobian: Any, equality: Any, shared: Any, device: torch.device
) -> Blocks:
    from scipy import sparse

    from ...core.quadratics import components

    (m, n), rows = jacobian.shape, np.arange(jacobian.shape[0])
    joining = [hessian + sparse.eye(n), jacobian[rows[~shared]]]
    labels = components(sparse.csr_array(sparse.vstack(joining)))
    sizes = np.bincount(labels)
    block, filled, count = np.zeros_like(sizes), 0, 0
    for label in np.argsort(-sizes, kind="stable"):  # small components share a block
        if filled + sizes[label] > sizes.max():
            filled, count = 0, count + 1
        block[label], filled = count, filled + sizes[label]
    home = block[labels]
    owner = home[np.ravel(jacobian.argmax(1))] if m else rows

    table = partial(index_table, device=device)
    variables, folded = table(np.arange(n), home, count + 1, n), ~equality & ~shared
    local = table(rows[folded], owner[folded], count + 1, m)
    groups = 1 if shared.any() else count + 1
    linking = table(rows[~folded], owner[~folded] % groups, groups, m)
    (b, r, q), linked = (indices.shape[1] for indices in (variables, local, linking)), rows[~folded]
    touching = torch.arange(q, device=device).expand(count + 1, -1)
    if shared.any():
        place, block = (jacobian[linked] @ sparse.eye(count + 1, format="csr")[home]).nonzero()
        touching = table(place, block, count + 1, q).long()
    t, place = touching.shape[1], variables.flatten().argsort(stable=True)[:n]
    work = variables.numel() * (b * b / 3 + b * (r + t) + t * t) + groups * q**3 / 3
    return Blocks(variables, local, linking, touching, place, work)


def index_table(members: Any, owners: Any, groups: int, blank: int, device: torch.device) -> Tensor:
    """[groups, k]: the members of each group, padded with `blank`."""
    from ...core.quadratics import by_label

    lists = [torch.tensor(members[places]) for places in by_label(owners, groups)]
    return torch.nn.utils.rnn.pad_sequence(lists, batch_first=True, padding_value=blank).to(device)
