"""The terms of a follower's objective, block by block, all from one call of the user's function.

They are what its last sums add up. A list of followers shows them by itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode

from ...core.streams import Streams
from ..model import Model
from ..players import Followers
from .blocks import index_table

MOST_VARIABLES = 5000  # each is moved by itself, to see which terms hold it
TRIED_AT_ONCE = 2**20  # coordinates
TRIALS = 8
# Maps x [B, nx], y [B, P, ny] and their context [B, ...] to values [B, P, k].
Batched = Callable[..., Tensor]


class Partition(NamedTuple):
    """Indices, padded with ny or m. No term and no constraint joins two blocks."""

    owner: Tensor  # [ny]: each variable's block
    variables: Tensor  # [blocks, d]
    constraints: Tensor  # [blocks, r]

    @staticmethod
    def of_singles(model: Model) -> "Partition":
        each = torch.arange(model.ny, device=model.device)
        return Partition(each, each[:, None], each[:, None][:, :0])

    def split(self, y: Tensor) -> Tensor:
        """[..., ny] as [..., blocks, d]."""
        return pad(y, (0, 1))[..., self.variables]


class Terms(NamedTuple):
    function: Batched  # gives each block's term, and then all constraints
    partition: Partition
    probes: int  # further points for each x, which show the weights of the sums


class _Sums(TorchFunctionMode):
    """Keeps what each sum, mean or product with a vector adds up into one value for a point.

    The last rows of the `chosen` sums are replaced by given `totals`, which shows their weights.
    """

    def __init__(self, points: int, chosen: list[int] | None, totals: Tensor) -> None:
        super().__init__()
        self.points, self.chosen, self.totals, self.seen = points, chosen, totals, 0
        self.summands: list[Tensor] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, total = getattr(function, "__name__", ""), function(*args, **(kwargs or {}))
        is_product = name in ("matmul", "__matmul__") and len(args) == 2 and args[1].ndim == 1
        if not (args and (is_product or name in ("sum", "mean"))) or total.numel() != self.points:
            return total
        self.seen += 1
        if len(args[0]) != self.points or not (self.chosen is None or self.seen in self.chosen):
            return total
        summands = (args[0] * args[1] if is_product else args[0]).reshape(self.points, -1)
        if self.chosen is None:
            self.summands += [summands[:, :0]] * (self.seen - 1 - len(self.summands))
        else:
            total = total if total.is_floating_point() else total.to(self.totals.dtype)
            total.view(-1)[-len(self.totals) :] = self.totals[:, len(self.summands)]
        self.summands.append(summands / summands.shape[1] if name == "mean" else summands)
        return total


def _summands(model: Model, x: Tensor, y: Tensor) -> tuple[Batched | None, int]:
    """Those that depend on y, with their weights in f; and the number of probes for those.

    They are told by points y [P, ny] at one x [1, nx].
    """
    level = model.follower

    def of_followers(x: Tensor, y: Tensor, *context: Tensor) -> Tensor:
        assert isinstance(level, Followers)
        x, *context_ = (tensor.repeat_interleave(y.shape[1], 0) for tensor in (x, *context))
        values = level.objectives(*level.stated_points(x, y.flatten(0, 1)), *context_)
        return (values * level.weights / level.units[0]).unflatten(0, y.shape[:2])

    if isinstance(level, Followers):
        return of_followers, 0
    with _Sums(len(y), None, y) as sums:
        level.objective(*level.stated_points(x.repeat(len(y), 1), y.clone()))
    chosen = [
        1 + index
        for index, summands in enumerate(sums.summands)
        if (summands != summands[:1]).any()
    ]
    probes = pad(torch.eye(len(chosen), device=y.device, dtype=y.dtype), (0, 0, 0, 1))

    def of_sums(x: Tensor, y: Tensor, *context: Tensor) -> Tensor:
        """f is linear in the sums, with weights that may depend on x. Further points show them."""
        shape, points = y.shape[:2], y.shape[0] * y.shape[1]
        x, *context_ = (
            torch.cat([tensor.repeat_interleave(count, 0) for count in (shape[1], len(probes))])
            for tensor in (x, *context)
        )
        y = torch.cat([y.flatten(0, 1), y[:, 0].repeat_interleave(len(probes), 0)])
        stated = level.stated_points(x, y)
        with _Sums(len(y), chosen, (probes * level.units[0]).repeat(shape[0], 1)) as sums:
            f = level.objective(*stated, *context_)
        f = f[points:].view(shape[0], 1, -1)
        weights = (f[..., :-1] - f[..., -1:]) / level.units[0] ** 2
        found = [
            summands[:points].unflatten(0, shape) * weights[..., index, None]
            for index, summands in enumerate(sums.summands)
        ]
        return torch.cat(found, 2) if len(found) > 1 else found[0]

    return of_sums if chosen else None, len(probes)


def find_terms(model: Model, affords: Callable[[int], bool]) -> Terms | None:
    """If a call shows them. `affords` is asked before any points are evaluated."""
    level, n, x, y = model.follower, model.ny, model.trial_x, model.trial_y
    streams = Streams.of([0], model.device, model.dtype).at("terms")
    one, other = (_with_special_values(model, streams.at(index)) for index in range(2))
    # An odd count of points, which no axis of the user's data is likely to share.
    tried = torch.cat([one, other, y[:1]])
    found, probes = _summands(model, x[:1], tried) if affords(len(tried)) else (None, 0)
    pairs_cost = TRIALS * (2 + probes)
    if found is None or not affords(2 * TRIALS + 2 * pairs_cost):
        return None
    summands = found

    def with_constraints(terms: Tensor, x: Tensor, y: Tensor, *context: Tensor) -> Tensor:
        if not level.constraints:
            return terms
        x, *context_ = (tensor.repeat_interleave(y.shape[1], 0) for tensor in (x, *context))
        values = level.raw_constraints(x, y.flatten(0, 1).clone(), *context_)
        return torch.cat([terms, values.unflatten(0, y.shape[:2])], 2)

    def values(x: Tensor, y: Tensor) -> Tensor:
        return with_constraints(summands(x, y.clone()), x, y)

    pairs = torch.stack([one, other], 1)
    decisions = x[torch.arange(TRIALS, device=x.device) % len(x)]
    f = level.raw(decisions.repeat_interleave(2, 0), pairs.flatten(0, 1).clone())[:, 0].view(-1, 2)
    terms = summands(decisions, pairs.clone())
    miss, sizes = terms.sum(2).diff() - f.diff(), terms.abs().sum(2) + f.abs()
    is_finite = sizes.isfinite().all(1)
    if not is_finite.any() or (miss.abs() > model.precision.eps**0.7 * sizes)[is_finite].any():
        return None

    def are_apart(partition: Partition, owners: Tensor) -> bool:
        """No value changes while its own block stays."""
        stays = streams.at("stays").uniform(TRIALS, len(partition.variables))[0] < 0.5
        mixed = torch.stack([one, torch.where(stays[:, partition.owner], one, other)], 1)
        before, after = values(decisions, mixed).unbind(1)
        return bool(_are_equal(before, after, model)[stays[:, owners]].all())

    partition, count = Partition.of_singles(model), terms.shape[2]
    owners = torch.arange(count, device=x.device) % n
    if count % n or level.constraints or not are_apart(partition, owners):
        calls = 2 + n // max(1, TRIED_AT_ONCE // n)
        if n > MOST_VARIABLES or not affords(3 * (n + 1 + calls * probes) + pairs_cost):
            return None
        partition, owners = _partition(model, values, count)
        if not are_apart(partition, owners):
            return None

    def by_blocks(x: Tensor, y: Tensor, *context: Tensor) -> Tensor:
        total = y.new_zeros(*y.shape[:2], len(partition.variables))
        total.index_add_(2, owners[:count], summands(x, y, *context))
        return with_constraints(total, x, y, *context)

    return Terms(by_blocks, partition, probes)


def _with_special_values(model: Model, streams: Streams) -> Tensor:
    """[TRIALS, ny]. A fee shows only where a variable is zero, or at its bound."""
    box, (position, chance) = model.follower.box, streams.uniform(2, TRIALS, model.ny)[0]
    return torch.where(chance < 0.25, box.nearest_zero(), box.drawn_in(box.sample(position)))


def _are_equal(one: Tensor, other: Tensor, model: Model) -> Tensor:
    return torch.isclose(one, other, 1e3 * model.precision.eps, 0, equal_nan=True)


def _partition(model: Model, values: Batched, terms: int) -> tuple[Partition, Tensor]:
    """From moves of single variables. Also returns the block of each value."""
    from scipy import sparse

    from ...core.quadratics import components

    box, n, (inside, far) = model.follower.box, model.ny, model.trial_y[:2]
    zero, high = box.nearest_zero(), box.drawn_in(box.high)
    pattern, places = None, torch.arange(n, device=inside.device)
    for x, base, moved in zip(model.trial_x, (inside, zero, high), (zero, high, far), strict=False):
        parts, before = [], values(x[None], base[None, None])[0]
        for some in places.split(max(1, TRIED_AT_ONCE // n)):
            after = values(x[None], torch.where(some[:, None] == places, moved, base)[None])[0]
            parts.append(sparse.csr_array((~_are_equal(after, before, model)).cpu().numpy()))
        found = sparse.csr_array(sparse.vstack(parts).T)
        pattern = found if pattern is None else pattern + found
    assert pattern is not None
    labels = components(pattern)
    owners = labels[np.ravel(pattern.argmax(1))]
    tables = (
        index_table(np.arange(len(owned)), owned, labels.max() + 1, len(owned), inside.device)
        for owned in (labels, owners[terms:])
    )
    return Partition(places.new_tensor(labels), *tables), places.new_tensor(owners)
