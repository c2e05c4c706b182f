"""A numerical failure ends in a status or a `SolverError`, and a zero pivot need not end anything."""

import cvxpy as cp
import kinds
import numpy as np
import pytest
from fits import error_limited
from judges import assert_agrees

from cvxpy_rls.engine.level_set.descent import Descent
from cvxpy_rls.interface import session
from cvxpy_rls.linalg.kkt.system import System
from cvxpy_rls.linalg.ldl import SparseLDL, ZeroPivot

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("seed", range(12))
def test_equalities_of_low_rank_on_repeated_columns(seed):
    random, x = np.random.default_rng(seed), cp.Variable(8)
    matrix = random.integers(-2, 3, (4, 6)) * (random.random((4, 6)) < 0.4)
    matrix = np.vstack([matrix, matrix[:2] - matrix[2:]])[:, [0, 1, 2, 3, 4, 5, 0, 0]]
    rows = [matrix @ x == matrix @ random.integers(-3, 4, 8)]
    assert_agrees(cp.Problem(cp.Minimize(cp.norm1(x[1:-1]) + cp.max(x[1:-1])), rows), unique_duals=False)


@pytest.mark.parametrize("failing", [1, 4])
def test_a_zero_pivot_gets_more_damping(failing, monkeypatch):
    dampings = []

    def factor(self, damping, *others, plain=System.factor):
        dampings.append(damping)
        if len(dampings) == failing:
            raise ZeroPivot
        return plain(self, damping, *others)

    monkeypatch.setattr(System, "factor", factor)
    monkeypatch.delattr(Descent, "model")
    assert_agrees(kinds.flow(np.random.default_rng(0), 20), unique_duals=False)
    assert dampings[failing] > dampings[failing - 1]


def test_with_no_sparse_factor_at_all_the_other_steps_solve_it(monkeypatch):
    monkeypatch.setattr(SparseLDL, "factor", raising(ZeroPivot()))
    assert_agrees(kinds.flow(np.random.default_rng(0), 5), unique_duals=False)


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("error", [np.linalg.LinAlgError("Singular matrix"), ZeroDivisionError(), OverflowError()])
def test_a_step_that_fails_ends_in_a_status(error, monkeypatch):
    monkeypatch.setattr(Descent, "move", raising(error))
    problem = error_limited(lambda margin: cp.logistic(-margin))
    assert np.isfinite(problem.solve(solver="RLS"))
    assert problem.status == "user_limit"
    assert type(error).__name__ in problem.solver_stats.extra_stats.reason


def test_a_failure_before_the_first_step_is_a_solver_error_and_a_solver_path_goes_on(monkeypatch):
    monkeypatch.setattr(session, "calibrate", raising(np.linalg.LinAlgError("Singular matrix")))
    problem = error_limited()
    with pytest.raises(cp.SolverError, match="Singular matrix"):
        problem.solve(solver="RLS")
    problem.solve(solver_path=["RLS", "CLARABEL"])
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "CLARABEL")
