"""A result as people look at it: summary, tables and the landscape."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from selenium.webdriver.common.by import By

import bichea_torch as bt
from benchmarks.common import load
from bichea_torch.results.causes import CAUSES
from tests.support import DATA, ROOT, SHORT, first, linear, simple, squares

NAME = "<script>$a$ & $b$</script>"


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def test_the_frame_has_a_row_for_each_seed_and_a_column_for_each_variable():
    result = bt.solve(load("oligopoly"), [7, 3])
    frame = result.to_frame()
    assert frame.seed.tolist() == [7, 3] and frame.status.tolist() == result.status
    for name, count in (("x", 1), ("y", 3), ("f", 3)):
        assert (frame[[f"{name}{at}" for at in range(count)]] == getattr(result, name).numpy()).all(
            axis=None
        )
    assert bt.Result.load(DATA / "v1_result.json").to_frame().F.tolist() == pytest.approx(
        [-98 / 81] * 2
    )


def test_a_notebook_shows_a_table_in_which_a_name_stays_text(browser, tmp_path):
    result = bt.solve(simple(name=NAME), 32, method="nested")
    (tmp_path / "cell.html").write_text(result._repr_html_(), encoding="utf-8-sig")
    browser.get((tmp_path / "cell.html").as_uri())
    assert browser.find_element(By.TAG_NAME, "b").text.startswith(NAME)
    rows = browser.find_elements(By.CSS_SELECTOR, "thead + tbody tr")
    assert len(rows) == 30 and rows[4].text.startswith("4 converged 2 ")


@pytest.mark.parametrize(
    ("options", "unproved", "step"),
    [
        ({}, None, None),
        ({"method": "nested"}, "That no other x", "Run more seeds"),
        ({"method": replace(SHORT, refine=False)}, "That", "refine=True"),
        ({"method": "nested", "max_evaluations": 200}, "That", "Raise the budget"),
        ({"callback": lambda view: True}, "That", "checkpoint="),
    ],
)
def test_the_summary_says_what_is_open_and_what_to_try(options, unproved, step):
    lines = {
        own[2:14].strip(): own[14:] for own in str(bt.solve(linear(), 2, **options)).split("\n")
    }
    for label, expected in (("not proved", unproved), ("next", step)):
        assert expected in lines[label] if expected else label not in lines


def test_advice_and_agreement_read_no_message():
    result = bt.solve(linear(), 2, method=bt.Nested(max_iterations=1))
    reworded = replace(result, message=["The exact method's max_iterations is unbounded."] * 2)
    assert str(reworded).replace(reworded.message[0], result.best.message) == str(result)


def test_advice_names_only_a_setting_that_the_method_has():
    stopped = {"status": ["budget"] * 2, "cause": ["iterations"] * 2}
    nested, default = (bt.solve(linear(), 2, method=own) for own in ("nested", "auto"))
    assert "Raise max_iterations" in str(replace(nested, **stopped))
    assert "max_iterations" not in str(replace(default, **stopped))


def test_the_manual_lists_every_cause():
    page = (ROOT / "docs/results.md").read_text()
    assert [cause for cause in CAUSES if f"`{cause}`" not in page] == []


@pytest.mark.parametrize(("stance", "tie"), [("optimistic", -1), ("pessimistic", 1)])
def test_the_landscape_follows_the_true_response_across_a_jump(stance, tie):
    problem = bt.Problem(
        bt.Level(lambda x, y: squares(x - 1) + first(y), [(-2, 2)], le=lambda x, y: x - 1.6),
        bt.Level(lambda x, y: first(x * y - y**4), [(-1, 1)]),
    )
    result = bt.solve(problem, 2, stance=stance, max_evaluations=5000)
    failing, feasible, answers = result.plot("landscape", points=9).axes[0].lines[:3]
    x, F = feasible.get_data()
    assert x.tolist() == np.arange(-2, 2, 0.5).tolist() and failing.get_xdata().tolist() == [2]
    assert pytest.approx((x - 1) ** 2 + np.where(x == 0, tie, -np.sign(x))) == F
    assert set(answers.get_ydata()) <= set(result.F.tolist())


def test_two_variables_make_a_map_and_a_stored_result_needs_its_problem():
    problem = simple(
        lambda x, y: squares(y - 1) - x[..., 2],
        lambda x, y: squares(y - x[..., :1]),
        [(0, 4), (7, 7), (0, 2)],
    )
    result = pickle.loads(pickle.dumps(bt.solve(problem, 1, method="nested")))
    with pytest.raises(bt.ProblemError, match="problem="):
        result.plot("landscape")
    with pytest.raises(bt.ProblemError, match="1\\+1 variables"):
        result.plot("landscape", problem=linear())
    assert not pyplot.get_fignums()
    axes = result.plot("landscape", problem=problem, points=3).axes[0]
    expected = torch.tensor([1.0, 1, 9]) - torch.arange(3)[:, None]
    assert axes.collections[1].get_array().data == pytest.approx(expected.numpy(), abs=1e-6)
    axes.figure.canvas.draw()
    assert axes.get_ylabel() == "x[2]"


def test_a_landscape_is_refused_where_it_is_meaningless_or_costly():
    with pytest.raises(bt.ProblemError, match="one or two"):
        bt.solve(load("ridge"), 1, max_evaluations=500).plot("landscape")
    with pytest.raises(bt.ProblemError, match="points=20"):
        bt.solve(simple(), 1, max_evaluations=(30, 90)).plot("landscape")
