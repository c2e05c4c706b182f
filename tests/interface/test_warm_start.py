"""A second solve reuses what the first one learnt, and is right whatever has changed."""

import cvxpy as cp
import numpy as np
import pytest
from fits import classified, error_limited, logistic, passes
from numpy.testing import assert_array_equal

from cvxpy_rls.interface import compiling
from cvxpy_rls.interface.path import Path
from cvxpy_rls.interface.warm import Snapshot


def lasso(limit):
    features, labels = classified(200, 60)
    x = cp.Variable(60)
    return cp.Problem(cp.Minimize(cp.mean(cp.square(features @ x - labels)) + limit / 5 * cp.norm1(x)))


def portfolio(limit):
    returns, _ = classified(100, 40)
    x = cp.Variable(40, nonneg=True)
    return cp.Problem(cp.Maximize(returns[0] @ x), [cp.sum(x) == 1, cp.sum_squares(returns @ x) / 100 <= limit])


def linear(limit):
    matrix, _ = classified(120, 30)
    x = cp.Variable(30)
    return cp.Problem(cp.Minimize(matrix[:40].sum(axis=0) @ x), [matrix @ x >= -1, x >= -limit])


PATHS = {
    "lasso": lasso,
    "portfolio": portfolio,
    "linear": linear,
    "logistic": lambda limit: error_limited(logistic, limit, rows=3000, columns=20),
    "hinge": lambda limit: error_limited(limit=limit, rows=3000, columns=20),
}


@pytest.mark.parametrize("model", PATHS)
def test_a_path_saves_steps(model):
    """A hinge loss on many rows saves least: each step puts quite other rows at the kink."""
    limit = cp.Parameter(nonneg=True, value=0.3)
    warm, cold, counts = PATHS[model](limit), PATHS[model](limit), []
    warm.solve(solver="RLS")
    for limit.value in 0.3 * 0.99 ** np.arange(1, 9):
        assert warm.solve(solver="RLS") == pytest.approx(cold.solve(solver="RLS", warm_start=False), rel=1e-5, abs=1e-5)
        counts.append([warm.solver_stats.num_iters, cold.solver_stats.num_iters])
    warm_steps, cold_steps = np.sum(counts, axis=0)
    assert warm_steps < cold_steps * (0.6 if model == "hinge" else 0.5)


@pytest.mark.parametrize("model", PATHS)
def test_a_jump_is_solved_as_well(model):
    limit = cp.Parameter(nonneg=True)
    warm, cold = PATHS[model](limit), PATHS[model](limit)
    for limit.value in [0.3, 300.0, 0.05, 3e4, 0.3]:
        assert warm.solve(solver="RLS") == pytest.approx(cold.solve(solver="RLS", warm_start=False), rel=1e-5, abs=1e-5)
        assert warm.status == "optimal"


def test_along_a_line_the_start_is_extrapolated():
    limit = cp.Parameter(nonneg=True)
    problem, path = lasso(limit), Path()
    for limit.value, x in [(1.0, [1.0, 0.0]), (2.0, [2.0, 3.0])]:
        path.add(Snapshot.of(problem), np.array(x))
    for limit.value, start, expected in [(2.5, [2, 3], [2.5, 4.5]), (9.0, [2, 3], [2, 3]), (2.5, [7, 7], [7, 7])]:
        assert path.predict(Snapshot.of(problem), np.array(start)) == pytest.approx(expected)


def test_an_unchanged_problem_is_not_compiled_again(monkeypatch):
    problem = error_limited()
    first = problem.solve(solver="RLS"), passes(problem)
    monkeypatch.delattr(compiling, "build_model")
    assert problem.solve(solver="RLS") == pytest.approx(first[0], abs=1e-6)
    assert passes(problem) <= first[1] / 3


def test_values_that_the_user_set_are_the_start():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.square(x[0] - 1)), [cp.abs(x[1]) <= 10])
    x.value = np.array([0.0, 7.0])
    problem.solve(solver="RLS")
    assert x.value == pytest.approx([1, 7], abs=1e-3)


@pytest.mark.parametrize("start", [1e12, -1e100])
def test_an_absurd_start_does_no_harm(start):
    problem = error_limited(logistic)
    expected = problem.solve(solver="RLS")
    problem = error_limited(logistic)
    for variable in problem.variables():
        variable.value = np.full(variable.shape, start)
    assert problem.solve(solver="RLS") == pytest.approx(expected, abs=1e-5)


def test_a_cold_start_is_repeatable():
    problem, points = error_limited(), []
    for _ in range(2):
        problem.solve(solver="RLS", warm_start=False)
        points.append(np.hstack([variable.value for variable in problem.variables()]))
        problem.solve(solver="RLS", eps=1e-9)
    assert_array_equal(*points)


def test_a_path_may_cross_infeasible_values():
    x, limit = cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.norm1(x - 1) <= limit])
    for limit.value, expected in [(1.5, 0.75), (-1.0, np.inf), (1.5, 0.75)]:
        assert problem.solve(solver="RLS") == pytest.approx(expected, abs=1e-5)
