"""Changing units changes nothing."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import bichea_torch as bt
from benchmarks import families, proofs
from benchmarks.rescaling import rescaled
from bichea_torch.problem.scaling import scaled
from tests.support import SHORT, assert_solved, first, model_of, simple, squares, tensor

STANCES = ("optimistic", "pessimistic")


def tied_suppliers(seed):
    """A buyer is indifferent between pairs of suppliers, of which the leader builds some."""
    random = np.random.default_rng(seed)
    size, margin, build = (tensor(random.integers(1, 9, 4)) for _ in range(3))
    cost = tensor([2, 2, 5, 5, 9])
    leader = bt.Level(lambda x, y: x @ build - y[..., :4] @ margin, [(0, 1)] * 4, integer=True)
    follower = bt.Level(
        lambda x, y: y @ cost,
        [(0, None)] * 5,
        le=lambda x, y: y[..., :4] - x * size,
        eq=lambda x, y: y.sum(-1) - 7,
    )
    return bt.Problem(leader, follower)


def mixed_integer(seed):
    """A packing of whole items and one divisible good, within a room that the leader sets."""
    random = np.random.default_rng(seed)
    weight, worth, gain = (tensor(random.integers(1, 6, 4)) for _ in range(3))
    leader = bt.Level(lambda x, y: first(x) - y @ gain, [(0, 12)], integer=True)
    follower = bt.Level(
        lambda x, y: -y @ worth,
        [(0, 2)] * 3 + [(0, 1.5)],
        le=lambda x, y: y @ weight - first(x),
        integer=[True] * 3 + [False],
    )
    return bt.Problem(leader, follower)


def smooth(seed):
    """Strictly convex in y, with a curved constraint; one of the ranges is open."""
    random = np.random.default_rng(seed)
    goal, mix = tensor(random.uniform(0.5, 2, 4)), tensor(random.uniform(0.3, 1, (2, 2)))
    leader = bt.Level(lambda x, y: squares(torch.cat([x, y], -1) - goal), [(0, 3), (0, None)])
    follower = bt.Level(
        lambda x, y: (1 + (y - x @ mix).square()).sqrt().sum(-1) + squares(y) / 10,
        [(-1, 4), (None, None)],
        le=lambda x, y: squares(y) - 1,
    )
    return bt.Problem(leader, follower)


FAMILIES = {
    "LP": (tied_suppliers, "exact"),
    "QP": (lambda seed: families.linear_quadratic(4 * seed + 3), "exact"),
    "MILP": (mixed_integer, "exact"),
    "smooth": (smooth, "auto"),
}


def both_runs(problem, seed, **options):
    twin = rescaled(problem, seed)
    return bt.solve(problem, 1, **options), twin.original(bt.solve(twin.problem, 1, **options))


@pytest.mark.parametrize("stance", STANCES)
@pytest.mark.parametrize("kind", FAMILIES)
def test_the_answer_and_its_status_map_back(kind, stance):
    family, method = FAMILIES[kind]
    for seed in range(2 if kind == "smooth" else 5):
        plain, mapped = both_runs(family(seed), seed, method=method, stance=stance)
        assert (mapped.status, mapped.proof) == (plain.status, plain.proof)
        if plain.success.all():
            torch.testing.assert_close(mapped.F, plain.F, rtol=1e-5, atol=1e-5)
        if plain.success.all() and kind in ("QP", "smooth"):  # the others' optima may tie
            torch.testing.assert_close(mapped.x, plain.x, rtol=0, atol=3e-3)


@pytest.mark.parametrize("stance", STANCES)
@pytest.mark.parametrize("kind", ["LP", "QP", "smooth"])
def test_responses_and_duals_map_back(kind, stance):
    for seed in range(3):
        problem = (
            families.linear_quadratic(4 * seed + 1) if kind == "LP" else FAMILIES[kind][0](seed)
        )
        x = [1.5, 2.0] if kind == "smooth" else [5.0] * len(problem.leader.bounds)
        leader = replace(problem.leader, bounds=[(own, own) for own in x], ge=None)
        plain, mapped = both_runs(
            replace(problem, leader=leader), seed, method="nested", stance=stance
        )
        assert mapped.status == plain.status
        for kept, own in [
            (plain.y, mapped.y),
            *zip(plain.duals.values(), mapped.duals.values(), strict=True),
        ]:
            if plain.success.all():
                torch.testing.assert_close(own, kept, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("seed", range(100, 140, 20))
def test_no_claim_in_other_units_contradicts_enumeration(seed):
    for at in range(seed, seed + 20):
        problem, optimum = proofs.enumerated(at)
        twin = rescaled(problem, at)
        result = twin.original(bt.solve(twin.problem, 1, method="exact"))
        expected = {math.inf: "proved infeasible", -math.inf: "unbounded"}.get(optimum, "proved")
        assert proofs.judged(result, optimum) == expected


@pytest.mark.parametrize("method", ["auto", "nested", "gradient", "surrogate", SHORT])
def test_every_view_of_a_run_is_in_the_users_units(method):
    twin, seen = rescaled(simple(f=lambda x, y: first(y - x).cosh()), 3), []
    result = bt.solve(
        twin.problem, 2, method=method, x0=3 * twin.x, callback=lambda view: seen.append(view.x)
    )
    assert_solved(twin.original(result), 2, 1e-4)
    torch.testing.assert_close(result.history.best_F[:, -1], result.F)
    torch.testing.assert_close(seen[-1], result.x, rtol=1e-2, atol=0)
    for sector in result.sectors.values():
        torch.testing.assert_close(sector.F, twin.problem.leader.objective(sector.x, sector.y))
    checked = bt.verify(twin.problem, 2 * twin.x, 3 * twin.y)
    assert checked.follower_gap.item() / twin.f[0] == pytest.approx(math.cosh(1) - 1)
    assert (checked.y / twin.y).item() == pytest.approx(2)
    dots = result.plot("landscape", points=6).axes[0].lines[1].get_xydata()[2]
    assert dots.tolist() == pytest.approx([2 * twin.x.item(), result.best.F.item()], rel=1e-4)


def test_a_game_and_a_users_solver_in_other_units():
    """Two firms answer a tax t with (12 - t)/3 each, in GWh and in Wh; t = 6 earns the most."""
    unit = tensor([1e-5, 1e9])

    def firm(at, factor):
        def profit(x, y):
            return factor * (y / unit)[..., at] * (12 - first(x) / 1e6 - (y / unit).sum(-1))

        return bt.Level(profit, [(0, 12 * unit[at])], maximize=True)

    leader = bt.Level(lambda x, y: first(x) * (y / unit).sum(-1), [(0, 1.2e7)], maximize=True)
    result = bt.solve(bt.Problem(leader, [firm(0, 1e8), firm(1, 1e-4)]), 1)
    assert_solved(result, 24e6)
    assert result.f[0].tolist() == pytest.approx([4e8, 4e-4], rel=1e-3)

    def wanted(x):
        return (12 - x / 1e6) / 3 * unit

    follower = bt.Level(
        lambda x, y: squares((y - wanted(x)) / unit), [(0, 12e-5), (0, 12e9)], solver=wanted
    )
    assert_solved(bt.solve(bt.Problem(leader, follower), 1, method="nested"), 24e6)


def units_of(f, y):
    return scaled(model_of(simple(lambda x, y: first(x), f, y=y))).units


@pytest.mark.parametrize(
    ("f", "bounds", "y_unit"),
    [
        (lambda x, y: first(y - x).cosh(), (-1e9, 1e9), 1),  # only the bound is large
        (lambda x, y: first(y / 1e8 - x).cosh(), (-1e9, 1e9), 1e7),
        (lambda x, y: first(y / 1e8 - x) ** 2, (None, None), 1e7),
        (lambda x, y: first(y * 1e6 - x) ** 2, (0, None), 1e-7),
        (lambda x, y: first(y - (y + 1e-9).log()), (0, None), 1),  # a guard is no unit
        (lambda x, y: first(x * y - y.log()), (1e-9, None), 1),
    ],
)
def test_a_variables_unit_is_read_from_the_functions(f, bounds, y_unit):
    assert abs(math.log10(units_of(f, [bounds]).y.item() / y_unit)) < 1.5


def test_penalties_do_not_set_an_objectives_unit():
    costs = tensor([3, 1e9, 1e9, 1e9])
    assert units_of(lambda x, y: y @ costs, [(0, 10)] * 4).follower[0] == 1
    assert units_of(lambda x, y: y @ costs / 1e6, [(0, 10)] * 4).follower[0] < 1e-5


def test_many_variables_take_after_those_that_were_probed():
    units = units_of(lambda x, y: squares(y / 1e7 - x), [(None, None)] * 300).y
    assert ((units > 1e5) & (units < 1e8)).all()


def test_an_answer_beyond_the_first_stand_in_is_taken_as_x0():
    problem = simple(lambda x, y: first(x).sin() / 1e3 + squares(x / 5e4 - 1), x=[(0, None)])
    result = bt.solve(problem, 1, method="nested", x0=[5e4])
    assert result.success.all() and result.F.item() <= math.sin(5e4) / 1e3
