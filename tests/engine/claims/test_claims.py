"""Infeasibility and unboundedness with their certificates, and the levels of the level-set method."""

import cvxpy as cp
import numpy as np
import pytest
from fits import classified, error_limited, logistic
from judges import VERSION, solve_with_clarabel

from cvxpy_rls.protocol import excluded_radius

MATRIX, _ = classified(12, 4)

CONFLICTS = {
    "bounds": lambda x: [x >= 1, x <= 0],
    "rows": lambda x: [MATRIX @ x <= 1, MATRIX.sum(axis=0) @ x >= 13],
    "equalities": lambda x: [MATRIX @ x == np.arange(12)],
    "balls": lambda x: [cp.norm(x - 2) <= 1, cp.sum_squares(x + 2) <= 1],
    "ball and row": lambda x: [cp.norm1(x) <= 1, cp.sum(x) >= 1.1],
    "error rates": lambda x: [cp.mean(cp.pos(1 - MATRIX @ x)) <= 0.4, cp.mean(cp.pos(1 + MATRIX @ x)) <= 0.4],
    "vector": lambda x: [cp.exp(x) <= 1, cp.sum(x) == 1],
}


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("conflict", CONFLICTS)
def test_the_duals_of_an_infeasible_problem_prove_it(conflict, unit):
    x, y = cp.Variable(4), cp.Variable(4)
    problem = cp.Problem(cp.Maximize(unit * x[0]), CONFLICTS[conflict](unit * x))
    assert problem.solve(solver="RLS") == -np.inf
    assert problem.status == "infeasible"
    assert x.value is None
    if VERSION < (1, 9):
        return  # it discards the duals of an infeasible problem
    pairs = zip(problem.constraints, CONFLICTS[conflict](y), strict=True)
    combined = sum(cp.sum(cp.multiply(solved.dual_value, twin.expr)) for solved, twin in pairs)
    assert solve_with_clarabel(cp.Problem(cp.Minimize(combined), [cp.abs(y) <= 1e3])).value > 0.99


RAYS = {
    "free": lambda x: (cp.sum(x), []),
    "rows": lambda x: (x[0], [MATRIX[:3] @ x <= 1]),
    "equality": lambda x: (x[0] - x[1], [cp.sum(x) == 1, x[2:] >= 0]),
    "flat quadratic": lambda x: (cp.sum_squares(x[:3] - 1) + x[3], []),
    "kinked": lambda x: (cp.norm1(x) - 2 * x[0], [cp.norm(x[1:]) <= 1]),
    "cone": lambda x: (x[1] - 2 * x[0], [cp.norm(x[1:]) <= x[0]]),
}


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("ray", RAYS)
def test_unbounded(ray, unit):
    objective, constraints = RAYS[ray](unit * cp.Variable(4))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    assert problem.solve(solver="RLS") == -np.inf
    assert problem.status == "unbounded"


def test_a_ray_with_no_feasible_point_is_infeasible():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.square(x[1]) <= 1, x[1] >= 2])
    problem.solve(solver="RLS")
    assert problem.status == "infeasible"


def test_a_far_bound_is_not_taken_for_a_ray():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0] + cp.square(x[1] - 1)), [x[0] + x[1] >= -1e9])
    assert problem.solve(solver="RLS") == pytest.approx(-1e9, rel=1e-6)


@pytest.mark.parametrize("loss", [logistic, lambda margin: cp.pos(1 - margin)])
def test_the_history_shows_levels_and_bounds_that_close_on_the_optimum(loss):
    problem = error_limited(loss)
    optimum = solve_with_clarabel(problem).value
    problem.solve(solver="RLS")
    stats = problem.solver_stats.extra_stats
    assert stats.history[0].level < optimum - 0.1
    assert stats.history[-1].level == pytest.approx(optimum, abs=1e-3)
    assert all(record.lower_bound <= optimum + 1e-6 for record in stats.history)
    assert stats.lower_bound == pytest.approx(optimum, abs=2e-6)
    assert stats.restarts == stats.history[-1].restarts >= len(stats.history) - 1


@pytest.mark.parametrize("above", [1e-3, 1.0, 1e3])
def test_the_level_recovers_from_a_first_level_above_the_optimum(above):
    problem = error_limited()
    optimum = solve_with_clarabel(problem).value
    assert problem.solve(solver="RLS", initial_level=optimum + above) == pytest.approx(optimum, abs=1e-5)
    assert problem.status == "optimal"


def test_the_default_method_ignores_the_ladders_options():
    def solved(**options):
        problem = error_limited()
        problem.solve(solver="RLS", **options)
        history = problem.solver_stats.extra_stats.history
        return problem.variables()[0].value.tolist(), [record._replace(seconds=0) for record in history]

    assert solved(copies=50, level_step=0.1, restart_factor=0.2) == solved()
    assert {record.copies for record in solved(copies=50)[1]} == {1}


@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares, cp.log_sum_exp])
def test_with_no_constraint_in_p_there_is_no_level_and_no_restart(loss):
    random, x = np.random.default_rng(0), cp.Variable(5)
    problem = cp.Problem(cp.Minimize(loss(random.normal(size=(300, 5)) @ x - 1)), [cp.sum(x) == 1, x >= 0])
    problem.solve(solver="RLS")
    stats = problem.solver_stats.extra_stats
    assert (problem.status, stats.restarts) == ("optimal", 0)
    assert {(record.level, record.restarts) for record in stats.history} == {(-np.inf, 0)}


def test_multipliers_that_have_underflowed_exclude_nothing():
    ones = np.ones(4)
    assert excluded_radius(3.0, ones / 8, ones, ones) == 6.0
    with np.errstate(over="ignore"):
        assert excluded_radius(2e-320, 3e-163 * ones, ones, ones) < 1e-100
