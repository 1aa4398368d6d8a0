"""Followers that mislead a search, each with its best response in closed form or by enumeration."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import bichea_torch as bt
from scripts.benchmarks.common import header, row

SIZES = (1, 2, 3, 5, 8, 12, 20, 31, 50, 100)
COUNT, PATIENCE = 500, 6  # problems, and seconds for each


class Follower(NamedTuple):
    level: bt.Level
    best: Callable  # of x [1]: the best responses, as rows


def _uniform(random, low, high, size):
    return torch.tensor(random.uniform(low, high, size))


def _rugged(random, size, rotated):
    centre, drift = _uniform(random, -2, 2, size), _uniform(random, -1, 1, size)
    turn = np.linalg.qr(random.normal(size=(size, size)))[0] if rotated else np.eye(size)
    turn, height, is_ackley = torch.tensor(turn), random.uniform(1, 10), random.random() < 0.4

    def f(x, y):
        z = (y - centre - drift * x) @ turn
        waves = 1 - (2 * math.pi * z).cos()
        if is_ackley:
            return -20 * (-0.2 * (1 + z.square().mean(-1)).sqrt()).exp() - (-waves.mean(-1)).exp()
        return (z * z + height * waves).sum(-1)

    return Follower(bt.Level(f, [(-5, 6)] * size), lambda x: (centre + drift * x)[None])


def rotated(random, size):
    return _rugged(random, size, True)


def aligned(random, size):
    return _rugged(random, size, False)


def fees(random, size):
    """Each customer pays a fee for buying at all."""
    worth, fee = _uniform(random, 3, 9, size), _uniform(random, 1, 30, size)

    def best(x):
        wanted = worth - x
        return (wanted * (wanted**2 / 2 > fee))[None]

    def gain(x, y):
        return ((worth - x) * y - y * y / 2 - fee * (y > 0)).sum(-1)

    return Follower(bt.Level(gain, [(0, 10)] * size, maximize=True), best)


def steps(random, size):
    """Each unit that is begun is paid for in full."""
    wish, price = _uniform(random, 1, 5, size), _uniform(random, 0.2, 3, size)

    def costs(x, y):
        return (y - wish - x) ** 2 + price * y.ceil()

    def best(x):
        options = (wish + x).minimum(torch.arange(8.0, dtype=x.dtype)[:, None])
        return options.gather(0, costs(x, options).argmin(0, keepdim=True))

    return Follower(bt.Level(lambda x, y: costs(x, y).sum(-1), [(0, 7)] * size), best)


def knapsack(random, size):
    """NumPy hides it from the structure reader."""
    weight = random.integers(10, 60, size)
    value = weight + random.uniform(0, 20, size)
    room = int(weight.sum() // 2)

    def best(_):
        worth, packed = np.zeros(room + 1), np.zeros((room + 1, size))
        for item in range(size):
            for left in range(room, weight[item] - 1, -1):
                if (more := worth[left - weight[item]] + value[item]) > worth[left]:
                    worth[left], packed[left] = more, packed[left - weight[item]]
                    packed[left, item] = 1
        return torch.tensor(packed[-1:])

    level = bt.Level(
        lambda x, y: y.numpy() @ value,
        [(0, 1)] * size,
        le=lambda x, y: y.numpy() @ weight - room,
        integer=True,
        maximize=True,
    )
    return Follower(level, best)


def ties(random, size):
    """Two responses lie apart and are equally good; the basin of one is the smaller."""
    axis = _uniform(random, 0.5, 1, size)
    axis, low = axis / axis.norm(), -random.uniform(2, 8)

    def f(x, y):
        along = y @ axis
        across = y - along[..., None] * axis
        return (along**2 - 1) ** 2 + (1 + x[..., 0]) * across.square().sum(-1)

    return Follower(bt.Level(f, [(low, 1.5)] * size), lambda x: torch.stack([axis, -axis]))


FAMILIES = (rotated, aligned, fees, steps, knapsack, ties)


def case(number):
    """A problem, its stance, and its follower. The leader gains by the follower's errors."""
    random = np.random.default_rng(number)
    family, size = FAMILIES[number % len(FAMILIES)], SIZES[number // len(FAMILIES) % len(SIZES)]
    follower, slope = family(random, size), _uniform(random, -1, 1, size) / size
    target, level = random.uniform(0.2, 0.8), follower.level

    def F(x, y):
        error = 0 if family is knapsack else level.objective(x, y) * (-1) ** level.maximize
        return 20 * (x[..., 0] - target) ** 2 + y @ slope - 0.01 * error / size

    stance = random.choice(["optimistic", "pessimistic"]).item()
    return bt.Problem(bt.Level(F, [(0, 1)]), level, name=family.__name__), stance, follower


def is_false_success(problem, stance, follower, x, y):
    best, sign = follower.best(x), (-1) ** problem.follower.maximize
    f, lowest = (sign * float(problem.follower.objective(x, own)) for own in (y, best[0]))
    if f - lowest > 1e-6 * max(1, abs(lowest)):
        return True
    F, tied = problem.leader.objective(x, y), problem.leader.objective(x.expand(len(best), 1), best)
    return len(best) > 1 and abs(F - (tied.max() if stance == "pessimistic" else tied.min())) > 1e-4


def outcome(number, device="cpu", timeout=PATIENCE):
    problem, stance, follower = case(number)
    anonymous = bt.Problem(problem.leader, problem.follower)
    best = bt.solve(anonymous, [number], stance=stance, device=device, timeout=timeout).best
    wrong = best.success and is_false_success(problem, stance, follower, best.x, best.y)
    return problem.name, "false success" if wrong else best.status


def followers(options):
    """How runs end on followers that mislead, with 1 to 100 variables and in both stances."""
    counts = defaultdict(Counter)
    for number in map(int, options.problems or range(COUNT)):
        family, status = outcome(number, options.device, options.timeout or PATIENCE)
        counts[family][status] += 1
    columns = "converged", "unverified", "budget", "infeasible", "false success"
    header("family", *columns)
    for family, own in [*counts.items(), ("all", sum(counts.values(), Counter()))]:
        row(family, *(own[name] for name in columns))
