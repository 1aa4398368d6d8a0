"""Local searches of the leader from many starts, and what their agreement shows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...local.lattice import Lattice
from ...operators.ranking import order
from ...operators.streams import Streams
from ...rows import indices
from .evolution import admit, evaluate
from .joint import active_set, cross_pieces, relax
from .polish import polish
from .response import Candidate, Responder
from .sampling import APART, SAMPLES_PER_START, best_of_groups, clones

# Every start gets a few Newton steps, which show its basin; only the finalists get the rest.
HEAT_ITERATIONS, FINAL_ITERATIONS = 4, 5
FINALISTS = 7
# The candidates that go on to a search along the pieces of the response, and how often.
PIECE_STARTS, PIECE_ROUNDS = 5, 3
INTEGER_NEIGHBOURS = 256
# Searches that agree on F to this many resolutions have found the same optimum.
AGREEMENT = 3


class Findings(NamedTuple):
    members: Candidate
    agreeing: Tensor  # [B]: the searches that ended at the best value
    arrived: Tensor  # [B, K]: the starts that led to the best value, or close to its place


def new_starts(
    responder: Responder,
    seat: Tensor,
    members: Candidate,
    fresh: int,
    cloned: int,
    heedless: bool,
    streams: Streams,
) -> Candidate:
    """Points spread over the box, and picks from scans of the best member: [B, fresh + cloned]."""
    box = responder.model.leader.box
    centre, group = members.best().x, min(SAMPLES_PER_START, 2 * box.size)
    scans = clones(box, centre, cloned * group, streams.at("clones"), group)
    x = torch.cat([box.sample(streams.latin(fresh, box.size)), scans], 1)
    starts = evaluate(responder, seat, x, members)
    if cloned:
        tried = starts[:, fresh:]
        near = (box.distance(scans, centre[:, None]) < 2 * APART).to(x.dtype)
        chosen = tried.take(best_of_groups(group, near, tried.penalty, tried.F))
        starts = starts[:, :fresh].join(chosen)
    starts = _made_feasible(responder, seat, starts)
    if not (heedless and fresh > 1 and responder.model.leader.constraints and len(box.continuous)):
        return starts
    # A feasible set may fall into islands; F alone leads to the one nearest its minimum.
    free, _ = polish(responder, seat, members.best(), HEAT_ITERATIONS, heedless=True)
    return starts[:, :1].join(
        responder.respond(seat, free.x[:, None], free.y[:, None]), starts[:, 2:]
    )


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
    box, ends = responder.model.leader.box, starts
    if len(box.continuous):
        ends = _with_rivals(responder, seat, _race(responder, seat, starts))
        count = ends.penalty.shape[1]
        pool = _along_pieces(responder, seat, ends.join(starts, members), count)
        ends, direct, members = pool[:, :count], pool[:, count : 2 * count], pool[:, 2 * count :]
        ends = direct.where(direct.beats(ends), ends)
    members = admit(members, ends, box)
    top = members.best()
    agrees = _agrees(responder, seat, ends, top)
    return Findings(members, agrees.sum(1), agrees | (box.distance(ends.x, top.x[:, None]) < APART))


def _race(responder: Responder, seat: Tensor, starts: Candidate) -> Candidate:
    shape, box = starts.penalty.shape, responder.model.leader.box
    seat, iterations = seat.repeat_interleave(shape[1]), FINAL_ITERATIONS + len(box.continuous)
    if shape[1] <= FINALISTS:
        ends, _ = polish(responder, seat, starts.flatten(), HEAT_ITERATIONS + iterations)
        return ends.unflatten(*shape)
    ends, finished = polish(responder, seat, starts.flatten(), HEAT_ITERATIONS)
    # On the way to a curved constraint, Newton steps stay just outside it.
    outside = (responder.ties.feasibility.total(ends.leader) / APART).floor()
    keys = ends.penalty >= responder.tier, outside, ends.F
    place = order(*(key.view(shape).to(outside.dtype) for key in keys)).argsort(1).flatten()
    rows = indices((place < FINALISTS) & ~finished)
    if len(rows):
        ends = ends.put(rows, polish(responder, seat[rows], ends.rows(rows), iterations)[0])
    return ends.unflatten(*shape)


def _agrees(responder: Responder, seat: Tensor, ends: Candidate, top: Candidate) -> Tensor:
    margin = AGREEMENT * responder.resolution(seat, top.F)
    return (ends.penalty == 0) & ((ends.F - top.F[:, None]).abs() <= margin[:, None])


def _with_rivals(responder: Responder, seat: Tensor, ends: Candidate) -> Candidate:
    """The polish follows one basin of the follower; where there are several, ask again."""
    rows = indices(responder.knowledge.multimodal[seat])
    if not len(rows):
        return ends
    again = responder.respond(seat[rows], ends.x[rows], ends.y[rows])
    return ends.put(rows, ends.rows(rows).where(responder.meter.refused[seat[rows], None], again))


def _along_pieces(responder: Responder, seat: Tensor, whole: Candidate, count: int) -> Candidate:
    """Where searches stalled apart, continue the best two, and the best of each other piece.

    The first `count` candidates are the searches' ends. Others count too: a descent may jump
    off the piece whose far end is the optimum.
    """
    agreeing = _agrees(responder, seat, whole[:, :count], whole.best()).sum(1)
    stalled = agreeing < max(2, count * 3 // 4)
    seeds = indices(stalled & ~responder.knowledge.terrain.rough[seat])
    if not len(responder.descent.box.continuous) or not len(seeds):
        return whole
    seat, pool = seat[seeds], whole.rows(seeds)
    ranking = pool.ranking()
    pool = pool.take(ranking)
    active = active_set(responder, seat, pool)
    novel = ~(active[:, :, None] == active[:, None]).all(3).tril(-1).any(2)
    novel |= (ranking < count) & ((ranking < count).cumsum(1) <= 2)
    wanted = novel & (novel.cumsum(1) <= PIECE_STARTS) & (pool.penalty < 2 * responder.tier)
    rows, flat = indices(wanted.flatten()), pool.flatten()
    for _ in range(PIECE_ROUNDS):
        if not len(rows):
            break
        own, held = seat[rows // wanted.shape[1]], flat.rows(rows)
        found = cross_pieces(responder, own, held)
        flat = flat.put(rows, found)
        rows = rows[responder.differs(own, found, held)]
    return whole.put(seeds, flat.unflatten(len(seeds), -1).take(ranking.argsort(1)))
