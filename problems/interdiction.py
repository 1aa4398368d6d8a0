"""An inspector closes three links of a network, so that a smuggler can move as little as possible.

This is maximum-flow interdiction (Wood, 1993). The goods go from the left column of a grid to the
right one, and every link between them has a capacity.
"""

import torch

import bichea_torch as bt

SIDE, BUDGET = 5, 3
LINKS = [
    ((row, column), (row + step, column + 1))
    for row in range(SIDE)
    for column in range(SIDE - 1)
    for step in (-1, 0, 1)
    if 0 <= row + step < SIDE
]
INNER = [(row, column) for row in range(SIDE) for column in range(1, SIDE - 1)]
CAPACITY = 1 + torch.arange(len(LINKS), dtype=torch.float64) ** 2 % 11
# [nodes, links]: 1 where a link enters an inner node, and -1 where it leaves one.
BALANCE = torch.tensor([[(head == n) - (tail == n) for tail, head in LINKS] for n in INNER])
ARRIVING = torch.tensor([head[1] == SIDE - 1 for _, head in LINKS])


def delivered(closed, flow):
    return flow @ ARRIVING.to(flow)


problem = bt.Problem(
    leader=bt.Level(
        delivered,
        bounds=[(0, 1)] * len(LINKS),
        integer=True,
        le=lambda closed, flow: closed.sum(-1) - BUDGET,
    ),
    follower=bt.Level(
        delivered,
        bounds=[(0, None)] * len(LINKS),
        maximize=True,
        le=lambda closed, flow: flow - CAPACITY.to(flow) * (1 - closed),
        eq=lambda closed, flow: flow @ BALANCE.to(flow).T,
    ),
)
