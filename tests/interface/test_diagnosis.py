"""The reason names the constraints or variables behind a solve with no optimum."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_rls.interface import diagnosis
from cvxpy_rls.interface.mentions import constraint_text, entries_text

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

ALGORITHMS = ["auto", "level_set", "interior_point", "admm"]


def reason(problem, status, **options):
    problem.solve(solver="RLS", **options)
    assert problem.status.startswith(status)
    return problem.solver_stats.extra_stats.reason


def dispatch(hours=48):
    """Coal is out for three hours, and gas alone cannot meet the demand."""
    coal, gas = cp.Variable(hours, name="coal"), cp.Variable(hours, name="gas")
    capacity = np.full(hours, 100.0)
    capacity[20:23] = 0.0
    demand = 80 + 10 * np.sin(np.arange(hours))
    rows = [coal + gas >= demand, coal <= capacity, gas <= 50, cp.sum(gas) <= 1000 * hours, coal >= 0, gas >= 0]
    return cp.Problem(cp.Minimize(cp.sum(coal + 3 * gas)), rows)


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_conflict_is_named_with_its_rows(algorithm, presolve):
    text = reason(dispatch(), "infeasible", algorithm=algorithm, presolve=presolve)
    assert "certificate: constraint 0 `<48 array> <= coal + gas` at [20:23] (50%)" in text
    assert "constraint 2 `gas <= 50.0` at [20:23] (25%)" in text
    assert text.count("`") == 6


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_idle_atoms_and_rows_of_data_are_left_out(algorithm):
    x, data = cp.Variable(30, name="x"), np.random.default_rng(0).normal(size=(80, 30))
    idle = [cp.norm(x) <= 50, cp.sum_squares(x) <= 900, data @ x <= 100]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [*idle, cp.abs(x) <= 1, x[4] >= 2])
    text = reason(problem, "infeasible", algorithm=algorithm)
    assert "`abs(x) <= 1.0` at [4] " in text
    assert text.count("`") == 4


def test_variables_that_run_off_with_a_slack():
    x, t = cp.Variable(2, name="x"), cp.Variable(name="t")
    text = reason(cp.Problem(cp.Minimize(t - 2 * x[0]), [cp.norm1(x) <= t]), "unbounded")
    assert "x at [0]" in text
    assert "first: t;" in text or text.endswith("; t.")


@pytest.mark.skipif(not hasattr(cp.Constraint, "set_label"), reason="needs labels")
def test_a_label_replaces_the_text():
    problem = dispatch()
    problem.constraints[1].set_label("outage")
    assert '"outage" at [20:23]' in reason(problem, "infeasible")


def test_shares_do_not_depend_on_the_scale_of_a_row():
    x = cp.Variable(name="x")
    assert reason(cp.Problem(cp.Minimize(x), [1e4 * x >= 1e4, x <= 0]), "infeasible").count("(50%)") == 2


def test_attributes_cones_and_matrices():
    x, m = cp.Variable(3, name="x", nonneg=True), cp.Variable((2, 3), name="m")
    assert "attributes of the variable x" in reason(cp.Problem(cp.Minimize(0), [cp.sum(x) <= -1]), "infeasible")
    assert "`SOC(" in reason(cp.Problem(cp.Minimize(0), [cp.SOC(cp.Constant(1), x), x[0] >= 2]), "infeasible")
    assert "`m <= 1.0` at [1, 0] " in reason(cp.Problem(cp.Minimize(0), [m <= 1, m[1, 0] >= 2]), "infeasible")


def test_rewritten_problems_are_named_as_written():
    x, z = cp.Variable(name="x", pos=True), cp.Variable(name="z", complex=True)
    assert "`x <= 1.0`" in reason(cp.Problem(cp.Minimize(x), [x <= 1, x >= 2]), "infeasible", gp=True)
    assert "first: x." in reason(cp.Problem(cp.Maximize(x), [x >= 2]), "unbounded", gp=True)
    assert "`abs(z) <= 1.0`" in reason(cp.Problem(cp.Minimize(0), [cp.abs(z) <= 1, z == 2j]), "infeasible")


def test_a_parameter_that_makes_a_conflict():
    x, limit = cp.Variable(3, name="x"), cp.Parameter(3, name="limit")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1, x <= limit])
    for limit.value in (np.full(3, 2.0), np.full(3, 3.0)):
        reason(problem, "optimal")
    limit.value = np.array([2.0, 0.5, 2.0])
    assert "`x <= limit` at [1] " in reason(problem, "infeasible")


def test_many_constraints_take_few_words():
    x = cp.Variable(200)
    text = reason(cp.Problem(cp.Minimize(0), [cp.sum(x) >= 1, *(entry <= 0 for entry in x)]), "infeasible")
    assert "and 196 more" in text
    assert len(text) < 600


def test_no_data_is_printed():
    x = cp.Variable(300, name="x")
    for matrix in (np.full((400, 300), 0.123), 0.123 * sp.eye_array(400, 300, format="csr")):
        assert constraint_text(matrix @ x <= np.ones(400)) == "<400x300 array> @ x <= <400 array>"
    assert constraint_text(sum(x[i] for i in range(300)) <= 1) == "on x"
    assert entries_text(np.arange(100.0) * (np.arange(100) % 2)) == " at [91], [93], [95], [97], [99] and 45 more"


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_variables_that_run_off(algorithm, presolve):
    sold, held = cp.Variable(4, name="sold"), cp.Variable(3, name="held")
    objective = cp.Maximize(cp.sum(sold) - cp.norm1(held - 500))
    problem = cp.Problem(objective, [sold[:2] <= 1, sold[3] <= 1e3, sold >= 0])
    assert reason(problem, "unbounded", algorithm=algorithm, presolve=presolve).endswith("first: sold at [2].")


@pytest.mark.parametrize("fom", ["quasi_newton", "subgradient"])
def test_a_limit_names_the_worst_constraint(fom):
    x = cp.Variable(3, name="x")
    rows = [cp.sum(x) <= 1e3, np.triu(np.ones((3, 3))) @ x >= [1, 70, 2], cp.norm1(x) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)
    text = reason(problem, "user_limit", max_iters=1, fom=fom)
    worst = max(range(3), key=lambda number: np.max(rows[number].violation()))
    assert f"Furthest from holding, by {np.max(rows[worst].violation()):.3g}: constraint {worst} " in text


def test_the_log_has_the_diagnosis(capsys):
    problem = dispatch()
    problem.solve(solver="RLS", verbose=True)
    assert problem.solver_stats.extra_stats.reason in " ".join(capsys.readouterr().out.split())


def test_an_optimum_needs_none_and_a_failed_one_is_left_out(monkeypatch):
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        raise MemoryError

    monkeypatch.setattr(diagnosis, "Diagnosis", fail)
    reason(cp.Problem(cp.Minimize(cp.abs(cp.Variable()))), "optimal")
    assert not calls
    assert "certificate" not in reason(dispatch(), "infeasible")
    assert calls
