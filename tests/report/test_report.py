import csv
import io
import math
from dataclasses import replace

import pytest
from markdown_it import MarkdownIt
from matplotlib import pyplot
from scipy import stats
from selenium.webdriver.common.by import By

import bichea_torch as bt
from bichea_torch.report.comparison import write_report
from bichea_torch.report.significance import holm, rank_sum
from bichea_torch.report.tables import Table, as_csv, as_latex, as_markdown
from tests.support import SHORT, command, first, simple, tensor

NAME = "<b>=A1_%</b>"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, problem = (
        tmp_path_factory.mktemp("report"),
        simple(name=NAME, known_optimum=bt.Optimum(2)),
    )
    results = [
        bt.solve(problem, 8, method=m) for m in (SHORT, replace(SHORT, refine=False), "nested")
    ]
    for at, result in enumerate(results):
        result.save(folder / f"{at}.json")
    done = command("report", folder, "--out", folder / "out")
    assert done.returncode == 0, done.stderr
    return folder / "out", results


def rows(path):
    return list(csv.DictReader(io.StringIO(path.read_text())))


def test_the_tables_hold_the_results_statistics(report):
    out, results = report
    row, F = rows(out / "tables" / "objectives.csv")[1], results[1].F.numpy()
    assert (row["problem"], row["method"]) == (NAME, "bichea, refine=False")
    assert float(row["mean F"]) == pytest.approx(F.mean())
    assert float(row["variance F"]) == pytest.approx(F.var(ddof=1), rel=0.01)
    assert [own["success rate"] for own in rows(out / "tables" / "reliability.csv")] == [
        "1.0",
        "0.0",
        "1.0",
    ]
    tests = rows(out / "tables" / "method_tests.csv")
    assert [own["p"] for own in tests if own["A"].endswith("True") and own["B"] == "nested"] == [
        "1.0"
    ] * 2
    assert len(rows(out / "tables" / "sector_tests.csv")) == 2 * 2 * 6
    assert (
        sorted(file.suffix for file in (out / "figures").iterdir()) == [".pdf"] * 4 + [".png"] * 4
    )


def test_the_page_stands_alone_in_a_browser(report, browser, tmp_path):
    (tmp_path / "alone.html").write_bytes((report[0] / "index.html").read_bytes())
    browser.get((tmp_path / "alone.html").as_uri())
    assert browser.find_element(By.TAG_NAME, "td").text == NAME
    assert not browser.find_elements(By.TAG_NAME, "b")
    widths = [own.get_property("naturalWidth") for own in browser.find_elements(By.TAG_NAME, "img")]
    assert len(widths) == 4 and min(widths) > 900


def test_names_stay_text_in_every_format():
    table = Table("t", "Title", ["name", "value"], [[NAME, -1.5], ["=1+1 | *a*\n\\x$", math.nan]])
    assert list(csv.reader(io.StringIO(as_csv(table))))[1:] == [
        [NAME, "-1.5"],
        ["'=1+1 | *a*\n\\x$", ""],
    ]
    html = MarkdownIt().enable("table").render(as_markdown(table))
    assert "<td>&lt;b&gt;=A1_%&lt;/b&gt;</td>" in html and "<td>=1+1 | *a* \\x$</td>" in html
    assert r"\textless{}b\textgreater{}=A1\_\%\textless{}/b\textgreater{} & -1.5 \\" in as_latex(
        table
    )
    assert r"\textbackslash{}x\$" in as_latex(table)


def test_rank_sums_and_holm():
    z = (9 - 4.5 - 0.5) / math.sqrt(3 * 3 * 7 / 12)  # U = 9 of 9, with continuity
    assert rank_sum(tensor([1, 2, 3, math.nan]), tensor([4, 5, 6])) == pytest.approx(
        2 * stats.norm.sf(z)
    )
    assert rank_sum(tensor([1, 1]), tensor([1, 1])) == 1
    corrected = holm([0.01, 0.04, math.nan, 0.03, 0.005])
    assert corrected == pytest.approx([0.03, 0.06, math.nan, 0.06, 0.02], nan_ok=True)


def test_plot_has_the_sectors_and_a_logarithmic_error(report):
    figure = report[1][0].plot()
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == [
        "EO_F",
        "O_F",
        "O_f",
        "EO_f",
    ]
    assert figure.axes[-1].get_yscale() == "log"
    pyplot.close(figure)


def test_results_with_no_feasible_seed_or_no_step_are_reported(tmp_path):
    hopeless = simple(
        lambda x, y: first(x) * math.nan, name="$\\broken{$", known_optimum=bt.Optimum(0)
    )
    results = [bt.solve(hopeless, 1, method=SHORT), bt.solve(simple(), 1, max_evaluations=60)]
    write_report(results, tmp_path)
    assert [row["feasible"] for row in rows(tmp_path / "tables" / "reliability.csv")] == ["0", "1"]


def test_a_seed_that_the_check_found_feasible_counts_whatever_its_violation(tmp_path):
    result = bt.solve(simple(), 2, method="nested")
    write_report([replace(result, violation=tensor([1e-5, 1e-5]))], tmp_path)
    assert float(rows(tmp_path / "tables" / "objectives.csv")[0]["median F"]) == pytest.approx(2)
