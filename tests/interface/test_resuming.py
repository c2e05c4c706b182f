"""Geometric and complex programs go on from the last point, problem data stays as it was, and no NaN is left behind."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from fits import passes
from judges import assert_agrees, solve_with_clarabel
from numpy.testing import assert_allclose, assert_array_equal

import cvxpy_rls
from cvxpy_rls.interface import compiling, session

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def largest_monomial(limit):
    random, x = np.random.default_rng(0), cp.Variable(12, pos=True)
    monomials = cp.multiply(random.uniform(1, 500, 40), cp.gmatmul(random.standard_normal((40, 12)), x))
    return cp.Problem(cp.Minimize(cp.max(monomials)), [cp.sum(x) <= 10 * limit]), {"gp": True}


def spectral_radius(limit):
    x, costs = cp.Variable((4, 4), pos=True), np.random.default_rng(0).uniform(1, 9, (4, 4))
    return cp.Problem(cp.Minimize(cp.pf_eigenvalue(x)), [cp.sum(costs / x) <= limit]), {"gp": True}


def complex_fit(limit, **attributes):
    data = np.random.default_rng(0).standard_normal((20, 8, 2)) @ [1, 1j]
    z, shift = cp.Variable((4, 4), **(attributes or {"complex": True})), cp.Variable()
    fit = cp.sum(cp.abs(data[:, :4] @ z + shift - data[:, 4:]))
    return cp.Problem(cp.Minimize(fit), [cp.norm(z, "fro") <= limit / 2]), {}


MODELS = {
    "max": largest_monomial,
    "pf_eigenvalue": spectral_radius,
    "complex": complex_fit,
    "hermitian": lambda limit: complex_fit(limit, hermitian=True),
    "imag": lambda limit: complex_fit(limit, imag=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_short_solves_add_up_to_the_optimum(name):
    problem, options = MODELS[name](1.0)
    values = [problem.solve(solver="RLS", max_iters=6, **options) for _ in range(20)]
    assert np.isfinite(values).all()
    assert problem.status == "optimal"
    assert cp.Problem(problem.objective, problem.constraints).solve(solver="CLARABEL", **options) == pytest.approx(
        values[-1], rel=1e-5
    )


@pytest.mark.parametrize("name", MODELS)
def test_an_unchanged_problem_is_not_compiled_again(name, monkeypatch):
    problem, options = MODELS[name](1.0)
    value, cold = problem.solve(solver="RLS", **options), passes(problem)
    monkeypatch.delattr(compiling, "build_model")
    assert problem.solve(solver="RLS", **options) == pytest.approx(value, rel=1e-5)
    assert passes(problem) <= cold / 2


@pytest.mark.parametrize("name", MODELS)
def test_a_path_saves_passes(name):
    limit, counts = cp.Parameter(pos=True, value=1.0), []
    (warm, options), (cold, _) = MODELS[name](limit), MODELS[name](limit)
    warm.solve(solver="RLS", **options)
    for limit.value in (0.99, 0.98, 0.97):
        expected = cold.solve(solver="RLS", warm_start=False, **options)
        assert warm.solve(solver="RLS", **options) == pytest.approx(expected, rel=1e-5)
        counts.append(passes(cold) - passes(warm))
    assert sum(counts) > 0


@pytest.mark.parametrize(
    ("attributes", "start"),
    [
        ({"pos": True}, [[2.0, 3], [4, 5]]),
        ({"complex": True}, [[2 + 1j, 3j], [4, 5 - 2j]]),
        ({"imag": True}, [[2j, 3j], [4j, 5j]]),
        ({"hermitian": True}, [[1, 2 + 1j, 3 - 2j], [2 - 1j, 4, 3j], [3 + 2j, -3j, 5]]),
    ],
)
def test_values_that_the_user_set_are_the_start(attributes, start):
    x, y, gp = cp.Variable(np.shape(start), **attributes), cp.Variable(pos=True), "pos" in attributes
    problem = cp.Problem(cp.Minimize(y), [y >= 1, (x if gp else cp.abs(x)) <= 10])
    for factor in (1.0, 0.5):
        x.value = factor * np.array(start)
        problem.solve(solver="RLS", gp=gp, presolve=False, algorithm="level_set")
        assert_allclose(x.value, factor * np.array(start), atol=1e-2)


def test_a_parameter_may_change_in_its_imaginary_part_alone():
    z, target = cp.Variable(complex=True), cp.Parameter(complex=True)
    problem = cp.Problem(cp.Minimize(cp.abs(z - target)))
    for target.value in np.array([1 + 1j, 1 - 3j]):
        problem.solve(solver="RLS")
        assert z.value == pytest.approx(target.value, abs=1e-4)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: cp.Minimize(cp.sum(cp.max(x + 1 / x.T, axis=0)) + cp.sum(cp.maximum(x, x.T**-2, 0.7))),
        lambda x: cp.Minimize(cp.sum(cp.norm_inf(x, axis=1, keepdims=True)) + cp.sum(1 / x)),
        lambda x: cp.Maximize(cp.min(cp.minimum(x, 2 / x.T)) * cp.prod(cp.min(x, axis=1))),
    ],
)
def test_geometric_maxima_and_minima(objective):
    x = cp.Variable((2, 2), pos=True)
    assert_agrees(cp.Problem(objective(x), [x <= np.array([[1, 2], [3, 0.5]])]), unique_duals=False, gp=True)


@pytest.mark.parametrize("before", [None, np.array([3.0, 4.0]), np.array([np.nan, 4.0])])
@pytest.mark.parametrize("gp", [False, True])
def test_a_nan_is_never_written_to_a_variable(before, gp, monkeypatch):
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(cp.max(x)), [x >= 2])
    x.save_value(before)
    with monkeypatch.context() as patch:
        original = session.variable_values
        patch.setattr(session, "variable_values", lambda model, places, point: original(model, places, point * np.nan))
        problem.solve(solver="RLS", gp=gp)
    assert problem.status == "user_limit"
    assert "NaN" in problem.solver_stats.extra_stats.reason
    assert_array_equal(x.value, before if before is not None and before[0] == 3 else [1, 1])
    assert problem.solve(solver="RLS", gp=gp) == pytest.approx(2, rel=1e-5)


def test_a_geometric_optimum_that_overflows_is_not_claimed():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(y), [y >= x**4, x >= 1e100])
    problem.solve(solver="RLS", gp=True)
    assert problem.status == "user_limit"
    assert np.isfinite([x.value, y.value]).all()


def _bounded(p):
    x = cp.Variable(2, bounds=[p, None])
    return x, cp.sum_squares(x), []


def _with(build):
    def model(p):
        x = cp.Variable(2, pos=True)
        return x, *build(x, p)

    return model


HOLDERS = {
    "side": _with(lambda x, p: (cp.sum(x), [x >= p])),
    "callback": _with(lambda x, p: (cp.sum(x), [x >= cp.CallbackParam(lambda: 2 * p.value, pos=True)])),
    "exponent": _with(lambda x, p: (cp.sum(cp.power(x, p) + 5 * x**-1), [])),
    "huber": _with(lambda x, p: (cp.sum(cp.huber(x - 9, p)) + cp.sum_squares(x), [])),
    "perspective": _with(lambda x, p: (cp.perspective(cp.square(x[0] - p), s := cp.Variable(nonneg=True)), [s == 2])),
    "complex": _with(lambda x, p: (cp.sum(cp.abs(x + 1j * p * x - 3)), [])),
    "operator": _with(lambda x, p: (cp.sum_squares(cvxpy_rls.operator(np.eye(2)) @ x - p), [])),
    "bound": _bounded,
}


@pytest.mark.parametrize("name", HOLDERS)
def test_problem_data_keeps_the_parameters_that_it_was_made_with(name):
    if name == "bound" and cp.__version__ < "1.9":
        pytest.skip("CVXPY has no Parameters in bounds")
    p, gp, made = cp.Parameter(pos=True), name == "exponent", []
    x, objective, constraints = HOLDERS[name](p)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for p.value in (2.0, 3.0):
        problem.solve(solver="RLS", gp=gp)
        made.append((problem.get_problem_data("RLS", gp=gp), x.value[0], [c.dual_value for c in constraints]))
    assert abs(made[0][1] - made[1][1]) > 0.01
    p.value = 7.0
    for (data, chain, inverses), point, duals in made:
        problem.unpack_results(chain.solve_via_data(problem, data, warm_start=True), chain, inverses)
        assert x.value[0] == pytest.approx(point, abs=1e-3)
        assert_allclose([c.dual_value for c in constraints], duals, atol=1e-2)


def test_problem_data_is_pickled_and_outlasts_an_edit_in_place():
    x, floor = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= floor])
    expected = solve_with_clarabel(problem).value
    data, chain, inverses = problem.get_problem_data("RLS")
    floor.value[:] = 9
    problem.unpack_results(chain.solve_via_data(problem, pickle.loads(pickle.dumps(data))), chain, inverses)
    assert problem.value == pytest.approx(expected, rel=1e-5)
