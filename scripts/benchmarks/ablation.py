"""What each operator and heuristic contributes: the default, with one switched off at a time."""

from dataclasses import replace
from unittest.mock import patch

import torch

import bichea_torch as bt
from bichea_torch.core.rows import take
from bichea_torch.core.streams import Streams, to_index
from bichea_torch.follower import base
from bichea_torch.follower.sqp import local, multistart, solver, ties
from bichea_torch.methods import auto
from bichea_torch.methods.bichea import exact, stages
from bichea_torch.methods.evolution import generation, mates, population
from bichea_torch.methods.nested import descent, exploration, restart, rounds, search, state
from bichea_torch.solvers.program import Race
from scripts.benchmarks import judging
from scripts.benchmarks.common import SMD, TP, header, load, row

GROUPS = {
    "suites": [*TP, *SMD, "mirrlees"],
    "rotated": [f"rotated-SMD{number}" for number in (1, 2, 3, 5, 6, 7)],
    "borders": ["jump", "edge", "quartic", "plateau"],
    "rugged": ["rastrigin-5", "rastrigin-5-aligned", "ackley-5", "griewank-5", "steps-5"],
}
PATIENCE = 25  # seconds, for one problem


def _instead(owner, name, replacement):
    return lambda: patch.object(owner, name, replacement)


def _wrapped(owner, name, wrapper):
    """`wrapper` gets the original function first."""
    original = getattr(owner, name)
    return _instead(owner, name, lambda *arguments: wrapper(original, *arguments))


def _without(move):
    def moves(original, uniform):
        drawn, others = original(uniform), 1 + ((97 * uniform).frac() < 0.5)
        return torch.where(drawn == move, (drawn + others) % len(mates.Move), drawn)

    return _wrapped(generation, "_moves", moves)


def _anywhere(box, point, count, streams, group):
    return box.sample(streams.uniform(count, box.size))


def _anyone(x, streams, count):
    return take(x, to_index(streams.uniform(count), x.shape[1]))


def _the_best(members, newcomers, box):
    return members.join(newcomers).sorted()[:, : members.F.shape[1]]


def _always_tied(original, self, common):
    return original(self, replace(common, ties_matter=common.ties_matter | True))


def _no_rivals(original, self, *arguments):
    return original(self, *arguments[:-1], replace(arguments[-1], rivals=False))


SWITCHES = {
    "nothing": _instead(stages, "RESTARTS", stages.RESTARTS),
    "all of BICHEA's moves": _instead(generation, "goals", lambda box, x, *_: x),
    "blends": _without(mates.Move.BLEND),
    "translations": _without(mates.Move.TRANSLATION),
    "clones": _without(mates.Move.CLONE),
    "tournaments": _instead(mates, "winners", _anyone),
    "the walk back": _instead(stages, "Walk", lambda *_: generation.Walk(1)),
    "restarts": _instead(stages, "RESTARTS", 0),
    "descents within restarts": _instead(restart, "_descended", lambda _, __, *kept: kept),
    "the other sectors' members": _instead(exact.ExactSectors, "_judged", lambda _, at, __: at),
    "Latin starts": _instead(Streams, "latin", Streams.uniform),
    "the leader's scans": _instead(exploration, "scans", _anywhere),
    "relaxed starts": _instead(exploration, "_relaxed", lambda _, __, starts: starts),
    "the unconstrained descent": _instead(rounds, "unconstrained_start", lambda *a: a[2][:, None]),
    "heats and finalists": _instead(exploration, "FINALISTS", 10**6),
    "racing": _instead(Race, "negligible_gain", lambda _, rows, values, __: 0 * values[:, 0]),
    "piecewise SQP": _instead(exploration, "_along_pieces", lambda *a: a[2]),
    "the search for jumps": _instead(rounds, "at_jump", lambda *a: a[2].best()),
    "the search along rays": _instead(rounds, "along_ray", lambda *a: a[2].best()),
    "crowding": _instead(exploration, "admit", _the_best),
    "the leader's CMA-ES": _instead(search, "cma_generation", lambda *a: a[2:4]),
    "the linear trend": _wrapped(population, "_trend", lambda own, *a: 0 * own(*a)),
    "the slope forecast": _wrapped(
        descent._Descent, "_function", lambda own, *a: own(*a[:3], None)
    ),
    "rival basins": _wrapped(solver.SqpFollower, "_respond", _no_rivals),
    "corner starts": _instead(multistart, "_spread", lambda box, k, s: _anywhere(box, 0, k, s, 0)),
    "the follower's scans": _instead(multistart, "scans", _anywhere),
    "the follower's unconstrained start": _instead(
        local.LocalSearch, "unconstrained", lambda *a: a[3]
    ),
    "the test for kinks": _instead(local, "has_kink", lambda _, __, rows: rows < 0),
    "doubting early kinks": _instead(search.NestedSearch, "_doubt_kinks", lambda *a: None),
    "regularization along ties": _instead(ties.Ties, "_along_flats", lambda *a: a[4].response),
    "learning the noise": _instead(base, "MAX_NOISE", 1),
    "skipping ties that never matter": _wrapped(solver.SqpFollower, "blank_memory", _always_tied),
    "early audits": _instead(state, "reviewed", lambda *a: a[2]),
    "wider last audits": _wrapped(search, "audit_best", lambda own, *a: own(*a[:3], 1, a[4])),
}


def ablation(options):
    """Hits and seconds of the default, without each operator or heuristic."""
    groups = {"problems": options.problems} if options.problems else GROUPS
    header(
        "without",
        *(f"{name}, of {len(own) * options.seeds}" for name, own in groups.items()),
        "misses",
    )
    for name in options.without or SWITCHES:
        cells, misses = [], []
        for names in groups.values():
            with SWITCHES[name]():
                outcomes = {own: _outcome(load(own), options) for own in names}
            hits, seconds = map(sum, zip(*outcomes.values(), strict=True))
            cells.append(f"{hits} / {seconds:.0f}")
            misses += [own for own, (hits, _) in outcomes.items() if hits < options.seeds]
        row(name, *cells, ", ".join(misses))


def _outcome(problem, options):
    result = bt.solve(
        judging.anonymous(problem),
        options.seeds,
        method=auto.SMALL,
        device=options.device,
        timeout=PATIENCE,
    )
    return int(judging.hits(problem, result).sum()), result.time
