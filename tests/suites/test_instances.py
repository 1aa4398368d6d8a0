"""MPS and AUX files."""

import gzip
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bichea_torch as bt
from bichea_torch.problem.reading.forms import read
from tests.support import assert_solved, command, model_of, tensor

# Moore and Bard's example (1990), whose optimum is -22.
MPS = """NAME example
ROWS
 N cost
 L a
 L b
 L c
 G d
COLUMNS
 m 'MARKER' 'INTORG'
 x cost -1 a -25
 x b 1 c 2
 x d 2
 y cost -10 a 20
 y b 2 c -1
 y d 10
 m 'MARKER' 'INTEND'
RHS
 rhs a 30 b 10
 rhs c 15 d 15
BOUNDS
 UP bnd x 10
 LI bnd y 0
ENDATA
"""
BY_INDEX = "N 1\nM 4\nLC 1\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1.\nOS 1\n"
BY_NAME = (
    "@NUMVARS\n1\n@NUMCONSTR\n4\n@OBJSENSE MAX\n@VARSBEGIN\ny -1\n@VARSEND\n"
    "@CONSTSBEGIN\na\nb\nc\nd\n@NAME\nan example\n@MPS\nstale.mps\n# written by hand"
)


def written(folder, mps=MPS, aux=BY_INDEX, encoding="utf-8"):
    (folder / "p.aux").write_bytes(aux.encode(encoding))
    (folder / "p.mps").write_bytes(mps.encode(encoding))
    return folder / "p.mps"


@pytest.mark.parametrize("aux", [BY_INDEX, BY_NAME, "N 1 M 4 LC y LR a LR b LR c LR d LO 1"])
def test_both_dialects_as_editors_save_them(tmp_path, aux):
    texts = (text.replace("\n", " \r\n").replace(" x ", "\tx\t") for text in (MPS, aux))
    result = bt.solve(bt.get_problem(written(tmp_path, *texts, "utf-8-sig")), 1, method="exact")
    assert_solved(result, -22)
    assert (result.x.item(), result.y.item(), result.problem.name) == (2, 2, "p")


def test_the_command_takes_the_aux_file_of_a_compressed_model(tmp_path):
    path = written(tmp_path)
    path.with_name("p.mps.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    done = command("run", tmp_path / "p.aux", "--seeds", 2)
    assert done.returncode == 0 and "F = -22" in done.stdout and "proved" in done.stdout


def test_legacy_interdiction(tmp_path):
    """Two of the items worth 5, 4 and 3 fit, and the leader can remove one."""
    columns = "".join(f" y{worth} p -{worth} room 1\n" for worth in (5, 4, 3))
    bounds = "".join(f" BV b y{worth}\n" for worth in (5, 4, 3))
    mps = f"ROWS\n N p\n L room\nCOLUMNS\n{columns}RHS\n r room 2\nBOUNDS\n{bounds}ENDATA"
    aux = "N 3 M 4 LC 3 LC 4 LC 5 LR 1 LR 2 LR 3 LR 4 LO -5 LO -4 LO -3 OS 1 IC 1 IC 1 IC 1 IB 1"
    result = bt.solve(bt.get_problem(written(tmp_path, mps, aux)), 1, method="exact")
    assert_solved(result, 7)
    assert result.x.tolist() == [[1, 0, 0]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x d 2", "x e 2", r"p\.mps, line 12: there is no row 'e'"),
        ("x d 2", "x d 2,5", r"p\.mps, line 12: '2,5' is not a number"),
        ("UP bnd x", "UP bnd z", r"p\.mps, line 21: there is no column 'z'"),
        ("RHS\n", "QUADOBJ\n", r"p\.mps, line 17: 'QUADOBJ' is not a section"),
        ("y d 10", "y cost 10", r"p\.mps, line 15: 'y' has two coefficients in 'cost'"),
        ("c 15 d 15", "c 15 a 15", r"p\.mps, line 19: the row 'a' has two values"),
        (" L a\n", " L a row\n", r"p\.mps, line 4: .*space"),
        ("ENDATA", "", r"p\.mps, line 22: .*cut short"),
        ("LR 3", "LR 4", r"p\.aux, line 7: there is no row 4"),
        ("LR 3", "LR 2", r"p\.aux, line 7: .*twice"),
        ("M 4", "M 5", r"p\.aux, line 2: .*5 constraints, but 4"),
        ("OS 1", "@OBJESENSE MAX", r"p\.aux, line 9: .*Did you mean @OBJSENSE"),
    ],
)
def test_a_bad_file_is_named_with_its_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(bt.ProblemError, match=message):
        bt.get_problem(written(tmp_path, MPS.replace(old, new), BY_INDEX.replace(old, new)))


FIXED = """NAME          the example
ROWS
 N  the cost
 L  row a     $ with a comment
 L  b
 L  c
 G  d
COLUMNS
    m         'MARKER'                 'INTORG'
    my x      the cost  -1             row a     -25
    my x      b         1              c         2
    my x      d         2              $ and another
    y         the cost  -10            row a     20
    y         b         2              c         -1
    y         d         10
RHS
              row a     30             b         10
              c         15             d         15
BOUNDS
 UP           my x      10
 LI           y         0
ENDATA
"""
AS_SAVED = {
    "a second RHS": MPS.replace("BOUNDS", " other a 0 c 3\nBOUNDS"),
    "a second RANGES": MPS.replace("BOUNDS", "RANGES\n wide a 1000\n narrow a 1 b 1\nBOUNDS"),
    "second BOUNDS": MPS.replace("ENDATA", " UP other x 1\n BV other y\nENDATA"),
    "comments": MPS.replace(" L a\n", " L a $ a row\n$ alone\n").replace("d 10", "d 10 $ b 7"),
    "names with dollars": MPS.replace(" b", " $b"),
    "fixed columns": FIXED,
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_files_as_people_save_them(tmp_path, name):
    problem = bt.get_problem(written(tmp_path, AS_SAVED[name]))
    assert_solved(bt.solve(problem, 1, method="exact"), -22)


def test_a_files_matrices_are_read_without_probing_its_functions(tmp_path):
    names = [f"v{at}" for at in range(600)]
    columns = "".join(f" {name} cost 1 r{at % 300} 1\n" for at, name in enumerate(names))
    rows = "".join(f" G r{at}\n" for at in range(300))
    limits = "".join(f" rhs r{at} {at % 7}\n" for at in range(300))
    mps = f"ROWS\n N cost\n{rows}COLUMNS\n{columns}RHS\n{limits}ENDATA"
    aux = "N 300 M 300 " + " ".join(f"LC {300 + at} LO 1 LR {at}" for at in range(300))
    reading = read(model_of(bt.get_problem(written(tmp_path, mps, aux))))
    assert reading.follower.kind == "LP" and sum(reading.costs) < 30
    values = reading.polynomials.follower(np.arange(600.0))
    assert values[1:].tolist() == [2 * at + 300 - at % 7 for at in range(300)]


def test_a_missing_half_is_named(tmp_path):
    written(tmp_path).with_suffix(".aux").unlink()
    with pytest.raises(bt.ProblemError, match=r"p\.aux must lie beside"):
        bt.get_problem(tmp_path / "p.mps")


BOUNDS = {
    (0, math.inf): [], (-2, 7): ["LO -2", "UP 7"], (3, 3): ["FX 3"],
    (-math.inf, -1): ["UP -1"], (-math.inf, math.inf): ["FR"], (-math.inf, 4): ["MI", "UP 4"],
}  # fmt: skip


@given(seed=st.integers(0, 2**32))
def test_a_random_problem_survives_its_files(tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    n, m = random.integers(2, 6), random.integers(1, 5)
    matrix, rhs, room = random.normal(size=(m + 2, n)), random.normal(size=m), random.random(m)
    senses, limits = (
        random.choice(list("LGE"), m),
        [list(BOUNDS)[k] for k in random.integers(6, size=n)],
    )
    chosen, theirs = random.permutation(n)[: random.integers(1, n)], random.random(m) < 0.5
    lines = ["ROWS", *(f" {s} r{i}" for i, s in enumerate(senses)), f" N r{m}", "COLUMNS"]
    lines += [f" c{j} r{i} {matrix[i, j]}" for j in range(n) for i in range(m + 1)]
    lines += ["RHS", *(f" b r{i} {rhs[i]}" for i in range(m))]
    lines += ["RANGES", *(f" b r{i} {room[i]}" for i in range(m)), "BOUNDS"]
    lines += [f" {own[:2]} b c{j}{own[2:]}" for j in range(n) for own in BOUNDS[limits[j]]]
    aux = f"N {len(chosen)} M {theirs.sum()} " + "".join(f"LR {i} " for i in np.flatnonzero(theirs))
    aux += "".join(f"LC {j} LO {matrix[-1, j]} " for j in chosen)
    model = model_of(
        bt.get_problem(written(tmp_path_factory.mktemp("p"), "\n".join([*lines, "ENDATA"]), aux))
    )

    z, mine = random.normal(size=n), ~np.isin(np.arange(n), chosen)
    low = rhs - room * (senses == "L")
    slack = np.array([matrix[:m] @ z - low, low + room - matrix[:m] @ z])
    objectives = matrix[m] @ z, matrix[-1, ~mine] @ z[~mine]
    for level, own, rows, value in zip(
        (model.leader, model.follower), (mine, ~mine), (~theirs, theirs), objectives, strict=True
    ):
        found = level.raw(tensor(z[None, mine]), tensor(z[None, ~mine]))[0]
        torch.testing.assert_close(found, tensor([value, *slack[:, rows].ravel()]))
        assert torch.stack([level.box.lowest, level.box.highest], 1).equal(tensor(limits)[own])
