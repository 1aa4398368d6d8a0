"""A maker sets a wholesale price. A retailer orders, and only then learns the demand."""

import torch

import bichea_torch as bt

COST, PRICE, MEAN_DEMAND = 2.0, 10.0, 100.0


def demands(n, generator):
    return (MEAN_DEMAND * torch.empty(n).exponential_(generator=generator),)


def retailers_profit(x, y, batch):
    (demand,) = batch
    return PRICE * torch.minimum(y, demand).mean(-1) - x[..., 0] * y[..., 0]


def true_profit(price):
    """The maker's, in closed form. The solver does not see it."""
    return (price - COST) * MEAN_DEMAND * (PRICE / price).log()


problem = bt.Problem(
    leader=bt.Level(lambda x, y: (x[..., 0] - COST) * y[..., 0], [(COST, PRICE)], maximize=True),
    follower=bt.Level(retailers_profit, [(0, 400)], sample=demands, maximize=True),
)
