"""A second solve that starts on the rows near their thresholds: the same answers, for few passes."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from judges import duals, solve_with_clarabel
from numpy.testing import assert_allclose
from scipy import sparse

from cvxpy_rls.engine.interior_point import near_rows

KINDS = ["cvar limit", "cvar", "fractional tail", "max", "norm_inf", "rows", "sparse rows", "rows and a tail"]


def tall(kind, rows=4000):
    """The problem, and a Parameter of about 1."""
    random = np.random.default_rng(0)
    data, noise, costs = random.normal(size=(rows, 8)), random.normal(size=rows), random.uniform(0.5, 1, 8)
    x, p = cp.Variable(8), cp.Parameter(nonneg=True, value=1.0)
    errors, ball = data @ (x - costs) + noise, cp.norm(x) <= p
    match kind:
        case "cvar limit":
            model = -costs @ x, [cp.cvar(data @ x, 0.95) <= p, x >= 0]
        case "cvar":
            model = cp.cvar(errors, 0.9), [ball]
        case "fractional tail":
            model = cp.cvar(errors, 0.9876), [ball]
        case "max":
            model = cp.max(errors) + p * cp.sum_squares(x), []
        case "norm_inf":
            model = cp.norm_inf(errors), [cp.norm1(x) <= p]
        case "rows":
            model = cp.sum_squares(x - p * costs), [data @ x <= 1]
        case "sparse rows":
            model = -costs @ x, [sparse.csr_array(data * (np.abs(data) > 0.5)) @ x <= p + noise**2]
        case "rows and a tail":
            model = cp.sum_largest(errors, 50) / 50, [data[::-1] @ x <= p, cp.sum(x) >= 0.1]
    return cp.Problem(cp.Minimize(model[0]), model[1]), p


@pytest.fixture
def tries(monkeypatch):
    """The rows of each working set that solves have stepped on."""
    made, begin = [], near_rows._InOneRound.start
    monkeypatch.setattr(near_rows._InOneRound, "start", lambda s, *a: made.append(len(s._form.offsets)) or begin(s, *a))
    return made


def assert_resolves(problem):
    """Clarabel solves a copy, whose variables are its own, so that RLS starts from its last point."""
    judge = solve_with_clarabel(pickle.loads(pickle.dumps(cp.Problem(problem.objective, problem.constraints))))
    problem.solve(solver="RLS")
    assert (problem.status, problem.value) == (judge.status, pytest.approx(judge.value, rel=1e-5, abs=1e-5))
    if problem.status == "optimal":
        for ours, theirs in zip(duals(problem), duals(judge), strict=True):
            assert_allclose(ours, theirs, atol=2e-3 * max(1.0, np.abs(theirs).max()))


@pytest.mark.parametrize("kind", KINDS)
def test_a_nearby_problem_takes_one_working_set_and_few_passes(kind, tries):
    problem, p = tall(kind)
    problem.solve(solver="RLS")
    assert not tries
    p.value = 1.05
    assert_resolves(problem)
    assert len(tries) == 1
    assert tries[0] < 800
    assert problem.solver_stats.extra_stats.passes <= 12


@pytest.mark.parametrize("kind", KINDS)
def test_rows_that_the_set_missed_are_found(kind):
    problem, p = tall(kind)
    for p.value in (1.0, 3.0, 0.9):
        assert_resolves(problem)


def test_a_set_grows_by_the_rows_that_crossed(tries):
    problem, p = tall("rows and a tail")
    for p.value in (1.0, 3.5):
        assert_resolves(problem)
    assert len(tries) > 1
    assert tries == sorted(set(tries))


def test_a_start_that_is_the_solution_needs_no_set(tries):
    problem, _ = tall("cvar")
    for _ in range(2):
        problem.solve(solver="RLS")
    assert (problem.status, tries) == ("optimal", [])


def test_a_changed_problem_may_have_no_solution(tries):
    problem, p = tall("rows and a tail")
    for p.value in (0.13, 0.1):
        assert_resolves(problem)
    assert (problem.status, bool(tries)) == ("infeasible", True)


def test_short_calls_go_on_from_one_another():
    problem, p = tall("cvar limit")
    problem.solve(solver="RLS")
    p.value = 1.5
    with pytest.warns(UserWarning):
        statuses = [problem.solve(solver="RLS", max_iters=5) and problem.status for _ in range(20)]
    assert (statuses[0], statuses[-1]) == ("user_limit", "optimal")
