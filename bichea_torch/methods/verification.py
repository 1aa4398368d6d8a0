"""The final check: a fresh search for anything better that the follower could do."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..operators.ranking import best, precedes
from ..operators.streams import Streams
from ..problem.meter import Meter
from ..rows import Rows, indices, select
from .gradient.audit import audit
from .gradient.follower import Follower
from .nested.descent import TRAILING, Descent, Reply, Terrain
from .nested.sampling import search_widely
from .scales import follower_spread, scale_of

STARTS = 24
# Where the replies end at several values, further waves follow, each from the best so far.
WAVE_STARTS, WAVES = 48, 4
GRADIENT_STARTS = 3


@dataclass(frozen=True)
class Verdict(Rows):
    F: Tensor
    f: Tensor
    leader_violation: Tensor  # the largest, bounds and integers included
    follower_violation: Tensor
    gap: Tensor  # NaN if no feasible response was found
    scale: Tensor  # of f, for the gap's tolerance
    response: Tensor  # the best y found
    # The search was not cut short, and on a large problem it reached the given value unaided.
    conclusive: Tensor

    @property
    def violation(self) -> Tensor:
        return self.leader_violation.maximum(self.follower_violation)


def judge(meter: Meter, x: Tensor, y: Tensor) -> Verdict:
    """The values of points [B], with no search yet."""
    model, seat = meter.model, torch.arange(len(x), device=x.device)
    objectives, worst = [], []
    for player, evaluate, own in (
        (model.leader, meter.leader, x),
        (model.follower, meter.follower, y),
    ):
        values = evaluate(seat, x[:, None], y[:, None])[:, 0]
        broken = values[:, 0] >= model.precision.huge
        outside = (own - player.box.clip(own)).abs()
        violation = torch.cat([player.violations(values), outside], 1).amax(1) + 0.0
        objectives.append(torch.where(broken, torch.nan, values[:, 0]))
        worst.append(
            torch.where(broken | (violation >= model.precision.huge), torch.inf, violation)
        )
    unknown = torch.full_like(objectives[0], torch.nan)
    return Verdict(objectives[0], objectives[1], worst[0], worst[1], unknown, unknown, y, seat < 0)


def search(
    meter: Meter,
    x: Tensor,
    verdict: Verdict,
    streams: Streams,
    feasibility_tol: float,
    by_gradient: bool,
    effort: float = 1,
) -> Verdict:
    """The verdict with its gap. The search shares no random number with the one that found y."""
    spread = follower_spread(meter, streams)
    box, seat = meter.model.follower.box, torch.arange(len(x), device=x.device)
    y = box.clip(verdict.response)
    if by_gradient:
        follower = Follower(meter, spread, feasibility_tol)
        starts = max(2, round(GRADIENT_STARTS * effort))
        found, _, conclusive = audit(
            follower, seat, x, follower.respond(seat, x, y), starts, streams
        )
        response, f, violation = found.y, found.f, found.violation
    else:
        descent = Descent(meter, Terrain.unknown(meter, spread), streams, feasibility_tol)
        reply = _search_in_waves(descent, x, y, streams, effort)
        response, f, violation, conclusive = reply.y, reply.f, reply.violation, seat >= 0
    answered = violation == 0
    given_is_best = (verdict.follower_violation <= feasibility_tol) & ~(answered & (f < verdict.f))
    gap = torch.where(answered, (verdict.f - f).relu(), torch.nan)
    return replace(
        verdict,
        gap=torch.where(given_is_best & ~meter.refused, 0, gap),
        scale=scale_of(verdict.f, spread),
        response=select(given_is_best, verdict.response, response),
        conclusive=conclusive & ~meter.refused,
    )


def _search_in_waves(
    descent: Descent, x: Tensor, y: Tensor, streams: Streams, effort: float
) -> Reply:
    seat = torch.arange(len(x), device=x.device)
    replies = search_widely(
        descent, seat, x, y, y[:, None], max(2, round(STARTS * effort)), streams
    )
    top = replies.take(best(replies.violation, replies.f))
    rough = indices(descent.survey(seat, x, top))
    if len(rough):
        replies = replies.put(rough, descent.search(rough, x[rough], replies.y[rough]))
        top = replies.take(best(replies.violation, replies.f))
    rows = seat[_levels(descent, seat, replies) > 1]
    for wave in range(WAVES):
        if not len(rows):
            break
        held, count = top.rows(rows), max(2, round(WAVE_STARTS * effort))
        own = streams.at(wave).rows(rows)
        replies = search_widely(descent, rows, x[rows], held.y, held.y[:, None], count, own)
        found = replies.take(best(replies.violation, replies.f))
        margin = 100 * descent.tie_margin(rows, held.f)
        better = precedes((found.violation, found.f + margin), (held.violation, held.f))
        top = top.put(rows, found.where(better, held))
        # Many different minima among few starts mean that many more remain unseen.
        rows = rows[better | (_levels(descent, rows, replies) > count // 4)]
    return top


def _levels(descent: Descent, seat: Tensor, replies: Reply) -> Tensor:
    """How many clearly different values the feasible replies [B, M] have."""
    values = torch.where(replies.violation == 0, replies.f, torch.nan).sort(1).values
    margin = 1e3 * descent.tie_margin(seat, values[:, 0])
    unsettled = TRAILING * (values[:, 1:] - values[:, :1])
    return 1 + (values.diff(dim=1) > margin[:, None] + unsettled).sum(1)
