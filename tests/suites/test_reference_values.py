import json

import pytest
import torch

import bichea_torch as bt
from benchmarks.judging import constraint_values
from tests.support import DATA, tensor

REFERENCE = json.loads((DATA / "reference_values.json").read_text())["problems"]


@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["id"])
def test_values_match_those_of_the_problems_authors(entry):
    problem = bt.get_problem(entry["id"])
    leader, follower = problem.leader, problem.follower
    pairs = [
        (tensor(leader.bounds), entry["x_bounds"]),
        (tensor(follower.bounds), entry["y_bounds"]),
    ]
    for point in entry["points"] + entry["optima"]:
        x, y = tensor(point["x"]), tensor(point["y"])
        pairs += [
            (leader.objective(x, y), point["F"]),
            (follower.objective(x, y), point["f"]),
            (constraint_values(leader, "ge", x, y), point["G"]),
            (constraint_values(follower, "ge", x, y), point["g"]),
        ]
    for ours, theirs in pairs:
        torch.testing.assert_close(ours, tensor(theirs), rtol=1e-9, atol=1e-9)
    if entry["F_star"] is None:
        assert problem.known_optimum is None
    else:
        assert pytest.approx(entry["F_star"], abs=1e-9) == problem.known_optimum.F


@pytest.mark.parametrize("name", ["SMD1-7+9", "SMD6-40+50", "SMD10-6+8", "SMD11-9+9", "TP9-3+3"])
def test_the_stated_optimum_has_its_value_at_other_sizes(name):
    problem = bt.get_problem(name)
    known = problem.known_optimum
    at = tensor(known.x), tensor(known.y)
    assert float(problem.leader.objective(*at)) == pytest.approx(known.F, abs=1e-9)
    assert float(problem.follower.objective(*at)) == pytest.approx(known.f, abs=1e-9)
