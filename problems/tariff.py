"""Profit against peak load, with a household that weighs its bill against its comfort."""

import torch

import bichea_torch as bt

# At the peak, and off it.
COST, WANTED, STIFFNESS = torch.tensor([[0.1, 0.04], [5, 3], [1, 3]], dtype=torch.float64)


def profit(prices, loads):
    return ((prices - COST.to(prices)) * loads).sum(-1)


def peak_load(prices, loads):
    return loads[..., 0]


def bill(prices, loads):
    return (prices * loads).sum(-1)


def discomfort(prices, loads):
    return (STIFFNESS.to(loads) * (loads - WANTED.to(loads)) ** 2).sum(-1)


problem = bt.Problem(
    leader=bt.Level(
        [profit, peak_load],
        bounds=[(0.1, 0.4)] * 2,
        le=lambda prices, loads: prices.sum(-1) - 0.55,
        maximize=[True, False],
    ),
    follower=bt.Level([bill, discomfort], bounds=[(1, 6)] * 2),
)
