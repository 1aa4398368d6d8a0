"""The population's steps: children that descend by LPs, or plain generations for integers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...core.rows import Rows, indices
from ...core.streams import Streams
from ...follower.base import Start
from ...follower.choice import for_check
from ...problem.task import Task
from ..evolution.generation import Walk, generation
from ..evolution.mates import blended
from ..evolution.population import admit, fresh_points
from ..evolution.search import PopulationSearch
from ..exact.kkt import Kkt
from ..reduced import Candidate, ReducedProblem
from ..stage import Answer, Log, Points, progress
from .descent import VertexDescent

STEPS = 200
GENERATIONS = 2  # in a step with no descents
# The decades over which a child's mutation, and the first weight of its penalty, are drawn.
MUTATION, WEIGHT = (-1.3, 0.0), (-0.3, 0.7)


@dataclass(frozen=True)
class VertexState(Rows):
    members: Candidate
    stalls: Tensor
    epoch: Tensor


class VertexSearch(PopulationSearch[VertexState]):
    """Every response is proved, so it needs no audits."""

    state_type = VertexState

    def __init__(self, task: Task, size: int, walk: Walk, patience: int) -> None:
        super().__init__(task)
        self.size, self.walk, self.patience = size, walk, patience
        self.steps, self.names, self.follower = STEPS, ["vertex"], for_check(task)
        self.reduced, self.streams = ReducedProblem(self.follower), task.streams.at("vertex")

    @cached_property
    def descent(self) -> VertexDescent | None:
        polynomials = self.task.structure.reading.polynomials
        if polynomials is None or self.model.box.has_integers:
            return None
        kkt = Kkt(self.model, polynomials)
        return VertexDescent(kkt) if VertexDescent.applies(kkt) else None

    def bytes_per_seed(self) -> int:
        return self.breeding_bytes(self.size) + self.reduced.follower.bytes_for(3 * self.size)

    def init(self, starts: Points | None) -> VertexState:
        every, given = self.task.seed_index, self.task.given_starts()
        x, y = fresh_points(self.reduced, self.size + given.shape[1], self.streams.at("init"))
        x[:, : given.shape[1]] = given
        points = Points(x, y) if starts is None else starts
        self.reduced.follower.prepare()
        members = self.reduced.evaluate(every, points.x, Start(points.y)).sorted()[:, : self.size]
        return VertexState(members, 0 * every, 0 * every)

    def step(self, state: VertexState, index: int) -> tuple[VertexState, Log]:
        rows = indices((state.stalls < self.patience) & ~self.evaluator.refused)
        if len(rows):
            at = state.rows(rows)
            streams = self.streams.rows(rows).at(at.epoch)
            members = self.evolved(
                rows, at.members, (1 + at.epoch).clamp_max(self.size // 2), streams
            )
            at = replace(at, stalls=at.stalls + 1, epoch=at.epoch + 1)
            state = state.put(rows, self._with(rows, at, members))
        members = state.members
        return state, progress(self.reduced, members.best(), members, self.gap(state))

    def evolved(
        self, seed_index: Tensor, members: Candidate, children: Tensor, streams: Streams
    ) -> Candidate:
        """After a step in which so many [B] of the leading members have a child that descends."""
        if self.descent is None:
            for index in range(GENERATIONS):
                members = generation(
                    self.reduced, seed_index, members, self.walk, streams.at(index)
                )
            return members
        members = members.sorted()
        shape, flat = members.F.shape, members.flatten()
        rows = indices(
            (torch.arange(shape[1], device=children.device) < children[:, None]).flatten()
        )
        x, y = self._descended(self.descent, members, rows, streams)
        owners, parents = seed_index[rows // shape[1]], flat.rows(rows)
        found = self.reduced.evaluate(owners, x[:, None], Start(y[:, None]))[:, 0]
        # Descents often end at a vertex that is known. One copy of each keeps the members diverse.
        level = (members.F[rows // shape[1]] - found.F[:, None]).abs() <= self.reduced.resolution(
            owners, found.F
        )[:, None]
        known = (level & members.feasible[rows // shape[1]]).any(1)
        flat = flat.put(rows, found.where(found.beats(parents) & ~known, parents))
        return flat.unflatten(*shape)

    def _descended(
        self, descent: VertexDescent, members: Candidate, rows: Tensor, streams: Streams
    ) -> tuple[Tensor, Tensor]:
        """The genes are the members' penalties, not their x: a blend picks a new vertex."""
        flat, (count, size) = members.flatten(), members.F.shape
        columns = (
            own.nan_to_num(0).cpu().numpy() for own in (flat.x, flat.y, flat.response.multipliers)
        )
        points = [descent.kkt.point(*own) for own in zip(*columns, strict=True)]
        genes = flat.x.new_tensor(np.array([descent.penalty(point) for point in points])).unflatten(
            0, (count, size)
        )
        share, mutation, weight = streams.at("shares").uniform(3, size, 1).unbind(1)
        noise = (
            streams.at("noise").normal(*genes.shape[1:])
            * genes.square().mean(2, keepdim=True).sqrt()
        )
        noise[..., self.model.nx : self.model.box.size] = 0  # the follower's costs are known
        genes = (
            genes.lerp(blended(genes, streams.at("mates")), share)
            + _decades(mutation, MUTATION) * noise
        )
        penalties, weights = (
            genes.flatten(0, 1).cpu().numpy(),
            _decades(weight, WEIGHT).flatten().tolist(),
        )
        ends = [
            points[row]
            if self.evaluator.stops()
            else descent.descend(points[row], penalties[row], weights[row])
            for row in rows.tolist()
        ]
        z = self.model.box.confine(flat.x.new_tensor(np.array(ends)[:, : self.model.box.size]))
        return z[:, : self.model.nx], z[:, self.model.nx :]

    def _with(self, seed_index: Tensor, at: VertexState, members: Candidate) -> VertexState:
        top, before = members.best(), at.members.best()
        closer = ~before.feasible & top.violates_less(before)
        gained = self.reduced.improves(seed_index, top, before) & top.feasible
        return replace(at, members=members, stalls=at.stalls * ~(gained | closer))

    def members(self, state: VertexState) -> Candidate:
        return state.members

    def incumbent(self, state: VertexState) -> Candidate:
        return state.members.best()

    def gap(self, state: VertexState) -> Tensor:
        return torch.zeros_like(state.members.F[:, 0])

    def bred(self, state: VertexState, seed_index: Tensor, streams: Streams) -> VertexState:
        at = state.rows(seed_index)
        members = generation(self.reduced, seed_index, at.members, self.walk, streams)
        return state.put(seed_index, self._with(seed_index, at, members))

    def joined(
        self, state: VertexState, seed_index: Tensor, newcomers: Candidate, streams: Streams
    ) -> VertexState:
        at = state.rows(seed_index)
        members = admit(at.members, newcomers, self.reduced.box)
        return state.put(seed_index, self._with(seed_index, at, members))

    def population(self, state: VertexState) -> Points:
        return Points(state.members.x, state.members.y)

    def answer(self, state: VertexState) -> Answer:
        return Answer.of(self.incumbent(state), state.stalls >= self.patience)


def _decades(uniform: Tensor, span: tuple[float, float]) -> Tensor:
    return 10 ** (span[0] + (span[1] - span[0]) * uniform)
