"""A leading firm commits to its output. The other firms then play a Cournot game.

The price is 100 less the total output. With n rivals whose mean unit cost is c, the leader's best
output is (100 + n·c - (n + 1)·its own cost) / 2.
"""

import bichea_torch as bt

LEADER_COST = 10.0


def market(costs):
    def margin(own, others, cost):
        return 100 - own[..., 0] - others.sum(-1) - cost

    def rival(firm, cost):
        return bt.Level(lambda x, y: y[..., firm] * margin(x, y, cost), [(0, 100)], maximize=True)

    leader = bt.Level(lambda x, y: x[..., 0] * margin(x, y, LEADER_COST), [(0, 100)], maximize=True)
    output = (100 + sum(costs) - (len(costs) + 1) * LEADER_COST) / 2
    return bt.Problem(
        leader,
        [rival(firm, cost) for firm, cost in enumerate(costs)],
        known_optimum=bt.Optimum(F=output**2 / (len(costs) + 1), x=[output]),
    )


problem = market([9.0, 10.0, 12.0])
large = market([9.5 + firm / 50 for firm in range(50)])
