import json
import math
import re
from pathlib import Path

import pytest

from examples.benchmark.__main__ import main
from examples.benchmark.catalogue import PROBLEMS, Source
from examples.benchmark.markdown import headline, ratio, seconds
from examples.benchmark.measure import Limits, measure
from examples.benchmark.parts import PARTS
from examples.benchmark.verdicts import digits, judge

ROOT = Path(__file__).parents[2]
TINY = ["--scale", "0.001", "--repeat", "0.001"]


def answer(time, value, violation=0.0, status="optimal", maximise=False):
    return {"status": status, "seconds": time, "value": value, "violation": violation, "maximise": maximise}


def stopped(time):
    return {"status": "cut off", "seconds": time, "stopped": True}


def judged(optimum=None, **results):
    judge(results, optimum)
    return results


def test_the_speed_up_is_against_the_fastest_peer_that_is_right():
    results = judged(RLS=answer(2, 1.0), SCS=answer(4, 0.9, violation=0.1), ECOS=answer(20, 1.0), CLARABEL=stopped(60))
    assert [seconds(result) for result in results.values()] == ["2.0", "4.0, off by 1e-01", "20", "> 60"]
    assert ratio(results) == "10×"


def test_a_stopped_peer_makes_the_speed_up_a_bound_and_confirms_nothing():
    results = judged(RLS=answer(2, 1.0), SCS=stopped(30))
    assert (seconds(results["RLS"]), ratio(results)) == ("2.0 †", "> 15×")
    assert seconds(judged(optimum=1.0, RLS=answer(2, 1.0))["RLS"]) == "2.0"


@pytest.mark.parametrize(
    "ours",
    [answer(1, 1.01), answer(1, 1.0, 1e-3), answer(1, math.nan), answer(1, 1.0, math.nan), answer(1, 1.0, 0, "x")],
)
def test_a_wrong_answer_by_rls_earns_no_speed_up(ours):
    assert ratio(judged(RLS=ours, ECOS=answer(20, 1.0))) == "-"


def test_the_reference_of_a_maximum_is_the_largest_value():
    results = judged(RLS=answer(1, 1.0, maximise=True), ECOS=answer(1, 2.0, maximise=True))
    assert [result["right"] for result in results.values()] == [False, True]


def test_a_peer_that_gave_up_shows_no_time_and_is_no_rival():
    results = judged(RLS=answer(2, 1.0), ECOS={"status": "SolverError", "seconds": 0.1}, SCS=answer(1, 1.0))
    assert (seconds(results["ECOS"]), ratio(results)) == ("no answer", "0.50×")


@pytest.mark.parametrize(
    ("name", "ours", "ending"),
    [("landing", answer(4, 1.0), "0.25×"), ("inventory", answer(4, 1.0), "0.25×"), ("battery", answer(0.1, 2.0), "-")],
)
def test_the_headline_ends_with_the_worst_row_of_the_run(name, ours, ending):
    times = {"inventory": 0.5, "battery": 1, "landing": 1, "max_cut": 2}
    rows = {problem: judged(RLS=answer(time, 1.0), SCS=answer(1, 1.0)) for problem, time in times.items()}
    rows["softmax"] = judged(RLS=answer(100, 1.0), SCS=stopped(1))
    rows[name] = judged(RLS=ours, SCS=answer(1, 1.0))
    lines = [line for line in headline(rows).splitlines() if line.startswith("| `")]
    assert len(lines) == len({"inventory", "max_cut", name})
    assert lines[-1].startswith(f"| `{name}`")
    assert lines[-1].endswith(f"| {ending} |")


@pytest.mark.parametrize(
    ("ours", "reference", "count"),
    [
        (answer(1, 1 + 4e-7), answer(1, 1.0), 6),
        (answer(1, 1.0, violation=3e-5), answer(1, 1.0), 4),
        (answer(1, 1.0), answer(1, 1.0), 10),
        (answer(1, 1.0, violation=math.nan), answer(1, 1.0), None),
        (answer(1, 1.0), answer(1, 1.0, status="user_limit"), None),
        (stopped(1), answer(1, 1.0), None),
    ],
)
def test_digits_are_those_of_the_objective_and_the_constraints_as_far_as_the_reference_goes(ours, reference, count):
    assert digits(ours, reference) == count


@pytest.mark.parametrize("name", PROBLEMS)
def test_rls_agrees_with_clarabel_on_each_model(name):
    build = Source(None, 0.001).builder(name)
    problem = build()
    assert problem.solve(solver="RLS") == pytest.approx(build().solve(solver="CLARABEL"), rel=1e-5, abs=1e-5)
    assert problem.status == "optimal"


def test_a_solve_is_stopped_at_the_cut_off():
    result = measure(Source(None, 0.1).builder("softmax"), "SCS", Limits(0.01, math.inf, 0.001))
    assert (result["status"], result["stopped"]) == ("cut off", True)


@pytest.fixture
def docs(tmp_path):
    (tmp_path / "docs").mkdir()
    for page in ["docs/benchmarks.md", "README.md"]:
        (tmp_path / page).write_bytes((ROOT / page).read_bytes())
    return tmp_path / "docs"


def test_the_command_fills_the_page_and_keeps_the_rows_of_an_earlier_run(tmp_path, docs):
    options = [*TINY, "--peers", "CLARABEL", "--output", str(docs)]
    main(["--problems", "np_reviews", *options])
    main(["--parts", "problems", "--problems", "trend_filter", *options])

    stored = json.loads((docs / "benchmarks.json").read_text())
    assert list(stored["problems"]) == ["np_reviews", "trend_filter"]
    assert all(result["right"] for row in stored["problems"].values() for result in row.values())
    page = (docs / "benchmarks.md").read_text(encoding="utf-8")
    assert page.count("| `trend_filter` (generated) |") == 2
    assert page.count("| `np_reviews` (generated) |") >= 3
    assert stored["machine"] in page
    assert "--problems np_reviews --peers CLARABEL --scale 0.001" in page
    assert "--parts problems --problems trend_filter" in page
    assert "| 200 × 200 | 200 |" in page
    assert all(row["RLS"]["error"] < 1e-2 for row in stored["derivatives"].values())
    assert "| `np_reviews` (generated) |" in (tmp_path / "README.md").read_text(encoding="utf-8")
    assert {path.name for path in (docs / "images").iterdir()} == {"benchmark-problems.png", "benchmark-growth.png"}


def test_a_fresh_run_leaves_no_figure_of_an_earlier_one(tmp_path, docs):
    (docs / "benchmarks.json").write_text('{"machine": "An abacus.", "imports": {"cvxpy": 1.0}}')
    (docs / "images").mkdir()
    (docs / "images" / "benchmark-growth.png").touch()
    options = ["--parts", "accuracy", "--problems", "fair_hinge_german", "--fresh", "--output", str(docs)]
    with pytest.raises(SystemExit, match="has no file"):
        main([*options, "--data", str(tmp_path)])
    assert "An abacus." in (docs / "benchmarks.json").read_text()

    main([*options, *TINY])
    (row,) = json.loads((docs / "benchmarks.json").read_text())["accuracy"].values()
    assert row["tight"]["digits"] >= 8
    assert row["tight"]["passes"] > row["default"]["passes"]
    pages = "".join(page.read_text(encoding="utf-8") for page in [docs / "benchmarks.md", tmp_path / "README.md"])
    blocks = dict(re.findall(r"(?s)<!-- benchmark (\w+) -->\s*(.*?)\s*<!-- end -->", pages))
    assert blocks.keys() == {"machine", "headline", *PARTS}
    assert {name for name, text in blocks.items() if text != "Not measured."} == {"machine", "accuracy"}
    assert "An abacus." not in pages
    assert str(tmp_path) not in pages
    assert list((docs / "images").iterdir()) == []


def test_an_optimum_on_the_files_is_not_held_against_a_generated_model(tmp_path):
    (tmp_path / "optima.json").write_text('{"max_cut": -1}')
    files = ["--data", str(tmp_path), "--optima", str(tmp_path / "optima.json"), "--output", str(tmp_path)]
    main(["--parts", "problems", "--problems", "max_cut", "--peers", "CLARABEL", *files, *TINY])
    ours = json.loads((tmp_path / "benchmarks.json").read_text())["problems"]["max_cut"]["RLS"]
    assert (ours["right"], ours["real"]) == (True, False)


def test_rows_from_another_machine_are_not_mixed_in(tmp_path):
    (tmp_path / "benchmarks.json").write_text('{"machine": "An abacus."}')
    with pytest.raises(SystemExit, match="An abacus"):
        main(["--output", str(tmp_path)])


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SystemExit, match=r"has no file german\.data"):
        main(["--data", str(tmp_path), "--output", str(tmp_path / "out")])
