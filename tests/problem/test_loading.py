import pytest

import bichea_torch as bt
from tests.support import ROOT, tensor

SOURCE = """import bichea_torch as bt
from helper import SHIFT
level = bt.Level(lambda x, y: x[..., 0] + SHIFT, [(0, 1)])
{name} = bt.Problem(level, level)
"""


def write(folder, name="problem", shift=1):
    folder.mkdir(exist_ok=True)
    (folder / "helper.py").write_text(f"SHIFT = {shift}\n")
    text = SOURCE.format(name=name).replace("\n", "\r\n")
    (folder / "my é.py").write_bytes(text.encode("utf-8-sig"))
    return folder / "my é.py"


def test_files_load_with_a_bom_crlf_accents_and_their_own_siblings(tmp_path):
    problems = [bt.get_problem(write(tmp_path / f"à b{n}", shift=n)) for n in (1, 2)]
    assert [float(p.leader.objective(tensor([0]), None)) for p in problems] == [1, 2]
    assert problems[0].name == "my é"


def test_a_file_without_problem_lists_what_it_defines(tmp_path):
    path = write(tmp_path, name="market")
    with pytest.raises(bt.ProblemError, match="It defines: market"):
        bt.get_problem(path)
    assert bt.get_problem(f"{path}:market").name == "market"


def test_names_take_any_case_and_a_size():
    problem = bt.get_problem("smd1-100+101")
    assert (problem.name, len(problem.follower.bounds)) == ("SMD1-100+101", 101)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("SDM1", "Did you mean SMD1"),
        ("TP1-5+5", "fixed size"),
        ("TP9-4+5", "nx = ny"),
        ("SMD1-1000000000+5", "limit is 1,000,000"),
        ("SMD1-10+2", "ny > nx // 2"),
        (str(ROOT / "missing.py"), "Cannot read"),
        (7, "string or a path"),
    ],
)
def test_wrong_names_say_why(spec, message):
    with pytest.raises(bt.ProblemError, match=message):
        bt.get_problem(spec)
