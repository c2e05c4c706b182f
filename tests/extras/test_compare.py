import math

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_rls


@pytest.fixture
def problem():
    """The nearest point to (3, 4) in the unit disc is at distance 4."""
    x = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Minimize(cp.norm(x - np.array([3.0, 4.0]))), [cp.norm(x) <= 1])


def test_each_solver_gets_a_row_with_the_right_value(problem):
    rows = cvxpy_rls.compare(problem, solvers=["rls", "CLARABEL", cvxpy_rls.RLS(eps=1e-8)])
    assert [(row.solver, row.status) for row in rows] == [
        ("RLS", "optimal"),
        ("CLARABEL", "optimal"),
        ("RLS", "optimal"),
    ]
    assert [row.value for row in rows] == pytest.approx([4, 4, 4], abs=1e-5)
    assert all(0 <= row.violation <= 1e-5 and row.seconds > 0 for row in rows)


def test_the_default_is_rls_and_its_three_peers(problem):
    assert [row.solver for row in cvxpy_rls.compare(problem)] == ["RLS", "CLARABEL", "ECOS", "SCS"]
    assert [row.solver for row in cvxpy_rls.compare(problem, "SCS")] == ["SCS"]


def test_the_solution_is_left_as_it_was(problem):
    problem.solve(solver="SCS", eps=1e-2)
    (x,), (limit,) = problem.variables(), problem.constraints
    before = problem.status, problem.value, problem.solver_stats, x.value.tolist(), float(limit.dual_value)
    cvxpy_rls.compare(problem)
    assert (problem.status, problem.value, problem.solver_stats, x.value.tolist(), float(limit.dual_value)) == before


def test_an_unsolved_problem_stays_unsolved(problem):
    cvxpy_rls.compare(problem)
    assert problem.status is problem.variables()[0].value is problem.constraints[0].dual_value is None


def test_a_missing_or_failing_solver_costs_only_its_own_row(problem):
    table = cvxpy_rls.compare(problem, ["NO_SUCH", "OSQP", "RLS"])
    assert [row.status for row in table] == ["not installed", "failed", "optimal"]
    assert math.isnan(table[1].value)
    assert "OSQP: SolverError" in str(table)


def test_options_reach_their_solver_and_the_violation_is_that_of_its_point(problem, monkeypatch):
    def land_on(self, solver, warm_start, point):
        solve(self, solver=solver)
        self.variables()[0].save_value(np.array(point))

    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", land_on)
    outside, negative = cvxpy_rls.compare(problem, {"SCS": {"point": [3, 4]}, "CLARABEL": {"point": [-0.25, 0]}})
    assert (outside.violation, negative.violation) == (4, 0.25)


def test_an_infeasible_problem_has_no_violation_to_show():
    x = cp.Variable()
    for row in cvxpy_rls.compare(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), ["RLS", "CLARABEL"]):
        assert (row.status, row.value) == ("infeasible", math.inf)
        assert math.isnan(row.violation)


def test_an_interrupt_goes_through_and_leaves_the_values(problem, monkeypatch):
    (x,) = problem.variables()
    x.value = np.array([0.1, 0.2])

    def interrupted(self, **options):
        x.value = np.zeros(2)
        raise KeyboardInterrupt

    monkeypatch.setattr(cp.Problem, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cvxpy_rls.compare(problem)
    assert x.value.tolist() == [0.1, 0.2]


def test_the_table_lines_up_as_text_and_is_escaped_as_html(problem):
    table = cvxpy_rls.compare(problem, ["RLS", "<b>"])
    lines = str(table).splitlines()
    assert lines[0].split() == ["solver", "status", "value", "violation", "seconds", "algorithm"]
    assert len(lines) == 3
    assert lines[0].index("algorithm") == lines[1].index(table[0].algorithm) == len(lines[2]) + 2
    assert table._repr_html_().count("<tr>") == 3
    assert "&lt;B&gt;" in table._repr_html_()


def test_something_that_is_not_a_problem_or_a_solver_is_refused(problem):
    with pytest.raises(TypeError, match="not Minimize"):
        cvxpy_rls.compare(problem.objective)
    with pytest.raises(TypeError, match="names or solver instances, not None"):
        cvxpy_rls.compare(problem, ["RLS", None])
