"""A follower whose every response is the end of a fresh swarm."""

import torch
from torch import Tensor

from ...core.ranking import best
from ...core.rows import take
from ...follower.choice import for_check
from ...follower.external import ExternalFollower
from ...problem.task import Task
from .particles import Particles
from .settings import Swarm


class SwarmFollower(ExternalFollower):
    def __init__(self, task: Task, settings: Swarm) -> None:
        super().__init__(for_check(task))
        self.size, self.iterations = settings.follower_population, settings.follower_iterations

    def bytes_for(self, rows: int) -> int:
        swarms = rows * self.size * 12 * self.model.width * self.model.itemsize
        return max(swarms, super().bytes_for(rows))

    def solve(self, seed_index: Tensor, x: Tensor) -> Tensor:
        """The best feasible point that the swarm has met, or else the least infeasible."""
        rows = max(1, self.evaluator.chunk // self.size)
        parts = zip(seed_index.split(rows), x.split(rows), strict=True)
        return torch.cat([self._swarmed(*part) for part in parts])

    def _swarmed(self, seed_index: Tensor, x: Tensor) -> Tensor:
        # Keyed by the digits of x, so that the solver needs no count of its calls.
        digits = x.double().contiguous().view(torch.int64).sum(1)
        streams, box = self.task.streams.at("swarm").rows(seed_index).at(digits), self.box
        start = box.sample(streams.at("start").uniform(self.size, box.size))
        swarm = Particles.at(start, box, streams.at("velocity"))
        met: list[Tensor] = []
        for iteration in range(self.iterations):
            if iteration:
                swarm = swarm.moved(box, iteration, self.iterations, streams.at(iteration))
            values = self.evaluator.follower(seed_index, x[:, None], swarm.position)
            violations = self.model.follower.violations(values[..., 1:])
            swarm, _ = swarm.scored(values[..., 0], violations, iteration)
            seen = [self.feasibility.total(values), values[..., 0], swarm.position]
            if met:
                seen = [torch.cat(pair, 1) for pair in zip(met, seen, strict=True)]
            top = best(*seen[:2])[:, None]
            met = [take(column, top) for column in seen]
        return met[2][:, 0]
