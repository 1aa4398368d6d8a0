"""A city widens roads; drivers then settle into the routes on which nobody can arrive sooner.

The roads form a 4 × 4 grid, one way to the east and to the south. Wardrop's equilibrium is the
minimum of Beckmann's potential, so all drivers together are one follower.
"""

import torch

import bichea_torch as bt

SIDE, TRIPS = 4, 12.0
NODES = SIDE * SIDE
ROADS = [(n, n + 1) for n in range(NODES) if (n + 1) % SIDE]
ROADS += [(n, n + SIDE) for n in range(NODES - SIDE)]

tails, heads = torch.eye(NODES, dtype=torch.float64)[torch.tensor(ROADS)].unbind(1)
incidence = tails - heads
supply = torch.zeros(NODES, dtype=torch.float64)
supply[0], supply[-1] = TRIPS, -TRIPS
free_time = 1 + torch.arange(len(ROADS), dtype=torch.float64) * 7 % 5


def congestion(added, flow):
    return 0.15 * (flow / (2 + added)) ** 4


def social_cost(added, flow):
    travel = flow * free_time.to(flow) * (1 + congestion(added, flow))
    return travel.sum(-1) + added.square().sum(-1)


def potential(added, flow):
    return (flow * free_time.to(flow) * (1 + congestion(added, flow) / 5)).sum(-1)


def balance(added, flow):
    """One of these follows from the others, which does no harm."""
    return flow @ incidence.to(flow) - supply.to(flow)


problem = bt.Problem(
    leader=bt.Level(social_cost, bounds=[(0, 6)] * len(ROADS)),
    follower=bt.Level(potential, bounds=[(0, TRIPS)] * len(ROADS), eq=balance),
)
