"""A utility sets a price, and households then choose how much to cool their homes.

Its parameter is the temperature. `temperatures` holds the instances of a sweep:

    bichea run problems/peak_price.py --parameters temperatures
"""

import torch

import bichea_torch as bt

CAPACITY = 6.0


def profit(x, y, p):
    price, load = x[..., 0], y.sum(-1)
    return (price - 1) * load - 0.05 * load**2


def welfare(x, y, p):
    """Three households, whose taste for cooling rises with the heat."""
    taste = (p - 15) * y.new_tensor([0.4, 0.7, 1.0])
    return (taste * y.log1p() - x * y).sum(-1)


problem = bt.Problem(
    leader=bt.Level(profit, [(1, 6)], maximize=True, le=lambda x, y, p: y.sum(-1) - CAPACITY),
    follower=bt.Level(welfare, [(0, 10)] * 3, maximize=True),
    parameters=[25.0],
)
temperatures = torch.linspace(18, 38, 41)
