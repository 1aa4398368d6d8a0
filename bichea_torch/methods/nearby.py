"""The leader's part of the final check: is a decision nearby clearly better?"""

import torch
from torch import Tensor

from ..core.rows import indices
from ..core.streams import Streams
from ..follower.base import TRIAL
from ..follower.check import clear_margin
from ..problem.box import Box
from .gradient.descent import Descent
from .nested.descent import descend
from .reduced import Candidate, ReducedProblem

RADII = (3e-3, 1e-4)  # of the box
MOST_AXES, AXES_WITH_GRADIENTS, OBLIQUE = 12, 2, 2
NEWTON_STEPS = 3


def better_nearby(
    reduced: ReducedProblem,
    seed_index: Tensor,
    at: Candidate,
    F: Tensor,
    streams: Streams,
    effort: float,
) -> tuple[Tensor, Candidate]:
    """Which of the candidates [B], whose value is F, have a better neighbour; and that one.

    Polls see past kinks. A descent follows constraints, which every poll may well break.
    """
    box, follower = reduced.box, reduced.follower
    by_gradient = not follower.task.structure.gradient_obstacle
    x = _polls(box, at.x, AXES_WITH_GRADIENTS if by_gradient else MOST_AXES, streams)
    if effort < 0.5:  # the first radius, along the axes alone
        x = x.unflatten(1, (2, -1))[:, :, : min(box.size, MOST_AXES)].flatten(1, 2)
    found = reduced.evaluate(seed_index, x, at[:, None][:, [0] * x.shape[1]].start, TRIAL)
    if by_gradient and follower.uses_autograd:
        descent = Descent(reduced)
        ended = descent.step(seed_index, descent.begin(seed_index, at)).at.candidate
        found = found.join(ended[:, None])
    elif reduced.model.leader.constraints and 0 < len(box.continuous) <= 4 * MOST_AXES:
        found = found.join(descend(reduced, seed_index, at, NEWTON_STEPS)[0][:, None])
    level = F.minimum(at.F) - clear_margin(follower, seed_index, F)
    top = found.best()
    # The leader selects the follower's errors, so a gain counts only after an audit.
    if len(rows := indices(top.feasible & (level > top.F))):
        own = seed_index[rows], top.rows(rows), streams.at("audit").rows(rows)
        top = top.put(rows, reduced.audit(*own, effort=4))
    return top.feasible & (level > top.F) & ~reduced.evaluator.refused[seed_index], top


def _polls(box: Box, x: Tensor, most_axes: int, streams: Streams) -> Tensor:
    """[B, K, n]: to both sides of x, along axes and in a few other directions."""
    axes = streams.at("axes").uniform(box.size).argsort(dim=1, stable=True)[:, :most_axes]
    directions = x.new_zeros(*axes.shape, box.size).scatter_(2, axes[..., None], 1)
    if len(box.continuous) > 1:
        oblique = streams.at("oblique").normal(OBLIQUE, box.size) * ~box.integer
        directions = torch.cat([directions, oblique / oblique.abs().amax(2, keepdim=True)], 1)
    extent = torch.where(box.open_low | box.open_high, 3 * x.abs() + 3, box.width)[:, None]
    radii = RADII if len(box.continuous) else RADII[:1]
    steps = torch.cat([directions * torch.where(box.integer, 1, r * extent) for r in radii], 1)
    return box.clip(x[:, None] + torch.cat([steps, -steps], 1))
