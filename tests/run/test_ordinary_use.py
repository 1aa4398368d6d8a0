"""Inputs and surroundings that are ordinary, and easy to get wrong."""

import json
import math
import os
from dataclasses import replace
from functools import partial

import pytest
import torch

import bichea_torch as bt
from bichea_torch.report.comparison import write_report
from tests.support import (
    assert_solved,
    command,
    first,
    follower,
    leader,
    linear,
    simple,
    squares,
    tensor,
)

solve = partial(bt.solve, seeds=1, method="nested")


@pytest.mark.parametrize(
    "context", [torch.inference_mode, partial(torch.autocast, "cpu"), partial(torch.device, "meta")]
)
def test_the_callers_torch_modes_are_set_aside(context):
    with context():
        result = solve(simple(), dtype=torch.float32)
        assert result.success.all() and "converged" in str(result)
        assert bt.verify(simple(), [2], [3]).follower_gap == 1


def test_1e20_is_open_and_bounds_may_be_an_iterator():
    levels = (
        replace(own, bounds=zip([0], [1e20], strict=True))
        for own in (linear().leader, linear().follower)
    )
    assert_solved(solve(bt.Problem(*levels)), -12)


def test_an_unsigned_objective_is_maximized():
    whole = bt.Level(lambda x, y: first(y).to(torch.uint8), [(0, 5)], integer=True, maximize=True)
    assert solve(replace(simple(), follower=whole)).y == 5


def test_a_comparison_among_constraints_and_autograd_in_a_function_are_explained():
    compared = bt.Level(lambda x, y: y[0], [(0, 5)], ge=lambda x, y: [y[0] >= 1, 4 - y[0]])
    with pytest.raises(bt.ProblemError, match="a - b"):
        solve(bt.Problem(compared, compared, vectorized=False))
    with pytest.raises(bt.ProblemError, match="enable_grad"):
        solve(simple(f=lambda x, y: first(torch.autograd.grad(squares(y).sum(), y)[0])))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_feasibility_does_not_depend_on_a_constraints_units(unit):
    def limited(least):
        own = bt.Level(leader, [(0, 5)], ge=lambda x, y: unit * (first(y).exp() - math.exp(least)))
        return solve(replace(simple(), leader=own))

    assert limited(6).status == ["infeasible"]
    assert_solved(limited(2.5), 2.5)


@pytest.mark.parametrize(("unit", "offset"), [(1e-8, 0), (1, 1e8)])
def test_nor_does_agreement_on_the_objectives(unit, offset):
    result = solve(simple(lambda x, y: offset + unit * leader(x, y)), seeds=2)
    assert "2 of 2 seeds reach" in str(result)
    assert "1 of 2 seeds reach" in str(replace(result, F=result.F + unit * tensor([0, 0.1])))


def test_an_answer_beyond_our_own_bound_is_reached():
    problem = simple(f=lambda x, y: (first(y) - 5e4) ** 4, y=[(0, None)])
    assert solve(problem).y.item() == pytest.approx(5e4)
    assert bt.verify(problem, [1], [5e4]).violation == 0


@pytest.mark.parametrize("size", [3, 31])
def test_the_check_finds_that_a_fee_is_not_worth_paying(size):
    problem = simple(f=lambda x, y: (y * (y / 2 - 5) + 13 * (y > 0)).sum(-1), y=[(0, 10)] * size)
    assert bt.verify(problem, [1], [5] * size).follower_gap.item() == pytest.approx(size / 2)


def test_the_check_needs_no_axes():
    turn = torch.linalg.qr(tensor(range(25)).square().cos().view(5, 5)).Q

    def f(x, y):
        z = (y - 1.3) @ turn
        return (z * z + 20 * (math.pi * z).sin() ** 2).sum(-1)

    second_best = 1.3 + 0.99495864 * turn.T
    found = bt.verify(simple(f=f, y=[(-5, 10)] * 5), [[1]] * 5, second_best)
    assert (found.follower_gap > 0.9).all()


def test_verify_calls_the_functions_at_integers_and_takes_float32():
    def f(x, y):
        assert y.dtype == torch.float32 and (y % 1 == 0).all()
        return follower(x, y)

    problem = replace(simple(), follower=bt.Level(f, [(0, 5)], integer=True))
    assert bt.verify(problem, [2], [2.25], dtype=torch.float32).violation == 0.25


def test_a_resume_deletes_no_other_runs_logs(tmp_path):
    solve(simple(), logdir=tmp_path / "runs")
    files = list((tmp_path / "runs").rglob("events*"))
    solve(
        simple(), logdir=tmp_path / "other", checkpoint=tmp_path / "kept", callback=lambda _: True
    )
    solve(simple(), logdir=tmp_path / "runs", checkpoint=tmp_path / "kept")
    assert files and all(file.exists() for file in files)


def test_a_checkpoint_has_one_writer(tmp_path):
    def second_run(view):
        with pytest.raises(bt.ProblemError, match="in use"):
            solve(simple(), checkpoint=tmp_path / "kept")

    assert_solved(solve(simple(), checkpoint=tmp_path / "kept", callback=second_run), 2)


@pytest.mark.parametrize(
    "edit", [{"F": [2.0]}, {"history": {}}, {"time": None}, {"status": ["fine"]}]
)
def test_an_edited_result_is_refused(tmp_path, monkeypatch, edit):
    monkeypatch.setenv("HOME", str(tmp_path))
    solve(simple()).save("~/r.json")
    path = tmp_path / "r.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | edit))
    with pytest.raises(bt.ProblemError, match="not a readable result"):
        bt.Result.load("~/r.json")


def test_a_report_keeps_unnamed_problems_apart(tmp_path):
    results = [solve(simple()), solve(simple(), seeds=2), solve(linear())]
    write_report(results, tmp_path)
    rows = next(tmp_path.rglob("objectives.csv")).read_text().splitlines()[1:]
    assert [row.split(",")[0] for row in rows] == ["Problem", "Problem", "Problem-2"]


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_report_on_a_full_disk(tmp_path):
    solve(simple()).save(tmp_path / "r.json")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "index.html").symlink_to("/dev/full")
    done = command("report", tmp_path / "r.json", "--out", tmp_path / "out")
    assert done.returncode == 1 and "No space" in done.stderr and "Traceback" not in done.stderr


def test_a_follower_that_overflows_in_nearly_all_of_an_open_box():
    problem = simple(
        lambda x, y: squares(x - 1) + squares(y),
        lambda x, y: ((1 + squares(x)) * squares(y)).exp(),
        [(None, None)] * 6, [(-3, 3)] * 6,
    )  # fmt: skip
    assert_solved(solve(problem, seeds=3), 0)


def test_a_large_pessimistic_leader_meets_a_small_followers_other_well():
    problem = simple(
        lambda x, y: squares(x - 1) + first(y), lambda x, y: first(y**2 - 1) ** 2,
        [(0, 5)] * 31, [(-10, 1.2)],
    )  # fmt: skip
    assert bt.solve(problem, 4, stance="pessimistic").F.tolist() == pytest.approx([1] * 4)
