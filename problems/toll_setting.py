"""A road owner sets two tolls; one unit of traffic takes the cheapest way from S to T.

The model is from Labbé, Marcotte and Savard (1998). At the best tolls three routes tie, and
the optimistic stance sends the traffic down the one that pays most.
"""

import bichea_torch as bt


def revenue(toll, flow):
    sa, _, bt_, _, _, _ = flow.unbind(-1)
    return toll[..., 0] * sa + toll[..., 1] * bt_


def travel_cost(toll, flow):
    sa, ab, bt_, sb, at, st = flow.unbind(-1)
    return revenue(toll, flow) + sa + ab + bt_ + 6 * sb + 5 * at + 12 * st


def flow_balance(toll, flow):
    """At S, A and B; the balance at T follows."""
    sa, ab, bt_, sb, at, st = flow.unbind(-1)
    return [sa + sb + st - 1, sa - ab - at, ab + sb - bt_]


problem = bt.Problem(
    leader=bt.Level(lambda toll, flow: -revenue(toll, flow), bounds=[(0, 10)] * 2),
    follower=bt.Level(travel_cost, bounds=[(0, 1)] * 6, eq=flow_balance),
    known_optimum=bt.Optimum(F=-7, f=10, x=[4, 3], y=[1, 1, 1, 0, 0, 0]),
)
