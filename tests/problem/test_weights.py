import pytest
import torch
from torch import nn

import bichea_torch as bt
from scripts.benchmarks.common import load


def test_a_batch_of_parameters_gives_what_the_module_gives_for_each():
    module = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2)).eval()
    module[0].bias.requires_grad_(False)
    weights, random = bt.Weights(module), torch.Generator().manual_seed(0)
    assert weights.bounds(2) == [(-2, 2)] * (12 + 8 + 10)
    y, inputs = (
        torch.randn(2, 5, 30, generator=random).double(),
        torch.randn(7, 3, generator=random),
    )
    outputs = weights.call(y, inputs)
    assert outputs.shape == (2, 5, 7, 2) and outputs.dtype == torch.float64
    assert torch.allclose(weights.load(y[1, 3])(inputs).double(), outputs[1, 3], atol=1e-5)
    assert torch.allclose(weights.call(y[1, 3], inputs), outputs[1, 3])
    assert torch.equal(weights.values(), y[1, 3].float())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: bt.Weights(len), "takes a torch.nn.Module"),
        (lambda: bt.Weights(nn.Tanh()), "no trainable"),
        (lambda: bt.Weights(nn.Linear(2, 1)).load([1, 2]), "has 3 trainable"),
        (lambda: bt.Weights(nn.Linear(2, 1)).load(torch.ones(4, 3)), "one set"),
        (
            lambda: bt.Weights(nn.Sequential(nn.Linear(1, 1), nn.Dropout())).call(
                torch.ones(2), torch.ones(1)
            ),
            "eval",
        ),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(bt.ProblemError, match=message):
        action()


def test_wrong_labels_lose_their_weight():
    problem = load("reweighting")
    best, flipped = bt.solve(problem, 1).best, problem.follower.objective.__globals__["flipped"]
    assert best.success and best.x[flipped].mean() < 0.2 < 0.7 < best.x[~flipped].mean()
