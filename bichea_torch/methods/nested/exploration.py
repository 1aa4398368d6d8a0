"""Local searches of the leader from many starts, and what their agreement shows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...local.lattice import Lattice
from ...operators.streams import Streams
from ...rows import indices
from .evolution import admit, evaluate
from .joint import cross_pieces, relax
from .polish import polish
from .response import Candidate, Responder
from .sampling import APART, clones

# The best ends that go on to a search along the pieces of the response, and how often.
PIECE_STARTS, PIECE_ROUNDS = 4, 3
INTEGER_NEIGHBOURS = 256
# Searches that agree on F to this many resolutions have found the same optimum.
AGREEMENT = 3


class Findings(NamedTuple):
    members: Candidate
    agreeing: Tensor  # [B]: the searches that ended at the best value
    optima: Tensor  # [B]: the clearly different values at which searches ended


def new_starts(
    responder: Responder,
    seat: Tensor,
    members: Candidate,
    fresh: int,
    cloned: int,
    streams: Streams,
) -> Candidate:
    """Points spread over the box, and clones of the best member: [B, fresh + cloned]."""
    box = responder.model.leader.box
    spread = box.sample(streams.latin(fresh, box.size))
    x = torch.cat([spread, clones(box, members.best().x, cloned, streams.at("clones"))], 1)
    return _made_feasible(responder, seat, evaluate(responder, seat, x, members))


def _made_feasible(responder: Responder, seat: Tensor, starts: Candidate) -> Candidate:
    """Move starts that leave the follower no choice; and the first to the leader's ideal."""
    model, shape = responder.model, starts.penalty.shape
    if not model.follower.constraints + model.leader.constraints:
        return starts
    greedy = (torch.arange(shape[1], device=seat.device) == 0).expand(shape).flatten()
    flat = starts.flatten()
    rows = indices(greedy | (flat.penalty >= 2 * responder.tier))
    own = seat[rows // shape[1]]
    x, y = relax(responder, own, flat.rows(rows), greedy[rows])
    return flat.put(rows, responder.respond(own, x[:, None], y[:, None])[:, 0]).unflatten(*shape)


def integer_neighbours(responder: Responder, seat: Tensor, members: Candidate) -> Candidate:
    """The best member's neighbours among the leader's integers, best first."""
    lattice = Lattice(responder.model.leader.box, INTEGER_NEIGHBOURS)
    return evaluate(responder, seat, lattice.neighbours(members.best().x)[0], members).sorted()


def explore(responder: Responder, seat: Tensor, members: Candidate, starts: Candidate) -> Findings:
    """Descend from the starts [B, K], and let the ends compete with the members."""
    box, shape = responder.model.leader.box, starts.penalty.shape
    ends = starts
    if len(box.continuous):
        ends = polish(responder, seat.repeat_interleave(shape[1]), starts.flatten())
        ends = _with_rivals(responder, seat, ends.unflatten(*shape))
        ends = _along_pieces(responder, seat, ends.sorted())
    members = admit(members, ends, box)
    ends = ends.sorted()
    resolution = responder.resolution(seat, ends.F[:, 0])[:, None]
    steps = (ends.F.diff(dim=1) > 1e3 * resolution) & (ends.penalty[:, 1:] == 0)
    return Findings(members, _agreeing(responder, seat, ends, members.best()), 1 + steps.sum(1))


def _agreeing(responder: Responder, seat: Tensor, ends: Candidate, top: Candidate) -> Tensor:
    margin = AGREEMENT * responder.resolution(seat, top.F)
    return ((ends.penalty == 0) & ((ends.F - top.F[:, None]).abs() <= margin[:, None])).sum(1)


def _with_rivals(responder: Responder, seat: Tensor, ends: Candidate) -> Candidate:
    """The polish follows one basin of the follower; where there are several, ask again."""
    rows = indices(responder.knowledge.multimodal[seat])
    if not len(rows):
        return ends
    again = responder.respond(seat[rows], ends.x[rows], ends.y[rows])
    return ends.put(rows, ends.rows(rows).where(responder.meter.refused[seat[rows], None], again))


def _along_pieces(responder: Responder, seat: Tensor, ends: Candidate) -> Candidate:
    """Continue the best of the sorted ends, for the seeds whose searches stalled apart."""
    model, shape = responder.model, ends.penalty.shape
    if not len(model.follower.box.continuous):
        return ends
    stalled = _agreeing(responder, seat, ends, ends[:, 0]) < max(2, shape[1] // 2)
    stalled &= ~responder.knowledge.terrain.rough[seat]
    # The best ends, and the best of those that lie elsewhere.
    distance = model.leader.box.distance(ends.x[:, :, None], ends.x[:, None])
    novel = ~(distance < APART).tril(-1).any(2)
    novel[:, :2] = True
    wanted = novel & (novel.cumsum(1) <= PIECE_STARTS) & (ends.penalty < 2 * responder.tier)
    rows, flat = indices((wanted & stalled[:, None]).flatten()), ends.flatten()
    for _ in range(PIECE_ROUNDS):
        if not len(rows):
            break
        own, held = seat[rows // shape[1]], flat.rows(rows)
        found = cross_pieces(responder, own, held)
        flat = flat.put(rows, found)
        rows = rows[responder.differs(own, found, held)]
    return flat.unflatten(*shape)
