"""The penalty of a lasso, tuned on validation data. Only three of twelve features matter."""

import torch

import bichea_torch as bt

ROWS, FEATURES = 40, 12

draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
features = torch.randn(2, ROWS, FEATURES, **draw)
target = features[..., :3].sum(-1) + torch.randn(2, ROWS, **draw)
TRAINING, VALIDATION = 0, 1


def error(model, half):
    return (model @ features[half].to(model).T - target[half].to(model)).square().mean(-1)


def training_loss(penalty, model):
    return error(model, TRAINING) / 2 + penalty[..., 0] * model.abs().sum(-1)


problem = bt.Problem(
    leader=bt.Level(lambda penalty, model: error(model, VALIDATION), bounds=[(0, 1)]),
    follower=bt.Level(training_loss, bounds=[(-5, 5)] * FEATURES),
)
