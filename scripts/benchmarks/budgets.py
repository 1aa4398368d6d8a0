"""Leaders that choose under a budget, and sparse problems of any size."""

import itertools
import math

import numpy as np
import torch
from scipy.optimize import linprog

import bichea_torch as bt

KINDS = ("delays", "opposed delays", "removals", "opposed network", "network")


def attacks(seed):
    """A binary leader over an LP with small integer data, and so with ties; and its optimum.

    An attack raises a variable's cost or takes its capacity. An opposed leader maximizes the
    follower's cost. Any other has its own objective, and every other time a constraint on y.
    """
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n, budget = int(random.integers(4, 8)), int(random.integers(1, 4))
    if "network" in kind:  # a circulation, in which the last node's balance follows
        tails = random.integers(0, 4, n)
        A = (np.eye(4)[tails] - np.eye(4)[(tails + random.integers(1, 4, n)) % 4]).T[:-1]
        b = np.zeros(3)
    else:
        A, b = random.integers(-1, 4, (3, n)), random.integers(-1, 7, 3)
    cost, top, price = random.integers(-3, 2, n), random.integers(1, 4, n), random.integers(1, 3, n)
    delay = random.integers(0, 4, n) * ("delays" in kind)
    removed = top * ("delays" not in kind)
    opposed, coupled = "opposed" in kind, "opposed" not in kind and seed % 2
    of_y, of_x, limit = (
        random.integers(-3, 4, n),
        random.integers(0, 2, n),
        random.integers(-1, 3, n),
    )

    def value(x):
        box, own = np.c_[0 * top, top - removed * x], cost + delay * x
        rows = (np.r_[A, -A], np.r_[b, -b]) if "network" in kind else (A, b)
        best = linprog(own, *rows, bounds=box)
        if not best.success or opposed:
            return -best.fun if best.success else math.inf
        rows = np.r_[rows[0], [own], [-limit * coupled]], np.r_[rows[1], best.fun + 1e-10, -coupled]
        tie = linprog(of_y, *rows, bounds=box)
        return tie.fun + of_x @ x if tie.success else math.inf

    choices = (np.array(x) for x in itertools.product((0, 1), repeat=n))
    optimum = min(value(x) for x in choices if price @ x <= budget)
    data = (A, b, cost, top, price, delay, removed, of_y, of_x, limit)
    return _attacked(kind, budget, coupled, *(torch.tensor(part * 1.0) for part in data)), optimum


def _attacked(kind, budget, coupled, A, b, cost, top, price, delay, removed, of_y, of_x, limit):
    def f(x, y):
        return ((cost + delay * x) * y).sum(-1)

    def rows(x, y):
        return y @ A.T - b

    def F(x, y):
        return -f(x, y) if "opposed" in kind else y @ of_y + x @ of_x

    le = [lambda x, y: y - top + removed * x] * ("delays" not in kind)
    return bt.Problem(
        bt.Level(
            F, [(0, 1)] * len(cost), integer=True, le=lambda x, y: x @ price - budget,
            ge=(lambda x, y: y @ limit - 1) if coupled else None,
        ),
        bt.Level(
            f, [(0, high) for high in top.tolist()],
            **({"eq": rows, "le": le} if "network" in kind else {"le": [rows, *le]}),
        ),
    )  # fmt: skip


def items(count, chosen, seed=0):
    """Choose a few of many items, for a follower that no proof can read."""
    weights = torch.tensor(np.random.default_rng(seed).uniform(1, 2, count))
    return bt.Problem(
        bt.Level(
            lambda x, y: y[..., 0], [(0, 1)] * count, integer=True, maximize=True,
            le=lambda x, y: x.sum(-1) - chosen,
        ),
        bt.Level(lambda x, y: (y[..., 0] - (1 + x @ weights).log()) ** 2, [(0, 10)]),
        known_optimum=bt.Optimum(float((1 + weights.topk(chosen).values.sum()).log())),
    )  # fmt: skip


def supply_chain(periods, seed=0):
    """A sparse linear problem with `periods` leader variables, and three times as many follower's.

    The leader buys stock in each period. The follower then meets its demand from that stock or
    from a rival, and may store goods for the next period.
    """
    random = np.random.default_rng(seed)
    demand, price, rival = (torch.tensor(random.uniform(1, 3, periods)) for _ in range(3))
    ahead = torch.arange(1, periods)
    storing = torch.sparse_coo_tensor(
        torch.stack([ahead, ahead - 1]), torch.ones(periods - 1, dtype=torch.float64),
        (periods, periods), check_invariants=True,
    )  # fmt: skip

    def balance(x, y):
        bought, elsewhere, stored = y.chunk(3, -1)
        return bought + elsewhere + (storing @ stored.T).T - stored - demand

    costs = torch.cat([price, rival, torch.full_like(price, 0.5)])
    return bt.Problem(
        bt.Level(
            lambda x, y: y[..., :periods] @ price - 1.5 * x.sum(-1), [(0, 4)] * periods,
            maximize=True, le=lambda x, y: x[..., 1:] + x[..., :-1] - 6,
        ),
        bt.Level(
            lambda x, y: y @ costs, [(0, 5)] * 3 * periods,
            le=lambda x, y: y[..., :periods] - x, eq=balance,
        ),
    )  # fmt: skip
