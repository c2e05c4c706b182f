"""`cvxpy_rls.minimize`, judged by Clarabel on the same functions written in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.special import expit, gammaln, psi

from cvxpy_rls import minimize

_random = np.random.default_rng(0)
A, b, C, c = (_random.normal(size=shape) for shape in [(30, 6), 30, (3, 6), 6])
START = np.zeros(6)


def squares(x):
    return np.sum(np.square(A @ x - b)), 2 * A.T @ (A @ x - b)


def logistic(x):
    return np.logaddexp(0, A @ x - b).sum(), A.T @ expit(A @ x - b)


def deviations(x):
    return np.abs(A @ x - b).sum(), A.T @ np.sign(A @ x - b)


def linear(x):
    return c @ x, c


def rows(x):
    return C @ x + 0.1, C


def disc(x):
    return x @ x - 0.5, 2 * x


def diamond(x):
    return np.abs(x).sum() - 0.7, np.sign(x)


X = cp.Variable(6)
IN_CVXPY = {
    squares: cp.sum_squares(A @ X - b),
    logistic: cp.sum(cp.logistic(A @ X - b)),
    deviations: cp.norm1(A @ X - b),
    linear: c @ X,
    rows: C @ X + 0.1,
    disc: cp.sum_squares(X) - 0.5,
    diamond: cp.norm1(X) - 0.7,
}
SETS = {
    "space": ({}, []),
    "box": ({"bounds": (-0.15, np.full(6, 0.2))}, [X >= -0.15, X <= 0.2]),
    "ball": ({"ball": 0.3}, [cp.norm(X) <= 0.3]),
    "simplex": ({"simplex": 1}, [X >= 0, cp.sum(X) == 1]),
}


def judged(fun, constraints=(), region="space"):
    inequalities = [IN_CVXPY[constraint] <= 0 for constraint in constraints]
    problem = cp.Problem(cp.Minimize(IN_CVXPY[fun]), inequalities + SETS[region][1])
    value = problem.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    return value, [inequality.dual_value for inequality in inequalities]


@pytest.mark.parametrize("region", SETS)
@pytest.mark.parametrize(
    ("fun", "constraints", "most_calls"),
    [
        (squares, [], 60),
        (logistic, [rows, disc], 120),
        (linear, [disc], 150),
        (deviations, [], 200),
        (deviations, [rows, disc], 900),
    ],
)
def test_value_and_multipliers_are_clarabels(fun, constraints, most_calls, region):
    value, multipliers = judged(fun, constraints, region)
    result = minimize(fun, START, constraints=constraints, **SETS[region][0])
    assert (result.success, result.status) == (True, "optimal")
    assert result.fun == fun(result.x)[0] == pytest.approx(value, rel=2e-6, abs=2e-6)
    assert result.lower_bound <= value + 1e-7 * abs(value)
    assert result.maxcv <= 1e-6
    assert result.nfev <= most_calls
    for found, expected in zip(result.multipliers, multipliers, strict=True):
        np.testing.assert_allclose(found, expected, rtol=5e-3, atol=2e-3)


def test_a_kinked_constraint():
    result = minimize(linear, START, constraints=diamond)
    assert result.success
    assert result.fun == pytest.approx(-0.7 * np.abs(c).max(), rel=1e-5)


def test_a_function_that_cvxpy_lacks():
    """The likelihood of a Dirichlet distribution, whose mean logarithms give its parameters back."""
    truth = np.array([0.4, 2.0, 7.0])
    logs = psi(truth) - psi(truth.sum())

    def loss(a):
        if a.min() <= 0:
            return np.inf, None
        return gammaln(a).sum() - gammaln(a.sum()) - logs @ a, psi(a) - psi(a.sum()) - logs

    result = minimize(loss, [1, 1, 1])
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-4)


@pytest.mark.parametrize(
    ("fom", "fun"), [("quasi_newton", squares), ("quasi_newton", deviations), ("subgradient", squares)]
)
@pytest.mark.parametrize("region", ["box", "ball", "simplex"])
def test_the_functions_are_called_only_inside_the_set(region, fom, fun):
    def watched(x):
        X.value = x
        assert max(np.max(constraint.violation()) for constraint in SETS[region][1]) <= 1e-12
        return fun(x)

    value = judged(fun, region=region)[0]
    result = minimize(watched, np.full(6, 5), fom=fom, max_iters=60, copies=6, **SETS[region][0])
    assert result.fun == pytest.approx(value, rel=0.05)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("fun", [squares, deviations])
def test_units_do_not_matter(fun, scale):
    value = judged(fun, [rows])[0]
    scaled = minimize(lambda x: (scale * fun(x)[0], scale * fun(x)[1]), START, constraints=rows)
    stretched = minimize(
        lambda x: (fun(x / scale)[0], fun(x / scale)[1] / scale), START, constraints=lambda x: (C @ x + scale / 10, C)
    )
    assert scaled.success
    assert scaled.fun / scale == pytest.approx(value, rel=1e-5)
    assert stretched.success
    assert stretched.fun == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("weight", [1e-9, 1, 1e6])
@pytest.mark.parametrize("role", ["objective", "constraint"])
def test_units_of_a_function_that_is_flat_around_the_start(role, weight):
    def excess(x):
        return weight * np.maximum(A @ x - 1, 0).sum(), weight * A.T @ (A @ x > 1)

    def away(x):
        return np.sum(np.square(x - 2)) - 4, 2 * (x - 2)

    total, distance = cp.sum(cp.pos(A @ X - 1)), cp.sum_squares(X - 2) - 4
    if role == "objective":
        result, unit = minimize(excess, START, constraints=away), weight
        expected = cp.Problem(cp.Minimize(total), [distance <= 0])
    else:
        result, unit = minimize(away, START, constraints=lambda x: (excess(x)[0] - weight / 10, excess(x)[1])), 1
        expected = cp.Problem(cp.Minimize(distance), [total <= 0.1])
    assert result.success
    assert result.fun / unit == pytest.approx(expected.solve(solver="CLARABEL"), rel=1e-5)


def test_a_constant_objective_takes_no_other_function_far_away():
    def near(x):
        assert np.abs(x).max() < 1e3
        return rows(x)

    result = minimize(lambda x: (0.0, np.zeros(6)), START, constraints=near)
    assert result.success
    assert rows(result.x)[0].max() <= 1e-6


def test_a_start_at_the_solution():
    result = minimize(squares, np.linalg.lstsq(A, b, rcond=None)[0])
    assert result.success
    assert result.nfev < 10


def test_many_variables_in_a_matrix():
    target = np.random.default_rng(1).normal(size=(40, 50))
    weights = np.geomspace(1, 30, target.size).reshape(target.shape)
    result = minimize(
        lambda x: (np.sum(weights * (x - target) ** 2), 2 * weights * (x - target)),
        np.zeros((40, 50)),
        bounds=scipy.optimize.Bounds(0, np.inf),
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.maximum(target, 0), atol=1e-3)


def test_a_scalar_start_and_a_sparse_jacobian():
    assert minimize(lambda x: ((x - 3) ** 2, 2 * (x - 3)), 0, bounds=(None, 2)).x == pytest.approx(2)
    result = minimize(squares, START, constraints=lambda x: (C @ x + 0.1, sp.csr_array(C)))
    assert result.fun == pytest.approx(judged(squares, [rows])[0], rel=2e-6)


def test_the_papers_methods():
    value, (multipliers,) = judged(squares, [rows])
    result = minimize(squares, START, constraints=rows, fom="prox_linear")
    assert result.success
    np.testing.assert_allclose(result.multipliers[0], multipliers, atol=1e-3)
    result = minimize(squares, START, constraints=rows, fom="subgradient", max_iters=150)
    assert (result.success, result.status, result.multipliers) == (False, "user_limit", None)
    assert value - 1e-5 < result.fun < 1.02 * value


@pytest.mark.parametrize("fun", [squares, deviations])
def test_feasible_and_limits(fun):
    result = minimize(fun, START, constraints=[rows, disc], feasible=True)
    assert result.success
    assert max(*rows(result.x)[0], disc(result.x)[0]) <= 0
    result = minimize(fun, START, max_iters=3)
    assert not result.success
    assert "max_iters" in result.message
    assert result.fun < fun(START)[0]


def test_no_success_without_a_solution():
    assert minimize(squares, START, constraints=[disc, lambda x: (1 - x[0], -np.eye(6)[0])]).status == "infeasible"
    assert not minimize(deviations, START, constraints=[diamond, lambda x: (1 - x[0], -np.eye(6)[0])]).success
    assert minimize(linear, START).status in ("unbounded_inaccurate", "user_limit")


def test_a_function_may_change_its_argument_and_reuse_its_result():
    gradient = np.empty(6)

    def careless(x):
        value, gradient[:] = squares(x)
        x[:] = np.nan
        return value, gradient

    assert minimize(careless, START).fun == pytest.approx(judged(squares)[0])


def fails_later(x):
    return (1 / 0 if x.any() else -1.0), x


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (fails_later, RuntimeError, r"\(fails_later\) raised ZeroDivisionError"),
        (lambda x: (np.nan, x), ValueError, "returned NaN at x = "),
        (lambda x: (-1.0, x + (np.nan if x.any() else 1)), ValueError, "returned NaN at x = "),
        (lambda x: (np.inf, x), ValueError, "is not finite at x0"),
        (lambda x: (0.0, x[:5]), ValueError, r"returned a subgradient of shape \(5,\), where \(6,\) belongs"),
        (lambda x: (x[:2] if x.any() else -1.0, x + 1), ValueError, r"returned a value of shape \(2,\)"),
        (lambda x: 0.0, TypeError, "must return a pair"),
        (lambda x: (0.0, None), TypeError, "must return real numbers"),
        (lambda x: (0.0, [x, 1]), TypeError, "must return real numbers"),
        ({"type": "ineq"}, TypeError, "must be a function of x"),
    ],
)
def test_a_bad_function_is_named(bad, error, message):
    with pytest.raises(error, match=f"^fun {message}"):
        minimize(bad, START)
    with pytest.raises(error, match=rf"^constraints\[1\] {message}"):
        minimize(squares, START, constraints=[disc, bad])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [0, np.nan]}, "x0 must hold real numbers"),
        ({"x0": []}, "at least one entry"),
        ({"bounds": [(0, 1)] * 6}, "a pair for each variable"),
        ({"x0": [0, 0], "bounds": ((0, 1), (2, 3))}, "a pair for each variable"),
        ({"bounds": (np.zeros(5), 1)}, r"shape \(5,\)"),
        ({"bounds": (1, 0)}, "no room for entry 0"),
        ({"ball": -1}, "ball must be a positive number"),
        ({"ball": 1, "simplex": 1}, "at most one"),
        ({"tol": 1e-3}, "called 'eps'"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(squares, **{"x0": START, **arguments})
