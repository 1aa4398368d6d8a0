"""Problems as users write them, under every method."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import bichea_torch as bt
from benchmarks import judging
from tests.support import METHODS, SHORT, assert_solved, first, follower, leader, simple, squares

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def spoiling(x, y):
    x -= 3
    return first(x) ** 2 + (first(y.mul_(2)) / 2 - 1) ** 2


def holed(function, value):
    return lambda x, y: torch.where(first(x) + first(y) < 2, value, function(x, y))


def far_apart():
    return simple(
        lambda x, y: (
            (10 * first(x) - 0.5) ** 2
            + (x[..., 1] / 1e15 - 0.3) ** 2
            + (first(y) / 1e15 - 0.5) ** 2
        ),
        lambda x, y: ((first(y) - x[..., 1]) / 1e15) ** 2 + (y[..., 1] - first(x)) ** 2,
        [(0, 0.1), (0, 1e15)],
        [(0, 1e15), (0, 0.1)],
    )


CASES = {
    "NaN": (simple(holed(leader, torch.nan), holed(follower, torch.nan)), 2),
    "minus infinity": (simple(holed(leader, -torch.inf), holed(follower, -torch.inf)), 2),
    "fixed x": (simple(x=[(1, 1)]), 4),
    "fixed y": (simple(y=[(2, 2)]), 1),
    "all fixed": (simple(x=[(1, 1)], y=[(2, 2)]), 5),
    "open": (simple(x=[(None, None)], y=[(0, np.inf)]), 2),
    "huge box": (simple(x=[(0, 1e15)], y=[(0, 1e15)]), 2),
    "unlike ranges": (far_apart(), 0.02),
    "array and tensor": (simple(x=np.array([[0, 5]]), y=torch.tensor([[0, 5]])), 2),
    "SciPy bounds": (simple(x=scipy.optimize.Bounds([0], [5])), 2),
    "in place": (simple(spoiling), 2),
    "maximize": (
        bt.Problem(
            bt.Level(lambda x, y: -leader(x, y), [(0, 5)], maximize=True),
            bt.Level(lambda x, y: -follower(x, y), [(0, 5)], maximize=True),
        ),
        -2,
    ),
}


@every_method
@pytest.mark.parametrize("case", CASES)
def test_the_answer_is_found(case, method):
    problem, F = CASES[case]
    assert_solved(bt.solve(problem, 3, method=method), F)


@every_method
def test_nothing_finite_is_said(method):
    result = bt.solve(simple(lambda x, y: first(x) * torch.nan), 2, method=method)
    assert result.status == ["infeasible"] * 2
    assert "leader's objective is not finite" in result.best.message


@every_method
def test_an_answer_at_the_end_of_an_open_range_is_flagged(method):
    result = bt.solve(simple(lambda x, y: first(x), x=[(None, 0)]), 1, method=method)
    assert result.x.item() == -10_000
    assert "unbounded" in result.best.message


@every_method
def test_float32(method):
    result = bt.solve(simple(), 3, method=method, dtype=torch.float32)
    assert result.x.dtype == torch.float32
    assert_solved(result, 2, 1e-3)


def test_a_float32_model_inside_a_float64_run():
    result = bt.solve(simple(f=lambda x, y: follower(x.float(), y.float())), 3, method="nested")
    assert_solved(result, 2, 1e-3)


@every_method
def test_x0_finds_a_needle(method):
    def needle(x, y):
        return leader(x, y) - 50 * torch.exp(-1e8 * (first(x) - 4.321) ** 2)

    result = bt.solve(simple(needle), 2, method=method, x0=[[1.0], [4.321]])
    assert result.success.all()
    assert (needle(*[torch.tensor([4.321], dtype=torch.float64)] * 2) + 1e-9 >= result.F).all()


@pytest.mark.parametrize(("method", "name"), [("auto", "nested"), (SHORT, "bichea")])
def test_numpy_functions_of_one_point(method, name):
    def scipy_style(x, y):
        assert isinstance(x, np.ndarray) and x.shape == y.shape == (1,)
        return float(np.sum((y - x) ** 2))

    problem = bt.Problem(
        bt.Level(lambda x, y: (x[0] - 3) ** 2 + (y[0] - 1) ** 2, [(0, 5)]),
        bt.Level(scipy_style, [(0, 5)], ge=lambda x, y: [y[0], 5 - y[0]]),
        vectorized=False,
    )
    result = bt.solve(problem, 2, method=method)
    assert result.method == name
    assert_solved(result, 2)


@st.composite
def boxes(draw):
    ends = st.tuples(
        st.sampled_from([-1e6, -3, 0, 0.1, 1e4]), st.sampled_from([0, 1e-3, 0.7, 9, 1e9])
    )
    return [(low, low + width) for low, width in draw(st.lists(ends, min_size=1, max_size=2))]


@settings(max_examples=12)
@given(
    boxes(), boxes(), st.sampled_from([1e-9, 1, 1e9]), st.floats(-0.5, 2.5),
    st.sampled_from(["ge", "le", "eq"]), st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from(list(METHODS)),
)  # fmt: skip
def test_no_call_outside_the_bounds_and_no_infeasible_success(
    x_box, y_box, scale, level, kind, dtype, method
):
    def unit(values, box):
        low, high = torch.tensor(box, dtype=torch.float64, device=values.device).T
        # A range may hold no float32 at all; then its nearest one stands in.
        slack = (
            1e-7 * high.abs() * (values.dtype == torch.float32) * (high - low < 2e-7 * high.abs())
        )
        assert ((values >= low - slack) & (values <= high + slack)).all()
        return ((values - low) / (high - low).clamp_min(1e-3)).sum(-1).to(values.dtype)

    def limit(x, y):
        return unit(x, x_box) + unit(y, y_box) - level

    problem = bt.Problem(
        bt.Level(lambda x, y: scale * (unit(x, x_box) - 0.3 * unit(y, y_box)) ** 2, x_box),
        bt.Level(
            lambda x, y: squares(unit(y, y_box)[..., None] - 0.6) / scale, y_box, **{kind: limit}
        ),
    )
    try:
        result = bt.solve(
            problem,
            2,
            method=METHODS[method],
            dtype=dtype,
            max_evaluations=3000 if method == "gradient" else 40_000,
        )
    except bt.ProblemError as error:
        assert method == "gradient" and "autograd disagrees" in str(error)
        return
    for x, y in zip(result.x[result.success], result.y[result.success], strict=True):
        assert judging.violation(problem.follower, x, y) <= result.settings["feasibility_tol"]
