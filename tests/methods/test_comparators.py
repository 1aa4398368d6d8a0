import numpy as np
import pytest
import torch

import bichea_torch as bt
from bichea_torch.methods.bayesian.process import Process
from bichea_torch.methods.bleaq.maps import ResponseMap, points_needed
from scripts.benchmarks import costly
from tests.support import assert_same_run, simple, tensor

BRIEF = {"bleaq": bt.Bleaq(max_iterations=60), "bayesian": bt.Bayesian(max_iterations=12)}


def test_a_quadratic_response_is_mapped_exactly():
    def response(x):
        return torch.stack([x[..., 0] * x[..., 1] - 2, x[..., 1] ** 2 + x[..., 0]], -1)

    random = np.random.default_rng(0)
    x, new = tensor(random.uniform(0, 3, (1, 40, 2))), tensor(random.uniform(0, 3, (1, 5, 2)))
    found = ResponseMap.near(x[:, 0], x, response(x), tensor(random.random((1, points_needed(2)))))
    assert found.error < 1e-16 and torch.allclose(found(new), response(new))


def test_the_process_matches_its_formula():
    x, new = np.array([0.1, 0.4, 0.9]), 0.6
    values = np.array([1.0, 3.0, 2.0])

    def kernel(a, b):
        r = 5**0.5 * abs(np.subtract.outer(a, b)) / 0.3
        return (1 + r + r**2 / 3) * np.exp(-r)

    weights = np.linalg.solve(kernel(x, x), kernel(x, new))
    signal = (values - 2) @ np.linalg.solve(kernel(x, x), values - 2) / 3
    process = Process(tensor(x)[None, :, None], tensor(values)[None, :, None], tensor([[0.3]]))
    mean, deviation = process(tensor([[[new]]]))
    assert mean.item() == pytest.approx(2 + weights @ (values - 2))
    assert deviation.item() == pytest.approx((signal * (1 - weights @ kernel(x, new))) ** 0.5)


@pytest.mark.parametrize("name", BRIEF)
def test_each_finds_an_easy_answer_and_a_seed_keeps_its_numbers(name):
    state, result = torch.get_rng_state(), bt.solve(simple(), [3, 5], method=BRIEF[name])
    assert result.method == name and (result.F - 2).abs().max() < 1e-3
    assert result.follower_gap.max() < 1e-9 and torch.equal(torch.get_rng_state(), state)
    alone = bt.solve(simple(), [5], method=BRIEF[name])
    assert torch.allclose(alone.history.best_F[0, :3], result.history.best_F[1, :3])


@pytest.mark.parametrize("name", BRIEF)
def test_each_resumes_from_a_checkpoint(name, tmp_path):
    options = {"seeds": 2, "method": BRIEF[name], "checkpoint": tmp_path / "run"}
    bt.solve(simple(), **options, callback=lambda view: view.step == 2)
    assert_same_run(bt.solve(simple(), **options), bt.solve(simple(), 2, method=BRIEF[name]))


def test_bleaq_takes_about_the_published_count_on_tp1():
    to_the_answer = costly.measure("TP1", "bleaq", 3)[0]
    assert costly.BLEAQ["TP1"] / 3 < to_the_answer < 3 * costly.BLEAQ["TP1"]
