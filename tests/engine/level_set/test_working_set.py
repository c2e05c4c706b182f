"""Rounds that step on some of the variables: the same answers, for a small part of the work."""

import cvxpy as cp
import numpy as np
import pytest
from compositions import random_problem
from fits import SPARSE_FITS, sparse_fit
from judges import assert_agrees

from cvxpy_rls import costs
from cvxpy_rls.engine.level_set import working_set
from cvxpy_rls.oracles import smoothed


@pytest.fixture
def sizes(monkeypatch):
    """Of the working sets that solves have made. No other kind of step is taken."""
    made = []
    monkeypatch.setattr(costs, "CONIC_SETUP", np.inf)
    monkeypatch.setattr(smoothed, "narrow", lambda t, free, f=smoothed.narrow: made.append(free.sum()) or f(t, free))
    return made


@pytest.fixture
def however_small(monkeypatch):
    for name, value in {"LEAST_VARIABLES": 1, "LEAST_BYTES": 1, "LEAST_RELEASED": 1, "MOST_SHARE": 1}.items():
        monkeypatch.setattr(working_set, name, value)


@pytest.mark.parametrize("kind", SPARSE_FITS)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_values_and_duals_are_those_of_the_whole_problem(kind, is_sparse, sizes, however_small):
    assert_agrees(sparse_fit(kind, rows=60, columns=200, is_sparse=is_sparse))
    assert sizes[-1] < 100


@pytest.mark.parametrize("kind", SPARSE_FITS)
def test_a_wide_fit_takes_few_passes(kind, sizes):
    problem = sparse_fit(kind)
    problem.solve(solver="RLS")
    assert (problem.status, sizes[-1] < 300) == ("optimal", True)
    assert problem.solver_stats.extra_stats.passes < 50


@pytest.mark.parametrize("seed", [2, 3])
def test_columns_that_fix_the_duals_of_an_exact_recovery_stay_in_the_set(seed, sizes):
    """It takes 50 to 150 steps, as rounding falls. If those columns may leave, it mostly takes over 400."""
    random = np.random.default_rng(seed)
    features, x = random.normal(size=(500, 3000)) / np.sqrt(500), cp.Variable(3000)
    signal = np.pad(random.normal(size=60), (0, 2940))
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [features @ x == features @ signal])
    problem.solve(solver="RLS", max_iters=300)
    assert (problem.status, x.value) == ("optimal", pytest.approx(signal, abs=1e-4))


def test_a_variable_that_only_matters_late_is_found(sizes):
    """The last column is at right angles to the target, so nothing pulls at it until the first has entered."""
    random = np.random.default_rng(0)
    features, target = random.normal(size=(200, 1500)) / 100, np.eye(200)[0]
    features[:, 0], features[:, -1] = np.eye(200)[0] + np.eye(200)[1], np.eye(200)[1]
    x = cp.Variable(1500)
    cp.Problem(cp.Minimize(cp.sum_squares(features @ x - target) + 0.1 * cp.norm1(x))).solve(solver="RLS")
    assert x.value[[0, -1]] == pytest.approx([0.9, -0.85], abs=1e-4)
    assert np.count_nonzero(x.value) == 2


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_solve_that_is_cut_short_returns_all_the_variables_and_goes_on(sizes):
    expected, problem = sparse_fit("lasso").solve(solver="RLS"), sparse_fit("lasso")
    values = [problem.solve(solver="RLS", max_iters=5) for _ in range(10)]
    assert (values[0] > values[-1], problem.status) == (True, "optimal")
    assert values[-1] == pytest.approx(expected, rel=1e-6)


def test_limits_that_contradict_each_other_are_still_found_out(sizes):
    problem = sparse_fit("pursuit")
    assert cp.Problem(problem.objective, [*problem.constraints, problem.objective.expr <= 0.01]).solve("RLS") == np.inf


@pytest.mark.parametrize("seed", range(40))
def test_any_tape_can_be_narrowed(seed, sizes, however_small):
    problem = random_problem(seed)
    entries = cp.hstack([cp.vec(variable, order="F") for variable in problem.variables()])
    penalty = type(problem.objective)(cp.norm1(entries) * (1 if isinstance(problem.objective, cp.Minimize) else -1))
    assert_agrees(cp.Problem(problem.objective + penalty, [*problem.constraints, cp.abs(entries) <= 9]), False)


def test_a_large_dense_quadratic_form_is_data_too():
    random = np.random.default_rng(0)
    root, x = random.normal(size=(1650, 1600)) / 40, cp.Variable(1600, nonneg=True)
    risk = cp.quad_form(x, cp.psd_wrap(root.T @ root))
    problem = cp.Problem(cp.Minimize(risk - 0.05 * random.normal(size=1600) @ x), [cp.sum(x) == 1])
    problem.solve(solver="RLS", max_iters=60)
    assert problem.status == "optimal"
