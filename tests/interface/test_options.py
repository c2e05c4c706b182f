"""The options' errors, and the log."""

import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_rls
from cvxpy_rls.engine.settings import METHODS, Settings, read_settings

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

BAD_VALUES = {
    "fom": ["newton", 1],
    "eps": [0, 1, -1e-3, math.nan, "1e-6"],
    "max_iters": [0, 2.5, True, math.inf],
    "time_limit": [0, -1, math.nan],
    "algorithm": ["barrier", "ADMM", 1],
    "verbose": ["yes", 2],
    "callback": [3],
    "feasible": ["no"],
    "presolve": ["no", 2],
    "level_step": [0, 1],
    "restart_factor": [1.5],
    "initial_level": [math.inf, math.nan],
    "copies": [0, 1.5],
    "step_size": [0, math.inf],
    "step_decrease": [1],
    "step_increase": [1, 0.5],
}


def small_problem():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x[0] + 2 * x[1] <= 1])


@pytest.mark.parametrize("name", [option.name for option in dataclasses.fields(Settings)])
def test_a_bad_value_names_the_option(name):
    for value in BAD_VALUES[name]:
        with pytest.raises(ValueError, match=f"option {name} must be"):
            cvxpy_rls.RLS(**{name: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps_abs": 1e-3}, "here it is called 'eps'"),
        ({"TimeLimit": 5}, "here it is called 'time_limit'"),
        ({"B": 0.9}, "here it is called 'restart_factor'"),
        ({"feasable": True}, "Did you mean 'feasible'"),
        ({"xyzzy": 1}, "Its options are algorithm, fom, eps"),
        ({"level_step": 0.95}, r"level_step \(0.95\) must be below restart_factor"),
    ],
)
def test_a_wrong_option_says_what_to_write(options, message):
    problem = small_problem()
    with pytest.raises(ValueError, match=message):
        problem.solve(solver="RLS", **options)
    assert problem.solve(solver="RLS") == pytest.approx(0.8, rel=1e-5)


def test_values_may_be_written_in_other_types():
    settings = read_settings({"max_iters": 1e3, "eps": np.float32(0.5), "time_limit": math.inf, "copies": None})
    assert settings == Settings(max_iters=1000, eps=0.5)
    assert type(settings.max_iters) is int


@pytest.mark.parametrize("fom", METHODS)
def test_nothing_is_printed_unless_asked(fom, capfd):
    small_problem().solve(solver="RLS", fom=fom, max_iters=100)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("fom", METHODS)
def test_the_log_has_a_header_rows_and_a_summary(fom, capsys):
    problem = small_problem()
    problem.solve(solver=cvxpy_rls.RLS(verbose=True), fom=fom, max_iters=1000)
    log, stats = capsys.readouterr().out, problem.solver_stats.extra_stats
    method = "algorithm auto" if fom == "quasi_newton" else f"fom {fom}"
    for line in ["2 variables, 1 constraint rows", f"{method}, eps 1e-06, max_iters 1000", f"{stats.passes} passes"]:
        assert line in log
    assert f"status:    {problem.status}, by {stats.algorithm}" in log
    assert stats.reason in " ".join(log.split())
    header, *rows = (line for line in log.split("algorithm:")[-1].splitlines() if "|" in line)
    assert 1 <= len(rows) < 100
    assert len({tuple(map(len, row.split("|"))) for row in [header, *rows]}) == 1
    last = dict(zip(map(str.strip, header.split("|")), map(float, rows[-1].split("|")), strict=True))
    assert last["iter"] == stats.history[-1].iteration
    assert last["objective"] == pytest.approx(0.8, rel=1e-2)
