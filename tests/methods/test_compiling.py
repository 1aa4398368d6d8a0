import numpy as np
import pytest
import torch
from torch._dynamo import config
from torch._dynamo.utils import counters

import bichea_torch as bt
from benchmarks.stepping import Stepper
from tests.support import SHORT, assert_solved, first, leader, simple, squares


def awkward():
    """Integers, an equality, a block of constraints, and values that are not numbers."""
    return bt.Problem(
        bt.Level(
            lambda x, y: first(x - 1).sqrt() + squares(y),
            [(0, 5), (0, 9)],
            integer=[False, True],
            eq=lambda x, y: x[..., 1] - 4,
        ),
        bt.Level(lambda x, y: -squares(y - x), [(-2, 6)] * 2, le=lambda x, y: y - x, maximize=True),
    )


# Only with many walks does the compiler pad its buffers.
@pytest.mark.filterwarnings("error:Could not compile")
@pytest.mark.parametrize(
    ("problem", "rules", "seeds"), [(bt.get_problem("TP2"), "program", 24), (awkward(), "paper", 3)]
)
def test_one_graph_serves_every_sector_and_agrees_with_the_eager_step(problem, rules, seeds):
    settings = bt.Bichea(
        population=20, generations=8, steps=5, digits=lambda g: 4 + g % 3, rules=rules
    )
    eager, compiled = (Stepper(problem, range(seeds), settings, compile=c) for c in (False, True))
    graphs = []
    for index in range(settings.generations):
        compiled.state = eager.state
        eager.step(index)
        compiled.step(index)
        graphs.append(counters["stats"]["unique_graphs"])
        torch.testing.assert_close(compiled.state.members.point, eager.state.members.point)
    assert graphs[0] == graphs[-1] > 0
    paid = compiled.search.init_cost + settings.generations * compiled.search.step_cost
    assert (compiled.evaluator.counts.sum(0) == paid).all()


def test_a_change_in_what_the_users_function_reads_is_noticed():
    data = {"goal": 3.0}
    problem = simple(lambda x, y: (first(x) - data["goal"]) ** 2)
    settings = bt.Bichea(population=4, generations=4, steps=1)
    eager, compiled = (Stepper(problem, [0], settings, compile=c) for c in (False, True))
    with torch.compiler.set_stance(force_backend="eager"):
        for index, data["goal"] in enumerate([3.0, 1.0]):
            eager.step(index)
            compiled.step(index)
    torch.testing.assert_close(compiled.state.members.scores.F, eager.state.members.scores.F)


def test_a_function_that_cannot_be_compiled_warns_once_and_runs_eagerly():
    def opaque(x, y):
        return torch.tensor(np.array(leader(x, y).tolist()), device=x.device)

    with pytest.warns(UserWarning, match="running eagerly") as caught:
        result = bt.solve(simple(torch.compiler.disable(opaque)), 2, method=SHORT, compile=True)
    assert sum("running eagerly" in str(warning.message) for warning in caught) == 1
    assert_solved(result, 2)


def test_a_problem_is_traced_once_and_a_sweep_over_its_data_stays_compiled():
    def final(goal, compile):
        problem = simple(lambda x, y: (first(x) - goal) ** 2)
        stepper = Stepper(problem, [0], bt.Bichea(population=4, generations=4), compile=compile)
        stepper.step(0)
        return stepper.state.members.scores.F

    with torch.compiler.set_stance(force_backend="eager"), config.patch(recompile_limit=1):
        final(1, True)
        graphs = counters["stats"]["unique_graphs"]
        final(1, True)
        assert counters["stats"]["unique_graphs"] == graphs
        torch.testing.assert_close(final(2, True), final(2, False))
        assert counters["stats"]["unique_graphs"] == graphs + 1
