"""The cubic that stays nearest to a logarithm on [-1, 1]: a min-max problem.

The leader chooses the coefficients, and the follower picks the place where the error is worst.
"""

import torch

import bichea_torch as bt


def signed_error(coefficients, place):
    powers = place ** torch.arange(4, device=place.device)
    return (coefficients * powers).sum(-1) - (place[..., 0] + 1.2).log()


def error(coefficients, place):
    return signed_error(coefficients, place).abs()


problem = bt.Problem(
    leader=bt.Level(error, bounds=[(-2, 2)] * 4),
    follower=bt.Level(error, bounds=[(-1, 1)], maximize=True),
)
