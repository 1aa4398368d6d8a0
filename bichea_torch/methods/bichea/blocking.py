"""A generation on the CPU, in blocks of seeds whose walks stay in the cache."""

from collections.abc import Callable
from itertools import pairwise, starmap

import torch
from torch import Tensor

from ..stage import Log
from .generation import Moment
from .operators.members import Members

NUMBERS = 2**20  # in a block, for each thread
WALK_NUMBERS = 12  # that a walk holds beside its point


def in_blocks(
    advance: Callable[..., tuple[Members, Log]],
    walks: int,  # of each seed
    seed_index: Tensor,
    members: Members,
    words: Tensor,
    moment: Moment,
) -> tuple[Members, Log]:
    seeds, numbers = len(seed_index), walks * (members.point.shape[2] + WALK_NUMBERS)
    count = min(seeds, -(-seeds * numbers // (NUMBERS * torch.get_num_threads())))
    if count == 1:
        return advance(seed_index, members, words, moment)
    parts = starmap(slice, pairwise(seeds * index // count for index in range(count + 1)))
    blocks, logs = zip(
        *(advance(seed_index[part], members[part], words[part], moment) for part in parts),
        strict=True,
    )
    log = {name: torch.cat([log[name] for log in logs]) for name in logs[0]}
    return blocks[0].join(*blocks[1:], dim=0), log
