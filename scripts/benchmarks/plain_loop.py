"""BICHEA under the program's rules, one member at a time, in plain Python.

It shares nothing with the batched operators but the random numbers, which it is given.
"""

import math
from collections import Counter
from itertools import accumulate
from typing import NamedTuple

# By strategy: whether members rank by F, and the key by which a member picks among its clones.
RULES = {
    "EO_F": (True, lambda F, f, luck: (F, f)),
    "O_F": (True, lambda F, f, luck: (f, F)),
    "O_f": (False, lambda F, f, luck: (f, F)),
    "EO_f": (False, lambda F, f, luck: (F, f)),
    "EP_F": (True, lambda F, f, luck: (-F, f)),
    "P_F": (True, lambda F, f, luck: (f, -F)),
    "P_f": (False, lambda F, f, luck: (-f, F)),
    "EP_f": (False, lambda F, f, luck: (F, -f)),
    "W_F": (True, lambda F, f, luck: (f, luck)),
}
TP1_BOUNDS = [(-30, 30), (-30, 15), (0, 10), (0, 10)]


def tp1(x1, x2, y1, y2):
    """F, f and the constraints."""
    F = (x1 - 30) ** 2 + (x2 - 20) ** 2 - 20 * y1 + 20 * y2
    return F, (x1 - y1) ** 2 + (x2 - y2) ** 2, [x1 + 2 * x2 - 30, 25 - x1 - x2]


class Member(NamedTuple):
    z: list
    violated: int
    F: float
    f: float


def rounded(value, digits):
    return math.floor(value * 10.0**digits + 0.5)


def distinct_pair(uniform, size):
    first = int(uniform[0] * size)
    return first, (first + 1 + int(uniform[1] * (size - 1))) % size


class PlainLoop:
    def __init__(self, function, bounds, nx, settings):
        self.function, self.bounds, self.nx, self.settings = function, bounds, nx, settings

    def score(self, z):
        inside = [min(max(v, low), high) for v, (low, high) in zip(z, self.bounds, strict=True)]
        F, f, constraints = self.function(*inside)
        missed = [abs(v - w) for v, w in zip(z, inside, strict=True) if v != w]
        missed += [-value for value in constraints if value < 0]
        return Member(z, len(missed), sum(missed) if missed else F, f)

    def key(self, member, F_first):
        F, f = (rounded(value, self.settings.digits) for value in (member.F, member.f))
        return (member.violated, F, f) if F_first else (member.violated, f, F)

    def accepts(self, child, parent, F_first):
        if child.violated != parent.violated:
            return child.violated < parent.violated
        if child.F < parent.F if F_first else child.f < parent.f:
            return True
        own, theirs = self.key(child, F_first), self.key(parent, F_first)
        return own[1] == theirs[1] and own[2] <= theirs[2]

    def walk(self, parent, direction, ratio, F_first):
        length = 1.0
        for _ in range(self.settings.steps):
            length *= ratio
            child = self.score([v + length * d for v, d in zip(parent.z, direction, strict=True)])
            if self.accepts(child, parent, F_first):
                return child
        return None

    def generation(self, members, draws, strategy, number):
        """`draws` holds one seed's random numbers, as lists."""
        F_first, pick = RULES[strategy]
        members = self.search_locally(members, draws, not F_first, pick)
        pool = [self.duel(members, uniform, F_first) for uniform in draws.duels]
        candidates = members + self.marry(pool, draws, F_first)
        cleaning = (1 + math.tanh(4 * number / self.settings.generations - 2)) / 2
        return self.discard(candidates, [u < cleaning for u in draws.cleaning], F_first)

    def search_locally(self, members, draws, F_first, pick):
        searched, clone, nx = [], 0, self.nx
        for place, member in enumerate(members, start=1):
            arrivals = []
            for _ in range(min(10, math.ceil(self.settings.beta * len(members) / place))):
                ends = zip(self.bounds[nx:], draws.corners[clone], member.z[nx:], strict=True)
                direction = [0.0] * nx + [bounds[high] - y for bounds, high, y in ends]
                if draws.searched[place - 1] < self.settings.mutation_rate and (
                    child := self.walk(member, direction, draws.clone_ratio[clone], F_first)
                ):
                    arrivals.append((pick(*self.key(child, True)[1:], draws.luck[clone]), child))
                clone += 1
            searched.append(min(arrivals, key=lambda own: own[0])[1] if arrivals else member)
        return searched

    def duel(self, members, uniform, F_first):
        def standing(at):
            own, k = members[at], max(1, int(0.05 * len(members)))
            squares = sorted(math.dist(own.z, other.z) ** 2 for other in members)
            novelty = rounded(sum(squares[: k + 1]) / k**2, 0)
            return own.violated, rounded(own.F if F_first else own.f, 3), -novelty

        one, other = distinct_pair(uniform, len(members))
        return members[one if standing(one) < standing(other) else other]

    def marry(self, pool, draws, F_first):
        children = []
        for mating in range(len(pool)):
            if draws.mated[mating] >= self.settings.crossover_rate:
                continue
            parent, mate = (pool[at] for at in distinct_pair(draws.mates[mating], len(pool)))
            towards = [b - a for a, b in zip(parent.z, mate.z, strict=True)]
            directions = [towards] + [
                [-d if flip else d for d, flip in zip(towards, flips, strict=True)]
                for flips in draws.flips[mating]
            ]
            ends = [self.walk(parent, d, draws.mating_ratio[mating], F_first) for d in directions]
            children += sorted(filter(None, ends), key=lambda own: self.key(own, F_first))[:1]
            children.append(mate)
        return children

    def discard(self, candidates, cleans, F_first):
        size = self.settings.population
        feasible = [at for at, own in enumerate(candidates) if not own.violated]
        infeasible = [at for at, own in enumerate(candidates) if own.violated]
        quota = min(len(feasible), max(int(0.75 * size), size - len(infeasible)))

        def rank(at):
            return self.key(candidates[at], F_first), at

        kept = []
        for group, count, clean in zip(
            (feasible, infeasible), (quota, size - quota), cleans, strict=True
        ):
            if clean:
                kept += _cleaned(candidates, group, count)
            else:
                cut = _thinned if group is feasible else _in_turns
                kept += cut(candidates, sorted(group, key=rank), count)
        return [candidates[at] for at in sorted(kept, key=rank)]


def _cleaned(candidates, group, count):
    group = sorted(group, key=lambda at: candidates[at].violated)
    F = [candidates[at].F for at in group]
    gaps = [abs(F[j] - F[j - 1]) if j else math.inf for j in range(len(group))]
    return [group[j] for j in sorted(range(len(group)), key=gaps.__getitem__)[len(group) - count :]]


def _thinned(candidates, ranked, count):
    shares = (math.expm1(0.5 * j / max(1, count - 1)) / math.expm1(0.5) for j in range(count))
    leads = (math.floor((len(ranked) - 1) * share + 1e-9) - j for j, share in enumerate(shares))
    return [ranked[lead + j] for j, lead in enumerate(accumulate(leads, max))]


def _in_turns(candidates, ranked, count):
    seen, turns = Counter(), {}
    for at in ranked:
        turns[at] = seen[candidates[at].violated]
        seen[candidates[at].violated] += 1
    return sorted(ranked, key=turns.__getitem__)[:count]
