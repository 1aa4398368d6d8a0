"""Integers at both levels, after Moore and Bard (1990).

The answer is (2, 2). Rounding would not find it: without integers the answer is (8, 1).
"""

import bichea_torch as bt


def limits(x, y):
    x, y = x[..., 0], y[..., 0]
    return [20 * y - 25 * x - 30, x + 2 * y - 10, 2 * x - y - 15, 15 - 2 * x - 10 * y]


problem = bt.Problem(
    leader=bt.Level(lambda x, y: -x[..., 0] - 10 * y[..., 0], bounds=[(0, 10)], integer=True),
    follower=bt.Level(lambda x, y: y[..., 0], bounds=[(0, 5)], le=limits, integer=True),
    known_optimum=bt.Optimum(F=-22, f=2, x=[2], y=[2]),
)
