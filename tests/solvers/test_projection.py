import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from bichea_torch.solvers.projection import Polytope, projected, stepped_inside
from tests.support import tensor


def polytope_of(matrix, offset, equality):
    tolerance = torch.full((len(offset),), 1e-10, dtype=torch.float64)
    return Polytope(tensor(matrix)[None], tensor(offset)[None], torch.tensor(equality), tolerance)


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(3, 30))
def test_the_projection_is_scipys(seed, rows, size):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, size)) * 10.0 ** random.integers(-2, 3, (rows, 1))
    equality = np.arange(rows) < seed % 3
    room = abs(matrix).max(1) * random.uniform(0, 0.3, rows) * ~equality
    offset, z = room - matrix @ random.uniform(0.2, 0.8, size), random.uniform(-1, 2, (4, size))
    polytope, low = polytope_of(matrix, offset, equality), torch.zeros(4, size, dtype=torch.float64)
    found = projected(polytope, tensor(z), low, low + 1)
    assert not polytope.excess(polytope.values(found)).any()
    unit = abs(matrix).max(1)
    limits = LinearConstraint(
        matrix / unit[:, None], -offset / unit, np.where(equality, -offset / unit, np.inf)
    )
    truth = minimize(
        lambda p: ((p - z[0]) ** 2).sum() / 2, found[0].numpy(), jac=lambda p: p - z[0],
        bounds=[(0, 1)] * size, constraints=limits, method="SLSQP", tol=1e-14,
    )  # fmt: skip
    assert found[0].numpy() == pytest.approx(truth.x, abs=1e-4)


def test_a_point_far_over_a_budget_lands_on_it():
    z = torch.rand(5, 300, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    found = projected(polytope_of(-np.ones((1, 300)), [1], [False]), z, 0 * z, 0 * z + 1)
    assert found.sum(1).tolist() == pytest.approx([1] * 5, abs=1e-9)


def test_unit_moves_give_up_what_has_the_highest_priority():
    z, budget = tensor([[1, 1, 1, 1, 0]]), polytope_of([[-1, -1, -2, -1, -1]], [2], [False])
    found = stepped_inside(budget, z, 0 * z, 0 * z + 1, tensor([[0, 3, 2, 1, 9]]))
    assert found.tolist() == [[1, 0, 0, 1, 0]]
