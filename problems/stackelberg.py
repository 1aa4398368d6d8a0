"""A leading firm commits to quantities of m products; n rivals then compete in quantities.

After von Stackelberg (1934). The rivals' Nash equilibrium is the one minimizer of the game's
potential (Monderer and Shapley, 1996), so that potential is the follower's objective.
"""

import torch
from torch.nn.functional import pad

import bichea_torch as bt


def price_drop(quantity):
    """B·q: a product's own quantity, and a quarter of each neighbouring substitute's."""
    return quantity + (pad(quantity[..., 1:], (0, 1)) + pad(quantity[..., :-1], (1, 0))) / 4


def market(products, rivals):
    best = 4 + 2 * torch.arange(1, products + 1, dtype=torch.float64) / products
    margin = 2 * price_drop(best)  # price less cost, in an empty market

    def leader_loss(x, y):
        others = y.unflatten(-1, (rivals, products)).sum(-2)
        return -(x * (margin.to(x) - price_drop(x + others))).sum(-1)

    def potential(x, y):
        each = y.unflatten(-1, (rivals, products))
        total = each.sum(-2)
        crowding = (total * price_drop(total)).sum(-1) + (each * price_drop(each)).sum((-2, -1))
        return crowding / 2 - ((margin.to(x) - price_drop(x)) * total).sum(-1)

    F = -float(best @ price_drop(best)) / (rivals + 1)
    return bt.Problem(
        leader=bt.Level(leader_loss, bounds=[(0, 8)] * products),
        follower=bt.Level(potential, bounds=[(0, 16 / (rivals + 1))] * (products * rivals)),
        known_optimum=bt.Optimum(F=F, f=rivals * F / 2, x=best),
    )


problem = market(products=5, rivals=2)
medium = market(products=100, rivals=1)  # bichea run problems/stackelberg.py:medium
large = market(products=1000, rivals=1)
