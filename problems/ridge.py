"""One ridge penalty for each of five features, tuned on validation data.

The leader picks log-penalties; the follower fits the weights on the training rows.
"""

import numpy as np
import torch

import bichea_torch as bt

random = np.random.RandomState(13)
features = random.standard_normal((60, 5))
target = features @ [2, -1, 0.5, 0, 0] + 2 * random.standard_normal(60)
features, target = torch.tensor(features), torch.tensor(target)


def error(weights, rows):
    # `.to(weights)` follows the run's device and dtype.
    residual = weights @ features[rows].to(weights).T - target[rows].to(weights)
    return residual.square().mean(-1)


problem = bt.Problem(
    leader=bt.Level(lambda x, y: error(y, slice(20, 60)), bounds=[(-6, 3)] * 5),
    follower=bt.Level(
        lambda x, y: error(y, slice(0, 20)) + (x.exp() * y**2).sum(-1), bounds=[(-5, 5)] * 5
    ),
    known_optimum=bt.Optimum(F=2.89361054, f=5.022106),  # numerical, not proved global
)
