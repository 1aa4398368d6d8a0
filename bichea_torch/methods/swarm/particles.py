"""Particle swarms (Kennedy and Eberhart, 1995), with the penalty of Parsopoulos and Vrahatis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.rows import Rows, take
from ...core.streams import Streams
from ...problem.box import Box

FIRST_INERTIA, LAST_INERTIA, ATTRACTION = 1.2, 0.1, 2.0


@dataclass(frozen=True)
class Particles(Rows):
    """[B, N]. `best` is each particle's own best place, with its objective and penalty."""

    position: Tensor
    velocity: Tensor
    best: Tensor
    objective: Tensor
    penalty: Tensor

    @staticmethod
    def at(position: Tensor, box: Box, streams: Streams) -> "Particles":
        velocity = (2 * streams.uniform(*position.shape[1:]) - 1) * box.width
        unknown = torch.full_like(position[..., 0], torch.inf)
        return Particles(position, velocity, position, unknown, unknown)

    def merit(self, iteration: int) -> Tensor:
        return _merit(self.objective, self.penalty, iteration)

    def scored(
        self, objective: Tensor, violations: Tensor, iteration: int
    ) -> tuple["Particles", Tensor]:
        """With the values at their positions; and which particles have a new best."""
        steepness = 10 + 10 * (violations >= 1e-3) + 80 * (violations > 0.1)
        steepness = steepness + 200 * (violations > 1)
        penalty = (steepness * violations * violations.clamp_min(1)).sum(-1)
        gained = _merit(objective, penalty, iteration) <= self.merit(iteration)
        here = Particles(self.position, self.velocity, self.position, objective, penalty)
        return here.where(gained, self), gained

    def moved(self, box: Box, iteration: int, iterations: int, streams: Streams) -> "Particles":
        inertia = FIRST_INERTIA + (LAST_INERTIA - FIRST_INERTIA) * iteration / iterations
        top = take(self.best, self.merit(iteration).argmin(1))[:, None]
        cognitive, social = streams.uniform(2, *self.position.shape[1:]).unbind(1)
        attraction = cognitive * (self.best - self.position) + social * (top - self.position)
        velocity = (inertia * self.velocity + ATTRACTION * attraction).clamp(-box.width, box.width)
        position = box.clip(self.position + velocity)
        return Particles(position, velocity, self.best, self.objective, self.penalty)


def _merit(objective: Tensor, penalty: Tensor, iteration: int) -> Tensor:
    return objective + (iteration + 1) ** 1.5 * penalty
