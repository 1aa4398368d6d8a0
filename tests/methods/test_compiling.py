import numpy as np
import pytest
import torch
from torch._dynamo.utils import counters

import bichea_torch as bt
from benchmarks.stepping import Stepper
from tests.support import SHORT, assert_solved, leader, simple


@pytest.mark.filterwarnings("error:Could not compile")
def test_one_graph_serves_every_sector_and_agrees_with_the_eager_step():
    settings = bt.Bichea(population=20, generations=8, steps=5, digits=lambda g: 4 + g % 3)
    problem, graphs = bt.get_problem("TP1"), []
    eager, compiled = (Stepper(problem, [0, 1, 2], settings, compile=c) for c in (False, True))
    for index in range(settings.generations):
        compiled.state = eager.state
        eager.step(index)
        compiled.step(index)
        graphs.append(counters["stats"]["unique_graphs"])
        torch.testing.assert_close(compiled.state.members.point, eager.state.members.point)
    assert graphs[0] == graphs[-1] > 0


def test_a_function_that_cannot_be_compiled_warns_once_and_runs_eagerly():
    def opaque(x, y):
        return torch.tensor(np.array(leader(x, y).tolist()), device=x.device)

    with pytest.warns(UserWarning, match="running eagerly") as caught:
        result = bt.solve(simple(torch.compiler.disable(opaque)), 2, method=SHORT, compile=True)
    assert sum("running eagerly" in str(warning.message) for warning in caught) == 1
    assert_solved(result, 2)
