"""The interior-point method and ADMM: that each finishes alone on all that it takes, and when each is taken."""

import cvxpy as cp
import kinds
import numpy as np
import pytest
from fits import error_limited
from judges import VERSION, algorithms, assert_agrees, solve_with_clarabel

from cvxpy_rls.engine.admm.anderson import Anderson
from cvxpy_rls.engine.admm.splitting import ADMM
from cvxpy_rls.engine.interior_point.predictor_corrector import InteriorPoint
from cvxpy_rls.oracles.smoothed import SmoothedOracle

RANDOM = np.random.default_rng(0)
TABLE, TARGET, ROOT = RANDOM.normal(size=(12, 5)), RANDOM.normal(size=12), RANDOM.normal(size=(40, 40))
WIDE = RANDOM.normal(size=(40, 5))


def square(u):
    matrix = cp.reshape(u[:9], (3, 3), order="C")
    return matrix + matrix.T


ATOMS = {
    "abs": cp.norm1,
    "pos": lambda u: cp.sum(cp.pos(u)),
    "max": lambda u: cp.sum(cp.max(cp.reshape(u, (3, 4), order="C"), axis=0)),
    "norm_inf": cp.norm_inf,
    "sum_largest": lambda u: cp.sum_largest(u, 4),
    "all the largest": lambda u: cp.sum_largest(u, 12),
    "dotsort": lambda u: cp.dotsort(u, [3, 1, 1, -2]),
    "norms": lambda u: cp.sum(cp.norm(cp.reshape(u, (3, 4), order="C"), axis=0)),
    "norm of hinges": lambda u: cp.norm(cp.pos(u)),
    "quad_over_lin": lambda u: cp.quad_over_lin(u[1:], 3 + u[0]),
    "squares": cp.sum_squares,
    "squared maxima": lambda u: cp.sum_squares(cp.maximum(u, -u / 2, 0.1)),
    "huber": lambda u: cp.sum(cp.huber(u, 0.5)),
    "quad_form": lambda u: cp.quad_form(WIDE @ u[:5], ROOT @ ROOT.T / 400),
    "lambda_max": lambda u: cp.lambda_max(square(u)),
    "sigma_max": lambda u: cp.sigma_max(cp.reshape(u, (3, 4), order="C")),
    "nuclear": lambda u: cp.normNuc(cp.reshape(u, (4, 3), order="C")),
}
CURVES = {
    "log": lambda u: -cp.sum(cp.log(u + 2)),
    "log_det": lambda u: -cp.log_det(square(u) + 6 * np.eye(3)),
    "exp": lambda u: cp.sum(cp.exp(u)),
    "logistic": lambda u: cp.sum(cp.logistic(3 * u)),
    "entropy": lambda u: -cp.sum(cp.entr(u + 2)),
    "root": lambda u: -cp.sum(cp.sqrt(u + 2)),
    "power 1.5": lambda u: cp.sum(cp.power(u + 2, 1.5)),
    "power 3": lambda u: cp.sum(cp.power(u + 2, 3)),
    "power 4": lambda u: cp.sum(cp.power(u, 4)),
}


@pytest.mark.parametrize("algorithm", ["interior_point", "admm"])
@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("is_limit", [False, True])
def test_an_atom_in_the_objective_or_under_a_limit(atom, is_limit, algorithm):
    if atom == "all the largest" and VERSION < (1, 8):
        pytest.skip("CVXPY 1.7 cannot evaluate it")
    x = cp.Variable(5)
    term, pull = ATOMS[atom](TABLE @ x - TARGET), cp.sum_squares(x - 1)
    problem = cp.Problem(cp.Minimize(term + pull), [cp.sum(x) == 1])
    if is_limit:
        solve_with_clarabel(problem)
        problem = cp.Problem(cp.Minimize(pull), [cp.sum(x) == 1, term <= term.value])
    expected = solve_with_clarabel(problem).solution.opt_val
    duals = np.hstack([constraint.dual_value for constraint in problem.constraints])
    problem.solve(solver="RLS", warm_start=False, presolve=False, algorithm=algorithm)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(expected, rel=1e-5))
    assert np.hstack([constraint.dual_value for constraint in problem.constraints]) == pytest.approx(duals, abs=5e-3)


@pytest.mark.parametrize("atom", CURVES)
def test_a_smooth_term_of_the_objective(atom):
    x = cp.Variable(5)
    assert_agrees(
        cp.Problem(cp.Minimize(CURVES[atom](TABLE @ x - TARGET) + cp.norm1(x - 1)), [x <= 0.5]),
        algorithm="interior_point",
    )


def test_a_node_may_hold_squares_of_the_objective_and_of_a_limit():
    x = cp.Variable(5)
    assert_agrees(
        cp.Problem(cp.Minimize(cp.sum_squares(TABLE @ x - TARGET)), [cp.square(x[:3]) <= 0.01]),
        algorithm="interior_point",
    )


@pytest.mark.parametrize("model", kinds.CHAINS)
@pytest.mark.parametrize("size", [20, 60])
def test_chains_networks_and_images_take_a_few_dozen_interior_point_steps(model, size):
    problem = model(np.random.default_rng(size), size)
    assert_agrees(problem, unique_duals=False)
    assert (algorithms(problem), problem.solver_stats.num_iters <= 35) == (["interior_point"], True)


@pytest.mark.parametrize("model", [model for model in kinds.MATRICES if model is not kinds.eigenvalue_bound])
def test_matrices_do_not_take_the_level_set_method(model):
    problem = model(np.random.default_rng(0), 30)
    assert_agrees(problem, unique_duals=False)
    assert "level_set" not in algorithms(problem)


@pytest.mark.parametrize(("model", "kind"), [(kinds.max_cut, "interior_point"), (kinds.nearest_correlation, "admm")])
def test_a_matrix_under_few_rows_gets_the_interior_point_method_and_one_under_many_admm(model, kind):
    problem = model(np.random.default_rng(0), 60)
    problem.solve(solver="RLS")
    assert (problem.status, algorithms(problem)) == ("optimal", [kind])


def test_a_start_whose_multipliers_are_far_too_small_is_moved_inside_again():
    random = np.random.default_rng(0)
    returns = 0.01 * (random.standard_t(4, (2000, 30)) + random.normal(size=(2000, 1))) + 3e-4
    w, loss = cp.Variable(30, nonneg=True), cp.Variable(2001, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.max(loss)), [cp.sum(w) == 1, loss[0] == 0, loss[1:] >= loss[:-1] - returns @ w])
    problem.solve(solver="RLS", max_iters=60)
    assert problem.status == "optimal"


def test_tall_data_is_never_written_out(monkeypatch):
    monkeypatch.delattr(SmoothedOracle, "form")
    problem = error_limited(rows=20_000, columns=30)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"


def test_slow_admm_gives_way_to_the_interior_point_method(monkeypatch):
    monkeypatch.setattr(ADMM, "usual_steps", 1)
    monkeypatch.setattr(InteriorPoint, "usual_steps", 3)
    problem = kinds.blocks(np.random.default_rng(0), 20)
    problem.solve(solver="RLS", eps=1e-8)
    assert (problem.status, algorithms(problem)) == ("optimal", ["admm", "interior_point"])


@pytest.mark.parametrize("good_steps", [0, 8])
def test_the_level_set_method_goes_on_when_a_factor_fails(good_steps, monkeypatch):
    def advance(self, state, plain=InteriorPoint._next_iterate):
        if self._steps >= good_steps:
            raise np.linalg.LinAlgError
        return plain(self, state)

    monkeypatch.setattr(InteriorPoint, "_next_iterate", advance)
    assert_agrees(kinds.flow(np.random.default_rng(0), 20), unique_duals=False)


def test_a_network_that_cannot_carry_its_load_is_infeasible_and_one_with_no_limits_unbounded():
    problem = kinds.flow(np.random.default_rng(0), 30)
    (x,), (balance, _) = problem.variables(), problem.constraints
    assert cp.Problem(problem.objective, [balance, x <= 0.1]).solve(solver="RLS") == np.inf
    assert cp.Problem(cp.Maximize(cp.sum(x)), [balance]).solve(solver="RLS") == np.inf


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("model", "size", "steps"), [(kinds.inventory, 50, 4), (kinds.nearest_correlation, 50, 20)])
def test_a_solve_that_was_cut_short_goes_on_from_there(model, size, steps):
    problem = model(np.random.default_rng(0), size)
    value, whole = problem.solve(solver="RLS"), problem.solver_stats.num_iters
    problem = model(np.random.default_rng(0), size)
    for _ in range(whole // steps + 3):
        problem.solve(solver="RLS", max_iters=steps)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(value, rel=1e-5))


def test_a_solution_on_the_edge_of_a_thin_domain_is_not_thrown_off_it():
    x, limit = cp.Variable((30, 30), PSD=True), cp.Parameter()
    costs = np.random.default_rng(0).normal(size=(30, 30))
    problem = cp.Problem(cp.Minimize(cp.trace((costs + costs.T) / 2 @ x)), [cp.diag(x) == 1, x[0, 1:] <= limit])
    for limit.value in (0.3, 0.297):
        problem.solve(solver="RLS")
    assert (problem.status, problem.solver_stats.num_iters < 8) == ("optimal", True)


def test_mixing_solves_a_small_linear_iteration_in_as_many_steps_as_it_has_unknowns():
    rates, mixer, x = np.array([0.999, 0.99, 0.9, 0.5]), Anderson(4), np.ones(4)
    for _ in range(12):
        x = mixer.following(rates * x - x, rates * x)
    assert np.abs(x).max() < 1e-2
