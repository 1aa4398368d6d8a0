"""Mistakes are named before any search, with their cure."""

import traceback

import pytest
import torch

import bichea_torch as bt
from tests.support import first, follower, leader, simple

SINGLE = torch.ones(1, 1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: x[0] ** 2, r"x\[\.\.\., 0\] for x\[0\]"),
        (lambda x, y: (x * y).sum(), "sum over the whole batch"),
        (lambda x, y: first(x) - y.mean(), "depends on the other points"),
        (lambda x, y: x + y, r"shape \[11, 1\].*Remove the extra axis"),
        (lambda x, y: None, "returned None"),
        (lambda x, y: first(x) > 0, "real numbers"),
        (lambda x, y: first(x) + torch.rand(len(x)), "noisy"),
        (lambda x, y: first(x @ SINGLE), "dtype=torch.float32"),
        (lambda x, y: float(x[0]) + float(y), "vectorized=False"),
        (lambda x: x, "two arguments"),
    ],
)
@pytest.mark.parametrize(("key", "role"), [("F", "leader"), ("f", "follower")])
def test_a_wrong_objective(function, message, key, role):
    with pytest.raises(bt.ProblemError, match=f"The {role}'s objective.*{message}"):
        bt.solve(simple(**{key: function}), device="cpu")


def test_a_wrong_constraint_is_named_by_its_place():
    wrong = [follower, lambda x, y: torch.stack([first(x), first(y)])]
    problem = bt.Problem(bt.Level(leader, [(0, 1)]), bt.Level(follower, [(0, 1)], le=wrong))
    with pytest.raises(bt.ProblemError, match=r"follower's le\[1\] constraint.*points come first"):
        bt.solve(problem)


def test_data_on_another_device_gets_its_cure():
    elsewhere = torch.ones(1, device="meta")
    with pytest.raises(bt.ProblemError, match=r"\.to\(x\.device\)"):
        bt.solve(simple(lambda x, y: first(x * elsewhere)), device="cpu")


def test_an_exception_of_the_users_keeps_its_traceback():
    def broken(x, y):
        return {}["price"]

    with pytest.raises(KeyError) as caught:
        bt.solve(simple(broken))
    assert traceback.extract_tb(caught.tb)[-1].name == "broken"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (5, 2)]}, r"bounds\[1\] is \(5, 2\).*swap"),
        ({"bounds": (0, 1)}, r"one \(low, high\) for each"),
        ({"bounds": []}, r"one \(low, high\) for each"),
        ({"bounds": [(0, float("nan"))]}, "NaN"),
        ({"bounds": [(0.2, 0.8)], "integer": True}, "no integer"),
        ({"bounds": [(0, 1)], "integer": [True, False]}, "each of the 1 variables"),
        ({"bounds": [(0, 1)], "ge": 0}, "ge must be a function"),
    ],
)
def test_a_wrong_level(options, message):
    with pytest.raises(bt.ProblemError, match=message):
        bt.Level(leader, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "at least 1"),
        ({"seeds": []}, "number of seeds"),
        ({"seeds": [1, 2, 1]}, "repeats 1"),
        ({"seeds": 10**9}, "limit is 1,000,000"),
        ({"seeds": range(10**9)}, "limit is 1,000,000"),
        ({"method": "nestd"}, "Did you mean nested"),
        ({"stance": "gloomy"}, "optimistic, pessimistic"),
        ({"x0": [9]}, "within its bounds"),
        ({"x0": [[1, 2]]}, "shape"),
        ({"tol": -1}, "tol"),
        ({"timeout": 0}, "timeout"),
        ({"max_evaluations": 3}, "at least"),
        ({"dtype": torch.float16}, "float64 or torch.float32"),
        ({"device": "cuda:99"}, "not available"),
        ({"device": "abacus"}, "'auto', 'cpu'"),
        ({"callback": 3}, "callback"),
        ({"client": "here"}, "distributed.Client"),
        ({"method": bt.Bichea(population=100_000)}, "GB of memory, but the limit"),
    ],
)
def test_a_wrong_argument(options, message):
    with pytest.raises(bt.ProblemError, match=message):
        bt.solve(simple(), **options)


@pytest.mark.parametrize(
    "options",
    [{"population": 2}, {"steps": 1.5}, {"ratio": 1}, {"sectors": "O_F"}, {"sectors": ["OF"]},
     {"rules": "mine"}, {"generations": 3}, {"crossover_rate": 2}, {"refine": "no"}],
)  # fmt: skip
def test_a_wrong_setting_is_named(options):
    with pytest.raises(bt.ProblemError, match=next(iter(options))):
        bt.Bichea(**options)
