"""The gradient method's steps: descend from several starts, then audit the best."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.ranking import best
from ...core.rows import Rows, indices
from ...core.streams import Streams
from ...follower.base import Start
from ...follower.choice import for_search
from ...follower.newton.local import NEWTON_ITERATIONS
from ...follower.newton.solver import NewtonFollower
from ...problem.model import Model
from ...problem.structure import Structure
from ...problem.task import Task
from ...solvers.lbfgs import PAIRS
from ...solvers.newton_cg import Region, newton_cg
from ..reduced import Candidate, ReducedProblem, Standing
from ..stage import Answer, Log, Points, Stage, progress
from .descent import WIDE_SMOOTHING, Descent, Descents
from .settings import Gradient

MAX_REFUTATIONS = 4


@dataclass(frozen=True)
class GradientState(Rows):
    descents: Descents  # [S, K]
    best: Candidate  # [S]
    settled: Tensor
    gap: Tensor  # what the last audit found the follower could gain
    refutations: Tensor


def stages(task: Task, settings: Gradient) -> list[Stage[Any]]:
    return [GradientSearch(task, settings)]


def unsuited(model: Model, structure: Structure) -> str | None:
    form = structure.reading.follower
    if form is not None and form.kind == "LP":
        return "follows derivatives, but the response of an LP jumps from vertex to vertex."
    return None


class GradientSearch(Stage[GradientState]):
    state_type = GradientState

    def __init__(self, task: Task, settings: Gradient) -> None:
        super().__init__(task)
        self.settings, self.steps, self.names = settings, settings.max_iterations, ["gradient"]
        self.follower = for_search(task, NewtonFollower)
        self.reduced = ReducedProblem(self.follower)
        self.descent, self.streams = Descent(self.reduced), task.streams.at("gradient")

    def bytes_per_seed(self) -> int:
        rows = self.settings.starts + self.task.given_starts().shape[1] + 1
        memory = rows * 10 * PAIRS * self.model.nx * self.model.itemsize
        return memory + self.reduced.follower.bytes_for(2 * rows)

    def init(self, starts: Points | None) -> GradientState:
        model, streams = self.model, self.streams.at("init")
        x = model.leader.box.sample(streams.at("x").latin(self.settings.starts, model.nx))
        x = torch.cat([self.task.given_starts(), x], 1)
        points = Points(x, model.follower.box.sample(streams.at("y").latin(x.shape[1], model.ny)))
        return self.resume(points if starts is None else starts[:, :1].join(points), 0)

    def resume(self, population: Points, step: int) -> GradientState:
        every, shape = self.task.seed_index, population.x.shape[:2]
        seed_index = every.repeat_interleave(shape[1])
        self.reduced.follower.prepare()
        starts = self.reduced.evaluate(every, population.x, Start(population.y)).flatten()
        starts = with_responses(self.reduced, seed_index, starts)
        audited = self.reduced.audit(seed_index, starts, self.streams.at("init").split(shape[1]))
        descents = self.descent.begin(seed_index, audited, None, WIDE_SMOOTHING).unflatten(*shape)
        gap = (starts.f - audited.f).relu().view(shape).amax(1)
        return GradientState(descents, audited.unflatten(*shape).best(), every < 0, gap, 0 * every)

    def step(self, state: GradientState, index: int) -> tuple[GradientState, Log]:
        state = self.advanced(state, ~state.settled, self.streams.at(index))
        return state, progress(self.reduced, state.best, state.descents.candidate, state.gap)

    def advanced(self, state: GradientState, live: Tensor, streams: Streams) -> GradientState:
        """After one step of each descent of the `live` seeds [S]."""
        live, shape = live & ~self.evaluator.refused, state.descents.ended.shape
        rows = indices((live[:, None] & ~state.descents.ended).flatten())
        flat = state.descents.flatten()
        if len(rows):
            flat = flat.put(rows, self.descent.step(rows // shape[1], flat.rows(rows)))
        descents = flat.unflatten(*shape)
        top = descents.candidate.best().where(live, state.best)
        state = replace(state, descents=descents, best=top)
        if len(leaving := indices(live & descents.ended.all(1))):
            state = self._conclude(leaving, state, streams.rows(leaving))
        return state

    def _conclude(
        self, seed_index: Tensor, state: GradientState, streams: Streams
    ) -> GradientState:
        """Audit the best descent of seeds that have ended; a refuted one goes back to work."""
        iterates = state.descents.at.rows(seed_index)
        place = best(*iterates.candidate.key)
        top = iterates.take(place)
        audited = self.reduced.audit(seed_index, top.candidate, streams)
        resumed = self.descent.begin(seed_index, audited, top.lagrangian)
        change = (resumed.at.candidate.F - top.candidate.F).abs()
        refuted = change > 10 * self.reduced.resolution(seed_index, top.candidate.F)
        refuted &= state.refutations[seed_index] < MAX_REFUTATIONS
        shape = state.descents.ended.shape
        flat = state.descents.flatten()
        flat = flat.put(seed_index * shape[1] + place, replace(resumed, ended=~refuted))
        return GradientState(
            flat.unflatten(*shape),
            state.best.put(seed_index, audited),
            state.settled.index_copy(0, seed_index, ~refuted & ~self.evaluator.refused[seed_index]),
            state.gap.index_copy(0, seed_index, (top.candidate.f - audited.f).relu()),
            state.refutations.index_add(0, seed_index, refuted.long()),
        )

    def population(self, state: GradientState) -> Points:
        return Points(state.descents.candidate.x, state.descents.candidate.y)

    def answer(self, state: GradientState) -> Answer:
        return Answer.of(state.best, state.settled)


def with_responses(reduced: ReducedProblem, seed_index: Tensor, starts: Candidate) -> Candidate:
    """The candidates [B], after moving each x that leaves the follower no feasible y."""
    model, rows = reduced.model, indices(starts.standing >= Standing.NO_RESPONSE)
    if not len(rows) or not model.follower.constraints:
        return starts
    equality, sizes = model.follower.equality, reduced.follower.feasibility.sizes

    def shortfall(some: Tensor, z: Tensor) -> Tensor:
        x, y = z[:, None].split([model.nx, model.ny], 2)
        constraints = reduced.evaluator.follower(seed_index[rows[some]], x, y)[:, 0, 1:]
        # Aim a little inside: on the very edge the follower has no room to answer.
        inside = constraints / sizes - 1e-3 * ~equality
        return torch.where(equality, inside, inside.clamp_max(0)).square().sum(1)

    region = Region.of(
        model.box.low, model.box.high, model.precision, reduced.evaluator.heed_deadline
    )
    origin = torch.cat([starts.x, starts.y], 1)[rows]
    z, _ = newton_cg(shortfall, origin, region, torch.ones_like(origin[:, 0]), NEWTON_ITERATIONS)
    x, y = z[:, None].split([model.nx, model.ny], 2)
    return starts.put(rows, reduced.evaluate(seed_index[rows], x, Start(y))[:, 0])
