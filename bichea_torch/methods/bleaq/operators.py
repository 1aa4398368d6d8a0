"""BLEAQ's parent-centric crossover and polynomial mutation."""

import torch
from torch import Tensor

from ...core.rows import take
from ...core.streams import Streams, to_index
from ...problem.box import Box

CROSSOVER_RATE, MUTATION_INDEX, TOWARDS_ELITE = 0.9, 20, 0.1
CHILDREN = 2


def offspring(box: Box, ranked: Tensor, eligible: Tensor, streams: Streams) -> Tensor:
    """[B, 2, n]. The first of the ranked members is the elite; the first `eligible` may mate."""
    elite = ranked[:, :1]
    winners = to_index(streams.at("mates").uniform(2, 2), eligible[:, None, None]).amin(2)
    mates = take(ranked, winners)
    outwards = elite - (elite + mates.sum(1, keepdim=True)) / 3
    size = outwards.abs().mean(2, keepdim=True)
    stretch = torch.where(size > 1e-10, 1 / size, 0)
    along, across = streams.at("crossover").normal(2, CHILDREN, 1).unbind(1)
    move = TOWARDS_ELITE * along * outwards + stretch * across * mates.diff(dim=1) / 2
    crosses = streams.at("rate").uniform(CHILDREN, 1) < CROSSOVER_RATE
    chance, u = streams.at("mutation").uniform(2, CHILDREN, box.size).unbind(1)
    power = 1 / (MUTATION_INDEX + 1)
    mutation = torch.where(u < 0.5, (2 * u) ** power - 1, 1 - (2 - 2 * u) ** power)
    return box.clip(elite + crosses * move + (chance * box.size < 1) * mutation)
