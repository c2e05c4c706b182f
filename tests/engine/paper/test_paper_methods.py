"""`fom="subgradient"` and `fom="prox_linear"` through `problem.solve`, with Clarabel as the judge."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_rls  # noqa: F401
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.projected import project
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.oracles import batches

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

METHODS = ["subgradient", "prox_linear"]
_random = np.random.default_rng(0)
A, b, C, c = (_random.normal(size=shape) for shape in [(30, 6), 30, (3, 6), 6])
b = 2 * b

SIMPLE_SETS = {
    "none": lambda x: [],
    "box": lambda x: [x >= -0.1, 2 * x <= 0.4, x <= 1, x[0] == 0.05],
    "ball": lambda x: [2 * cp.norm(x - 0.1) <= 0.6],
    "squared ball": lambda x: [cp.sum_squares(3 * x) <= 0.9],
    "l1 ball": lambda x: [cp.norm1(x) <= 0.5],
    "max ball": lambda x: [cp.norm_inf(x) <= 0.1],
    "scaled max ball": lambda x: [2 * cp.norm_inf(x) <= 0.2],
    "simplex": lambda x: [x >= -0.01, 2 * cp.sum(x) == 2],
    "product": lambda x: [cp.norm(x[:2]) <= 0.1, x[2:5] >= 0, cp.sum(x[2:5]) == 1, x[5] <= -1],
}
GENERAL = {
    "rows": lambda x: [C @ x <= -1],
    "equalities": lambda x: [C @ x == 1],
    "capped simplex": lambda x: [x >= 0, cp.sum(x) == 1, x <= 0.3],
    "ball and row": lambda x: [cp.norm(x) <= 0.5, c @ x >= 0.4],
    "ellipsoid": lambda x: [cp.sum_squares(cp.multiply(np.arange(1, 7), x)) <= 0.3],
    "logistic": lambda x: [cp.sum(cp.logistic(C @ x)) <= 1, x >= -0.6],
    "exponential cone": lambda x: [cp.ExpCone(x[0], x[1] + 1, x[2] + 0.5)],
}


def least_squares(constraints, scale=1.0):
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(scale * cp.sum_squares(A @ x - b)), constraints(x))


def deviations(constraints=GENERAL["rows"]):
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - b)), constraints(x))


def optimum(problem):
    value = problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    for variable in problem.variables():
        variable.value = None
    return value


def worst(problem):
    return max(np.max(constraint.violation()) for constraint in problem.constraints)


def duals(problem):
    return np.concatenate([np.zeros(1), *(np.ravel(constraint.dual_value) for constraint in problem.constraints)])


@pytest.mark.parametrize("name", [*SIMPLE_SETS, *GENERAL])
def test_prox_linear_gives_clarabels_value_and_duals(name):
    problem = least_squares((SIMPLE_SETS | GENERAL)[name])
    value, expected = optimum(problem), duals(problem)
    assert problem.solve(solver="RLS", fom="prox_linear") == pytest.approx(value, rel=2e-6)
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats.lower_bound <= value * (1 + 1e-9)
    np.testing.assert_allclose(duals(problem), expected, atol=2e-4 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("name", SIMPLE_SETS)
def test_simple_sets_are_projected_on(name):
    problem = least_squares(SIMPLE_SETS[name])
    assert len(project(build_model(problem, Matrices())).rows) == 0
    value = optimum(problem)
    assert problem.solve(solver="RLS", fom="subgradient", max_iters=300) == pytest.approx(value, rel=1e-5)
    assert problem.solver_stats.extra_stats.violation <= 1e-15


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    value = optimum(least_squares(GENERAL["rows"]))
    problem = least_squares(lambda x: [C @ x / scale <= -1 / scale], scale)
    assert problem.solve(solver="RLS", fom="prox_linear", max_iters=200) == pytest.approx(scale * value, rel=2e-6)
    assert problem.status == "optimal"


@pytest.mark.parametrize(
    "build",
    [
        lambda x: cp.Problem(cp.Minimize(c @ x), [A @ x <= 1]),
        lambda x: cp.Problem(cp.Maximize(cp.sum(cp.log(1 + A @ x)))),
        lambda x: cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1]),
        lambda x: cp.Problem(cp.Minimize(cp.sum_squares(x - 500))),
        lambda x: cp.Problem(cp.Minimize(0), [cp.sum_squares(A @ x - b) <= 1.1 * b @ b, C @ x == 0.1]),
    ],
    ids=["linear", "domain", "entropy", "far", "no objective"],
)
def test_prox_linear_on_other_objectives(build):
    problem = build(cp.Variable(6))
    value = optimum(problem)
    assert problem.solve(solver="RLS", fom="prox_linear") == pytest.approx(value, rel=3e-6, abs=3e-6)
    assert problem.status == "optimal"


@pytest.mark.parametrize(
    "constraints",
    [
        GENERAL["rows"],
        lambda x: [C[:1] @ x == 1],
        lambda x: [cp.SOC(0.5 - x[0], C @ x)],
        lambda x: [cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0.2 * np.eye(2)],
    ],
    ids=["rows", "equality", "second-order cone", "semidefinite"],
)
def test_subgradient_improves_with_its_budget_and_claims_nothing(constraints):
    problem = deviations(constraints)
    value = optimum(problem)
    errors = [
        problem.solve(solver="RLS", fom="subgradient", max_iters=n, warm_start=False) / value - 1 for n in (50, 500)
    ]
    assert -1e-5 < errors[1] < min(errors[0], 2e-2)
    assert worst(problem) <= 1e-6
    stats = problem.solver_stats.extra_stats
    assert (problem.status, stats.lower_bound, stats.gap) == ("user_limit", -np.inf, np.inf)
    assert "max_iters" in stats.reason
    assert "no multipliers" in stats.reason


def test_prox_linear_stops_at_the_limit_of_rounding():
    problem = least_squares(SIMPLE_SETS["none"])
    value = optimum(problem)
    assert problem.solve(solver="RLS", fom="prox_linear", eps=1e-20, copies=5) == pytest.approx(value, rel=1e-9)
    assert problem.status == "user_limit"
    assert "Progress stopped" in problem.solver_stats.extra_stats.reason


@pytest.mark.parametrize("fom", METHODS)
def test_a_first_level_above_the_optimum_is_left(fom):
    problem = least_squares(SIMPLE_SETS["ball"])
    value = optimum(problem)
    assert problem.solve(solver="RLS", fom=fom, initial_level=value + 5, max_iters=300) == pytest.approx(
        value, rel=1e-5
    )


def test_the_papers_inputs_are_options():
    problem = least_squares(GENERAL["rows"])
    value = optimum(problem)
    options = {"level_step": 0.7, "restart_factor": 0.95, "initial_level": 0, "copies": 12}
    steps = {"step_size": 0.05, "step_decrease": 0.5, "step_increase": 1.5}
    assert problem.solve(solver="RLS", fom="prox_linear", **options, **steps) == pytest.approx(value, rel=2e-6)
    history = problem.solver_stats.extra_stats.history
    assert history[0].level == 0
    assert max(record.copies for record in history) == 12


@pytest.mark.parametrize(("fom", "max_iters"), [("subgradient", 300), ("prox_linear", 60), ("prox_linear", 1000)])
def test_feasible_meets_the_inequalities_exactly(fom, max_iters):
    problem = least_squares(lambda x: [C @ x <= -1, cp.norm(x) <= 2.5])
    value = optimum(problem)
    found = problem.solve(solver="RLS", fom=fom, feasible=True, max_iters=max_iters)
    assert worst(problem) == 0
    assert termination.NOT_FEASIBLE not in problem.solver_stats.extra_stats.reason
    assert (problem.status == "optimal") == (max_iters == 1000)
    assert found == pytest.approx(value, rel=2e-6 if max_iters == 1000 else 0.1)


@pytest.mark.parametrize("fom", METHODS)
def test_an_infeasible_problem_gets_no_claim(fom):
    problem = least_squares(lambda x: [c @ x <= -1, c @ x >= 1])
    problem.solve(solver="RLS", fom=fom, feasible=True, max_iters=530, copies=20)
    assert problem.status == "user_limit"
    assert "No point within eps" in problem.solver_stats.extra_stats.reason
    assert termination.NOT_FEASIBLE in problem.solver_stats.extra_stats.reason


@pytest.mark.parametrize("fom", METHODS)
def test_a_checked_ray_means_unbounded(fom):
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(x[0] - x[1]), [x >= 0]).solve(solver="RLS", fom=fom) == -np.inf


def _interrupt(record):
    if record.restarts >= 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize("fom", METHODS)
@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"callback": _interrupt}, "interrupted"),
        ({"callback": lambda record: record.restarts >= 3}, "callback"),
        ({"time_limit": 1e-9}, "time_limit"),
    ],
)
def test_a_stop_leaves_the_best_point(fom, options, word):
    problem = least_squares(lambda x: [C @ x <= 0.1])
    value = problem.solve(solver="RLS", fom=fom, **options)
    stats = problem.solver_stats.extra_stats
    assert problem.status == "user_limit"
    assert word in stats.reason
    assert worst(problem) <= 1e-6
    assert value == pytest.approx(stats.history[-1].objective if stats.history else b @ b)


def test_a_second_solve_goes_on_from_the_first():
    problem = deviations()
    first = problem.solve(solver="RLS", fom="subgradient", max_iters=400)
    assert problem.solve(solver="RLS", fom="subgradient", max_iters=45) <= first


@pytest.mark.parametrize(
    ("build", "culprit"),
    [
        (deviations, "the atom norm1"),
        (lambda: least_squares(lambda x: [cp.sum(cp.pos(C @ x)) <= 1]), "the atom maximum"),
        (lambda: least_squares(lambda x: [x >= -1, cp.SOC(x[0], C @ x)]), "the cone in constraint 1"),
        (lambda: least_squares(lambda x: [np.tile(A, (7, 1)) @ x <= 1 + np.arange(210)]), "has 210"),
    ],
)
def test_prox_linear_names_what_it_cannot_take(build, culprit):
    with pytest.raises(cp.SolverError, match=f"{culprit}.*fom='quasi_newton'"):
        build().solve(solver="RLS", fom="prox_linear")


@pytest.mark.parametrize("fom", METHODS)
def test_too_many_copies_are_refused_before_they_are_allocated(fom):
    problem = least_squares(GENERAL["rows"])
    tracemalloc.start()
    with pytest.raises(cp.SolverError, match=r"limit is 2 GB. Pass copies=\d+ or fewer"):
        problem.solve(solver="RLS", fom=fom, copies=10**9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_a_batch_in_groups_equals_single_points(kind, monkeypatch):
    monkeypatch.setattr(batches, "LEAST_ENTRIES", 1)
    random = np.random.default_rng(2)
    data, x = kind(random.normal(size=(1100, 100))), cp.Variable(100)
    functions = [cp.sum(cp.logistic(data @ x)), cp.sum(cp.pos(1 - data @ x)) - 5, cp.sum_squares(x[:3] + x[3:6]) - 1]
    problem = cp.Problem(cp.Minimize(functions[0]), [function <= 0 for function in functions[1:]])
    oracle, points = project(build_model(problem, Matrices())).oracle(np.ones(2)), random.normal(size=(23, 100)) / 10
    values, jacobians = oracle.linearise(points)
    assert oracle.passes == 23
    shifts = np.outer(np.linspace(-1000, 0, 23), [1, 0, 0])
    parts, subgradients = oracle.subgradients(points, shifts)
    chosen = (values - shifts).argmax(axis=1)
    assert set(chosen) == {0, 1}
    np.testing.assert_allclose(subgradients, jacobians[np.arange(23), chosen], atol=1e-9)
    np.testing.assert_allclose(parts[:, :2], values[:, :2])
    x.value = points[-1]
    np.testing.assert_allclose(values[-1], [function.value for function in functions])
    np.testing.assert_allclose(jacobians[-1, 0], data.T @ (1 / (1 + np.exp(-data @ x.value))), atol=1e-9)
