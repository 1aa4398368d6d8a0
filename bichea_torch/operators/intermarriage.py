"""Intermarriage crossover: a parent walks towards its mate."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import take
from .members import Members
from .ranking import first
from .streams import to_distinct_pair, to_index
from .walk import Walker


class Children(NamedTuple):
    members: Members  # [S, 2K]: two for each mating
    present: Tensor  # [S, 2K]
    cost: Tensor  # [2, S]


def marry_as_programmed(
    pool: Members,  # [S, K]
    uniform: Tensor,  # [S, K, 2]
    flips: Tensor,  # [S, K, M - 1, D]
    ratio: Tensor,  # [S, K]
    active: Tensor,  # [S, K]
    walk: Walker,
    F_first: bool | Tensor,
    scale: Tensor,
) -> Children:
    """The best of M walks, towards the mate and its mirror images; and a copy of the mate."""
    matings, directions = active.shape[1], flips.shape[2] + 1
    parent, mate = map(pool.take, to_distinct_pair(uniform, matings))
    towards = (mate.point - parent.point)[:, :, None]
    direction = torch.cat([towards, torch.where(flips, -towards, towards)], 2).flatten(1, 2)

    def repeated(tensor: Tensor) -> Tensor:
        return tensor[:, :, None].expand(-1, -1, directions, *tensor.shape[2:]).flatten(1, 2)

    arrivals, cost = walk(parent.map(repeated), direction, repeated(ratio), repeated(active))
    grouped = arrivals.map(lambda tensor: tensor.unflatten(1, (matings, directions)))
    picked = first(grouped.found, *grouped.scores.key(F_first, scale))
    picked = picked + directions * torch.arange(matings, device=picked.device)
    winners = arrivals.take(picked)
    point = parent.point + winners.length[..., None] * take(direction, picked)
    children = Members(point, winners.scores).map(_interleave, mate)
    return Children(children, _interleave(winners.found, active), cost)


def marry_as_printed(
    pool: Members,  # [S, K]
    uniform: Tensor,  # [S, K, 2]
    ratio: Tensor,  # [S, K]
    active: Tensor,  # [S, K]
    walk: Walker,
) -> Children:
    """Mates that satisfy different constraints, where there are such; each walks to the other."""
    matings = active.shape[1]
    chosen = to_index(uniform[..., 0], matings)
    parent = pool.take(chosen)
    differs = (parent.scores.satisfied[:, :, None] != pool.scores.satisfied[:, None]).any(-1)
    others = chosen[..., None] != torch.arange(matings, device=chosen.device)
    eligible = torch.where(differs.any(-1, keepdim=True), differs, others)
    place = to_index(uniform[..., 1], eligible.sum(-1))
    mate = pool.take((eligible.cumsum(-1) <= place[..., None]).sum(-1))

    parents = parent.map(_interleave, mate)
    direction = _interleave(mate.point, parent.point) - parents.point
    arrivals, cost = walk(
        parents, direction, _interleave(ratio, ratio), _interleave(active, active)
    )
    point = parents.point + arrivals.length[..., None] * direction
    return Children(Members(point, arrivals.scores), arrivals.found, cost)


def _interleave(one: Tensor, other: Tensor) -> Tensor:
    return torch.stack([one, other], 2).flatten(1, 2)
