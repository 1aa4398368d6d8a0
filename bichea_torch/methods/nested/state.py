"""Where each seed of the nested method stands, and how it changes phase."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from ...core.rows import Rows, indices
from ...core.streams import Streams
from ...solvers.cma import Distribution
from ..evolution.auditing import audit_best
from ..reduced import Candidate, ReducedProblem
from .adaptation import distribution_of
from .exploration import agrees
from .restart import Restart


class Phase(IntEnum):
    EXPLORING = 0  # rounds of descents from new starts
    CONFIRMING = 1  # descents agree; evolution and a wide audit try to show them wrong
    EVOLVING = 2  # they do not, as at a kink: CMA-ES goes on from the best
    RESTARTING = 3  # few descents have ended at the best point: a larger population starts afresh
    SETTLED = 4


@dataclass(frozen=True)
class NestedState(Rows):
    members: Candidate  # [S, N]
    restart: Restart
    incumbent: Candidate  # [S]: the best member, as of the last audit
    phase: Tensor
    agreed_F: Tensor  # at which independent descents have ended; NaN if there is none
    arrivals: Tensor  # the fresh descents that have reached the incumbent's basin
    normal: Distribution  # of CMA-ES
    stalls: Tensor  # the epochs since the incumbent last moved
    gap: Tensor  # what the last audit found the follower could gain
    epoch: Tensor
    record: Tensor  # the lowest F that an audit has let stand, and when
    record_epoch: Tensor


def is_agreed(reduced: ReducedProblem, seed_index: Tensor, at: NestedState) -> Tensor:
    return agrees(reduced, seed_index, at.members.best()[:, None], at.agreed_F)[:, 0]


def entering(
    reduced: ReducedProblem, seed_index: Tensor, at: NestedState, anew: Tensor
) -> NestedState:
    """Seeds that search near their best member confirm it if descents agree, and else evolve.

    For some, CMA-ES begins `anew`.
    """
    near = (at.phase == Phase.CONFIRMING) | (at.phase == Phase.EVOLVING)
    phase = torch.where(is_agreed(reduced, seed_index, at), Phase.CONFIRMING, Phase.EVOLVING)
    normal = distribution_of(at.members, reduced.box).where(anew, at.normal)
    return replace(at, phase=torch.where(near, phase, at.phase), normal=normal)


def reviewed(
    reduced: ReducedProblem, seed_index: Tensor, at: NestedState, streams: Streams
) -> NestedState:
    """With a new incumbent, where a member is clearly better after an audit."""
    rows = indices(reduced.improves(seed_index, at.members.best(), at.incumbent))
    if not len(rows):
        return at
    seed_index, own = seed_index[rows], at.rows(rows)
    members, gap, _ = audit_best(reduced, seed_index, own.members, 1, streams.rows(rows))
    better = reduced.improves(seed_index, members.best(), own.incumbent)
    own = replace(own, members=members, incumbent=members.best(), gap=gap)
    phase = own.phase.masked_fill(better & (own.phase == Phase.SETTLED), Phase.EXPLORING)
    return at.put(rows, replace(own, phase=phase, stalls=own.stalls * ~better))


def without_false_alarms(
    reduced: ReducedProblem, seed_index: Tensor, at: NestedState, streams: Streams
) -> NestedState:
    """Where the follower has several basins, a gain counts only after an audit."""
    rows = indices(reduced.follower.memory.multimodal[seed_index])
    if not len(rows):
        return at
    return at.put(
        rows, reviewed(reduced, seed_index[rows], at.rows(rows), streams.at("review").rows(rows))
    )
