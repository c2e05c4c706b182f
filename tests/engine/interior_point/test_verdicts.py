"""The interior-point method finds for itself that a model has no solution, and a solve with no progress ends."""

import re

import cvxpy as cp
import kinds
import numpy as np
import pytest
from judges import algorithms

from cvxpy_rls.engine.interior_point.predictor_corrector import InteriorPoint
from cvxpy_rls.engine.patience import LEAST_USUAL_STEPS, PATIENCE, Patience

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MOST_STEPS = 60
SEEDS = range(6)
SIZE = 12


def symmetric(random, side):
    matrix = random.normal(size=(side, side))
    return matrix + matrix.T


def clashing_rows(random, x, margin):
    """A positive combination of the rows reads 0 <= -margin."""
    table, weights = random.normal(size=(2 * SIZE, SIZE)), random.random(2 * SIZE)
    limits = table @ random.normal(size=SIZE) + random.random(2 * SIZE)
    return [table @ x <= limits, -(weights @ table) @ x <= -weights @ limits - margin]


def infeasible_linear(random, x, margin):
    return random.normal(size=SIZE) @ x, clashing_rows(random, x, margin)


def infeasible_equalities(random, x, margin):
    table = random.normal(size=(4, SIZE))
    sides = table @ random.random(SIZE)
    return cp.sum(x), [x >= 0, table @ x == sides, table.sum(axis=0) @ x == sides.sum() + margin]


def infeasible_quadratic(random, x, margin):
    return cp.sum_squares(random.normal(size=(5, SIZE)) @ x - 1), clashing_rows(random, x, margin)


def infeasible_second_order(random, x, margin):
    first, second = random.normal(size=(2, SIZE))
    radius = (np.linalg.norm(first - second) - margin) / 2
    return cp.sum(x), [cp.norm(x - first) <= radius, cp.sum_squares(x - second) <= radius**2]


def infeasible_semidefinite(random, x, margin):
    """The matrix has a negative trace at every x."""
    terms = [symmetric(random, 6) for _ in range(SIZE + 1)]
    *terms, constant = (term - np.trace(term) / 6 * np.eye(6) for term in terms)
    return cp.sum(x), [sum(x[k] * term for k, term in enumerate(terms)) + constant / 100 >> margin * np.eye(6)]


def infeasible_exponential(random, x, margin):
    """By Jensen's inequality."""
    shift = random.normal(size=SIZE)
    return cp.norm1(x), [cp.log_sum_exp(x - shift) <= np.log(SIZE) - np.sqrt(margin), cp.sum(x) >= shift.sum()]


def infeasible_entropy(random, x, margin):
    return random.normal(size=SIZE) @ x, [cp.sum(cp.entr(x)) >= np.log(SIZE) + margin, cp.sum(x) == 1]


def infeasible_power(random, x, margin):
    """By Hölder's inequality."""
    slope = random.normal(size=SIZE)
    return cp.sum(x), [cp.pnorm(x, 3) <= 1, slope @ x >= np.linalg.norm(slope, 1.5) + margin]


def with_a_ray(curved):
    """The cost falls along a ray at the rate `margin`. `curved` gives a term and constraints that do not see it."""

    def model(random, x, margin):
        ray = random.normal(size=SIZE)
        ray /= np.linalg.norm(ray)
        table, blind = random.normal(size=(2 * SIZE, SIZE)), random.normal(size=(10, SIZE))
        blind -= np.outer(blind @ ray, ray)
        table -= np.outer(np.maximum(table @ ray, 0.0), ray)
        term, constraints = curved(blind[2:8] @ x)
        rows = [table @ x <= random.random(2 * SIZE), blind[:2] @ x == 0]
        return (blind[8] - margin * ray) @ x + term, rows + constraints

    return model


def matrix_of(u):
    return cp.bmat([[u[0], u[1], u[2]], [u[1], u[3], u[4]], [u[2], u[4], u[5]]]) + np.eye(3)


def unbounded_paraboloid(random, x, margin):
    return random.normal(size=SIZE - 1) @ x[1:] - margin * x[0], [cp.sum_squares(x[1:]) <= x[0]]


def unbounded_matrix(random, x, margin):
    """Along the identity."""
    matrix, terms = cp.Variable((8, 8), PSD=True), [symmetric(random, 8) for _ in range(7)]
    costs, *rows = (term - np.trace(term) / 8 * np.eye(8) for term in terms)
    return cp.trace((costs - margin * np.eye(8)) @ matrix), [cp.trace(row @ matrix) == random.normal() for row in rows]


INFEASIBLE = {
    "linear": infeasible_linear,
    "equalities": infeasible_equalities,
    "quadratic": infeasible_quadratic,
    "second-order": infeasible_second_order,
    "semidefinite": infeasible_semidefinite,
    "exponential": infeasible_exponential,
    "entropy": infeasible_entropy,
    "power": infeasible_power,
}
UNBOUNDED = {
    "linear": with_a_ray(lambda u: (0, [])),
    "quadratic": with_a_ray(lambda u: (cp.sum_squares(u - 1), [])),
    "second-order": with_a_ray(lambda u: (cp.norm(u[:3] - 1), [cp.norm(u) <= 2])),
    "semidefinite": with_a_ray(lambda u: (0, [matrix_of(u) >> 0])),
    "exponential": with_a_ray(lambda u: (cp.log_sum_exp(u), [cp.sum(cp.exp(-u)) <= 9])),
    "smooth term": with_a_ray(lambda u: (cp.sum(cp.logistic(u)), [])),
    "power": with_a_ray(lambda u: (0, [cp.pnorm(u, 3) <= 2])),
    "paraboloid": unbounded_paraboloid,
    "matrix": unbounded_matrix,
}


def assert_verdict(model, seed, status):
    """Each model has its status by construction. Clarabel fails on a few of those with the least margin."""
    cost, constraints = model(np.random.default_rng(seed), cp.Variable(SIZE), margin=10.0 ** -(seed % 3))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver="RLS", algorithm="interior_point")
    assert problem.status == status
    assert problem.solver_stats.num_iters <= MOST_STEPS


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", INFEASIBLE)
def test_infeasible(family, seed):
    assert_verdict(INFEASIBLE[family], seed, "infeasible")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", UNBOUNDED)
def test_unbounded(family, seed):
    assert_verdict(UNBOUNDED[family], seed, "unbounded")


@pytest.fixture
def stuck_interior_point(monkeypatch):
    monkeypatch.setattr(InteriorPoint, "_next_iterate", lambda self, state: state.iterate)


def assert_stalled(problem, tried, most_steps):
    reason = problem.solver_stats.extra_stats.reason
    assert problem.status in ("user_limit", "optimal_inaccurate")
    assert problem.solver_stats.num_iters <= most_steps
    assert re.findall(r"(\w+) for \d+ steps", reason) == tried
    assert 'solver_path=["RLS", "CLARABEL"]' in reason


def test_an_interior_point_method_that_stands_still_gives_up(stuck_interior_point):
    problem = kinds.flow(np.random.default_rng(0), 8)
    problem.solve(solver="RLS", algorithm="interior_point")
    assert_stalled(problem, ["interior_point"], MOST_STEPS)


def test_the_level_set_method_does_not_grind_on_after_it(stuck_interior_point, monkeypatch):
    monkeypatch.setattr("cvxpy_rls.engine.patience.PROGRESS", 0.0)  # so that no round counts as progress
    problem = kinds.trajectory(np.random.default_rng(0), 50)
    problem.solve(solver="RLS", eps=1e-18, max_iters=10**6)
    assert_stalled(problem, ["interior_point", "level_set"], 1000)


def test_an_accuracy_that_rounding_forbids_is_given_up():
    problem = kinds.trajectory(np.random.default_rng(0), 10)
    problem.solve(solver="RLS", eps=1e-18, max_iters=10**6)
    assert_stalled(problem, list(dict.fromkeys(algorithms(problem))), 3000)


def test_patience_is_a_multiple_of_a_rivals_work_and_progress_renews_it():
    patience = Patience()
    assert not patience.has_run_out(spent=PATIENCE * LEAST_USUAL_STEPS / 2, steps=500, usual_steps=1)
    patience.rival_cost = 1.0
    patience.note(error=1.0, spent=0.0)
    patience.note(error=0.9, spent=5.0)
    assert patience.has_run_out(spent=2 * PATIENCE, steps=20, usual_steps=1)
    patience.note(error=0.1, spent=5.0)
    assert not patience.has_run_out(spent=2 * PATIENCE, steps=20, usual_steps=1)
