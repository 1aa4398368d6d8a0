"""Whether the follower's response is the leader's worst case, as in min-max and semi-infinite
programs. Then any y that the follower may choose is a case that the leader must withstand.

This is found by trial. A mistake costs time and no more: every point gets its true response.
"""

import torch

from ..model import Model

DECISIONS = 2


def is_opposed(model: Model) -> tuple[bool, int]:
    """Whether F and G get no better as f does, and one gets worse. Also the points evaluated."""
    count, leader = len(model.trial_y), model.leader
    if model.players or leader.reads_duals or not model.vectorized:
        return False, 0
    x = model.trial_x[:DECISIONS].repeat_interleave(count, 0)
    y = model.trial_y.repeat(DECISIONS, 1)
    with torch.no_grad():
        F, f = (
            level.raw(x.clone(), y.clone()).unflatten(0, (DECISIONS, -1))
            for level in (leader, model.follower)
        )
    F = F.gather(1, f[..., :1].argsort(dim=1, stable=True).expand_as(F))
    losses = torch.cat([F[..., :1], -F[..., 1:]], 2)
    rise, rounding = losses.diff(dim=1), 64 * model.precision.eps * losses[:, 1:].abs()
    falls = rise < -rounding
    holds = (rise <= rounding).all() & falls.any() & ~(falls[..., 1:] & leader.equality).any()
    return bool(holds), len(x)
