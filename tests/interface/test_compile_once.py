"""New values of the Parameters refresh what was compiled, and give what a fresh problem gives."""

import gc
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from sweeps import HAS_PARAMETER_BOUNDS, RandomModel

from cvxpy_rls.compiler import model, template
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.interface import compiling, session
from examples.structured import control


@pytest.fixture
def walks(monkeypatch):
    """Each walk of a problem adds whether it kept the Parameters."""
    record = []

    def build(problem, matrices, parameters=None):
        record.append(parameters is not None)
        return model.build_model(problem, matrices, parameters)

    for module in (compiling, template):
        monkeypatch.setattr(module, "build_model", build)
    return record


def duals(problem):
    values = [row.dual_value for row in problem.constraints]
    return [
        np.hstack([np.ravel(part) for part in each]) if isinstance(each, list) else np.ravel(each) for each in values
    ]


def afresh(problem):
    """Its status, value and duals. The variables keep their values."""
    kept = [(variable, variable.value) for variable in problem.variables()]
    fresh = cp.Problem(problem.objective, problem.constraints)
    fresh.solve(solver="RLS", warm_start=False)
    for variable, value in kept:
        variable.save_value(value)
    return fresh.status, fresh.value, duals(fresh)


def solve_and_compare(problem):
    problem.solve(solver="RLS")
    status, value, found = problem.status, problem.value, duals(problem)
    expected = afresh(problem)
    assert (status, value) == (expected[0], pytest.approx(expected[1], rel=1e-5, abs=1e-5))
    return found, expected[2]


def dual_bound(sample, multipliers):
    """The least of the Lagrangian, which is the optimum for every right choice of multipliers."""
    lagrangian = sample.objective
    for row, values in zip(sample.rows, multipliers, strict=True):
        if isinstance(row, cp.SOC):
            lagrangian -= values @ cp.hstack([cp.vec(side, order="F") for side in row.args])
        else:
            values = values if isinstance(row, cp.constraints.Equality) else np.maximum(values, 0.0)
            lagrangian += values @ cp.vec(row.expr, order="C")
    # A slack's cost cancels only to the tolerance, so it is kept from running off.
    kept = [(variable, variable.value) for variable in sample.variables]
    near = [cp.abs(variable - value) <= 1 for variable, value in kept]
    bound = cp.Problem(cp.Minimize(lagrangian), near).solve(solver="CLARABEL", ignore_dpp=True)
    for variable, value in kept:
        variable.save_value(value)
    return bound


@pytest.mark.parametrize("seed", range(24))
def test_random_values_give_what_a_fresh_problem_gives(seed):
    """Where the duals are not unique, they must be as good as the fresh ones."""
    sample = RandomModel(seed)
    for _ in range(10):
        found, expected = solve_and_compare(sample.problem)
        if sample.problem.status == "optimal" and not np.allclose(np.hstack(found), np.hstack(expected), 1e-3, 1e-3):
            assert dual_bound(sample, found) == pytest.approx(sample.problem.value, rel=1e-3, abs=1e-3)
        sample.change()


DATA = np.random.default_rng(0).normal(size=(5, 4))

# The shape of a Parameter, and the objective and constraints that it gives a variable of four entries.
PLACES = {
    "constant": ((5,), lambda x, p: (cp.norm1(DATA @ x - p), [])),
    "entry": ((2, 4), lambda x, p: (cp.sum_squares(x - p[1]) + cp.abs(x[0] + p.T[2, 0]), [])),
    "formula": ((4,), lambda x, p: (cp.sum_squares(DATA @ x - cp.sqrt(DATA**2 @ cp.abs(p))), [])),
    "cost": ((4,), lambda x, p: (p @ x, [cp.norm(x) <= 1])),
    "price": ((), lambda x, p: (cp.sum_squares(x - 1) + p * cp.norm1(x), [])),
    "divisor": ((4,), lambda x, p: (cp.sum_squares(x / p - 1), [cp.sum(x) == 1])),
    "coefficients": ((2, 4), lambda x, p: (cp.sum_squares(x - 1), [p @ x <= 1])),
    "data": ((2000, 4), lambda x, p: (cp.mean(cp.logistic(p @ x)), [cp.norm(x) <= 2])),
    "limit": ((), lambda x, p: (-cp.sum(x), [cp.abs(x) <= p, cp.sum_squares(x[:2]) <= p])),
    "product": ((), lambda x, p: (cp.sum_squares(p * (p * x - p) + DATA[0]), [])),
    "bound": ((4,), lambda x, p: (cp.sum_squares(x - cp.Variable(4, bounds=[-p, p])) + cp.sum(x), [])),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_sweep_walks_the_problem_twice(place, walks):
    if place == "bound" and not HAS_PARAMETER_BOUNDS:
        pytest.skip("This CVXPY takes only numbers for bounds.")
    shape, build = PLACES[place]
    parameter, random = cp.Parameter(shape, pos=True), np.random.default_rng(1)
    objective, rows = build(cp.Variable(4), parameter)
    problem, settings = cp.Problem(cp.Minimize(objective), rows), 0.5 + random.random((5, *shape))
    values = [problem.solve(solver="RLS") for parameter.value in settings]
    assert walks == [False, True]
    assert values == pytest.approx([afresh(problem)[1] for parameter.value in settings], rel=1e-5, abs=1e-5)


def test_entries_may_vanish_and_come_back_with_no_new_walk(walks):
    x, weights = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [weights @ x <= 1])
    settings = [[1, 1, 0], [0, 2, 0], [0, 0, 0], [-1, 0, 1], [1, 1, 1]]
    values = [problem.solve(solver="RLS") for weights.value in np.array(settings, dtype=float)]
    assert values == pytest.approx([4.5, 2.25, 0, 0, 25 / 3], abs=1e-5)
    assert walks == [False, True]


def test_a_sign_that_presolve_relied_on_is_watched():
    x, slack, price = cp.Variable(3), cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + price * cp.sum(slack)), [slack >= x, slack >= -x])
    values = [problem.solve(solver="RLS") for price.value in (1.0, 2.0, 0.5, -1.0, 1.0)]
    assert values == pytest.approx([2.25, 3.0, 1.3125, -np.inf, 2.25], abs=1e-5)


def test_a_sign_that_keeps_changing_is_no_longer_relied_on(walks):
    x, price = cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + price * x[0]), [x[0] + x[1] <= 5, cp.abs(x) <= 2])
    assert [problem.solve(solver="RLS") for price.value in [2.0, -2.0] * 10] == pytest.approx([-1] * 20, abs=1e-5)
    assert len(walks) <= 7


@pytest.mark.parametrize("atom", [cp.huber, cp.quad_over_lin, cp.rel_entr])
def test_a_parameter_inside_an_atom_is_seen_though_it_is_a_constant_too(atom):
    x, parameter = cp.Variable(3, nonneg=True), cp.Parameter(pos=True, value=2.0)
    problem = cp.Problem(cp.Minimize(cp.sum(atom(x, parameter))), [cp.sum(x) == 4 * parameter])
    for parameter.value in (2.0, 3.0, 1.5, 2.5):
        solve_and_compare(problem)


def test_a_parameter_that_stays_may_be_inside_an_atom(walks):
    x, threshold, target = cp.Variable(3), cp.Parameter(pos=True, value=1.0), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(x, threshold))), [x >= target])
    assert [problem.solve(solver="RLS") for target.value in (0.5, 2.0, 3.0)] == pytest.approx([0.75, 9, 15], abs=1e-4)
    assert walks == [False, True]
    threshold.value = 2.0
    assert problem.solve(solver="RLS") == pytest.approx(24, abs=1e-4)


@pytest.mark.skipif(not HAS_PARAMETER_BOUNDS, reason="Before CVXPY 1.9, a Parameter must be finite.")
def test_a_bound_may_be_infinite_and_finite_in_turn():
    x, limit = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [x <= limit])
    settings = np.array([[1, np.inf], [2, np.inf], [0, np.inf], [np.inf, 1], [1, 1], [2, 1], [1e20, 2]])
    assert [problem.solve(solver="RLS") for limit.value in settings] == pytest.approx([4, 1, 9, 4, 8, 5, 1], abs=1e-5)


def test_a_nan_is_refused_as_in_a_first_solve():
    x, weights = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(weights @ x), [cp.abs(x) <= 1])
    for weights.value in np.array([[1.0, 2.0], [2.0, 1.0], [1.0, 1.0]]):
        problem.solve(solver="RLS")
    weights.value[0] = np.nan
    with pytest.raises(ValueError, match="objective holds NaN"):
        problem.solve(solver="RLS")


def test_a_sparse_value_may_change_its_pattern(walks):
    x, matrix = cp.Variable(80), cp.Parameter((90, 80))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - 1) + cp.sum_squares(x)))
    for seed in range(4):
        matrix.value = sp.random_array((90, 80), density=0.05, random_state=seed, format="csr")
        dense = matrix.value.toarray()
        problem.solve(solver="RLS")
        assert x.value == pytest.approx(np.linalg.solve(dense.T @ dense + np.eye(80), dense.sum(axis=0)), abs=1e-4)
    assert walks == [False, True]


def test_a_tolerance_shrinks_with_its_limit():
    x, limit = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + 1e6)), [x >= limit])
    for limit.value in np.array([[1e6, 1, 1], [2e6, 1, 1], [1, 1, 2e6]]):
        problem.solve(solver="RLS", presolve=False)
        (sides,) = problem._solver_cache["RLS"]._solved.sides.values()
        assert sides == pytest.approx(limit.value)


def test_a_row_that_shrinks_is_still_kept():
    x, weights = cp.Variable(4), cp.Parameter((3, 4))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [weights @ x <= 0])
    rows = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [1, -1, -1, 0]])
    for share in (1.0, 0.9, 1e-9):
        weights.value = rows * [[1], [share], [1]]
        assert problem.solve(solver="RLS", algorithm="level_set") == pytest.approx(4, abs=1e-4)


def test_a_row_of_parameters_alone_holds_up_to_rounding_or_fails():
    x, shares = cp.Variable(), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.square(x - shares[0])), [cp.sum(shares) == 1])
    settings = np.array([[0.5, 0.25, 0.25], [0.7, 0.2, 0.1], [0.1, 0.2, 0.7], [0.5, 0.5, 0.5], [0.6, 0.3, 0.1]])
    values = [problem.solve(solver="RLS") for shares.value in settings]
    assert values == pytest.approx([0, 0, 0, np.inf, 0], abs=1e-6)


def test_a_solve_that_stalls_on_a_template_is_repeated_afresh(walks, monkeypatch):
    x, target = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.abs(x - target)), [x <= 0])
    problem.solve(solver="RLS")
    solve = session.solve_smoothed

    def stall_once(*arguments):
        monkeypatch.setattr(session, "solve_smoothed", solve)
        result, memory = solve(*arguments)
        return result.replaced(status=termination.REFUTED.status), memory

    monkeypatch.setattr(session, "solve_smoothed", stall_once)
    target.value = 2.0
    assert (problem.solve(solver="RLS"), problem.status) == (pytest.approx(2, abs=1e-5), "optimal")
    assert walks == [False, True, False]


def test_two_thousand_solves_add_no_memory(monkeypatch):
    monkeypatch.setattr(session, "ALLOCATOR_HINT", 0)
    problem, first = control(3, 2, 1)
    states = np.random.default_rng(0).normal(size=(2050, 2))

    def objects_after(part):
        for first.value in part:
            problem.solve(solver="RLS")
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(states[:50])
    assert objects_after(states[50:1850]) <= before + 100
    tracemalloc.start()  # it sees arrays too, but is slow
    try:
        objects_after(states[1850:1900])
        held = tracemalloc.get_traced_memory()[0]
        objects_after(states[1900:])
        assert tracemalloc.get_traced_memory()[0] <= held + 20_000
    finally:
        tracemalloc.stop()
