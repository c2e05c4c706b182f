"""Problems that are rewritten first: complex, geometric and quasiconvex ones, and the atoms with no direct oracle."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from judges import assert_agrees, needs, solve_with_clarabel
from numpy.testing import assert_allclose

from cvxpy_rls import RLS


def complex_numbers(*shape):
    return np.random.default_rng(sum(shape)).standard_normal((*shape, 2)) @ [1, 1j]


def test_complex_least_squares_with_a_parameter():
    z, target = cp.Variable(3, complex=True), cp.Parameter(5, complex=True)
    objective = cp.Minimize(cp.sum_squares(complex_numbers(5, 3) @ z - target) + cp.norm1(z))
    problem = cp.Problem(objective, [cp.sum(z) == 1 + 2j, cp.abs(z[0]) <= 0.2])
    for factor in (1, 2j):
        target.value = factor * complex_numbers(5)
        assert_agrees(problem)
    assert z.value.sum() == pytest.approx(1 + 2j, abs=1e-5)


def test_hermitian_matrix():
    """Rounding leaves the traces an imaginary part, which must not become a constraint."""
    basis = np.linalg.qr(complex_numbers(3, 3))[0]
    energy, weights = basis @ np.diag([1.0, 2, 4]) @ basis.conj().T, basis @ np.diag([2.0, 1, 1]) @ basis.conj().T
    state = cp.Variable((3, 3), hermitian=True)
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(energy @ state))), [state >> 0, cp.trace(weights @ state) == 1])
    assert problem.solve(solver="RLS") == pytest.approx(0.5, abs=1e-5)
    assert_allclose(state.value, np.outer(basis[:, 0], basis[:, 0].conj()) / 2, atol=1e-4)


@pytest.mark.parametrize("atom", [cp.lambda_max, cp.sigma_max, cp.normNuc, lambda x: -cp.log_det(x)])
def test_spectral_atoms_of_a_hermitian_matrix(atom):
    x = cp.Variable((2, 2), hermitian=True)
    assert_agrees(cp.Problem(cp.Minimize(atom(x) + cp.sum_squares(x - complex_numbers(2, 2)))))


def test_geometric_program_with_a_parameter():
    sides, area = cp.Variable(3, pos=True), cp.Parameter(pos=True)
    height, width, depth = sides
    constraints = [2 * height * (width + depth) <= area, width * depth <= 10, height / width == 0.5]
    problem = cp.Problem(cp.Maximize(cp.prod(sides)), constraints)
    for area.value in (100.0, 20.0):
        assert_agrees(problem, gp=True)


def test_geometric_program_with_a_parameter_as_exponent():
    x, exponents = cp.Variable(2, pos=True), cp.Parameter((1, 2))
    problem = cp.Problem(cp.Minimize(cp.gmatmul(exponents, x)[0]), [x >= 2])
    for exponents.value in (np.array([[1.0, 2]]), np.array([[3.0, 1]])):
        assert problem.solve(solver="RLS", gp=True) == pytest.approx(2 ** exponents.value.sum(), rel=1e-5)


GEOMETRIC = {
    "pf_eigenvalue": cp.pf_eigenvalue,
    "eye_minus_inv": lambda x: cp.trace(cp.eye_minus_inv(x)),
    "one_minus_pos": lambda x: 1 / cp.one_minus_pos(cp.sum(x) / 2),
    "gmatmul": lambda x: cp.sum(cp.gmatmul(np.array([[1.0, 2], [0.5, 1]]), x)),
    "cumprod": lambda x: cp.sum(cp.cumprod(x[0])),
    "matmul": lambda x: cp.max(x @ x) + cp.norm(x[0]) + cp.exp(x[1, 1]),
}


@pytest.mark.parametrize("name", GEOMETRIC)
def test_geometric_atom(name):
    x = cp.Variable((2, 2), pos=True)
    assert_agrees(cp.Problem(cp.Minimize(GEOMETRIC[name](x)), [cp.prod(x) >= 1e-3, x <= 0.4]), gp=True)


def concave_ratio():
    x, y = cp.Variable(), cp.Variable(pos=True)
    return cp.Problem(cp.Maximize(cp.sqrt(x) / y), [cp.exp(x) <= y]), np.sqrt(0.5 / np.e)


def product():
    x, y = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Maximize(x * y), [x <= 12, y <= 6]), 72


def ceiling_at_an_open_edge():
    x = cp.Variable()
    return cp.Problem(cp.Maximize(cp.ceil(x)), [x >= 11.9, x <= 17]), 17


def ceiling_inside_an_open_edge():
    x, pinned = cp.Variable(2)
    return cp.Problem(cp.Maximize(cp.ceil(x)), [x <= 15.8, pinned >= 1, pinned <= 1]), 16


def length():
    x = cp.Variable(5)
    return cp.Problem(cp.Minimize(cp.length(x)), [cp.norm(x - [4, 3, 2, 0.5, 0.5]) <= 1]), 3


def distance_ratio():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.dist_ratio(x, np.ones(2), np.zeros(2))), [x <= 0.8]), 0.25


def generalised_eigenvalue():
    x = cp.Variable((2, 2), symmetric=True)
    return cp.Problem(cp.Minimize(cp.gen_lambda_max(x, np.diag([1.0, 3]))), [cp.trace(x) == 2]), 0.5


@pytest.mark.parametrize(
    "build",
    [
        concave_ratio,
        product,
        ceiling_at_an_open_edge,
        ceiling_inside_an_open_edge,
        length,
        pytest.param(distance_ratio, marks=needs(1, 8)),  # CVXPY 1.7 has the wrong level sets
        generalised_eigenvalue,
    ],
)
def test_quasiconvex_problem(build):
    problem, optimum = build()
    assert problem.solve(solver="RLS", qcp=True) == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    assert problem.status == "optimal"
    assert all(np.max(constraint.violation()) <= 2e-5 for constraint in problem.constraints)


def test_infeasible_quasiconvex_problem():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 2, cp.square(x) <= 1])
    problem.solve(solver="RLS", qcp=True)
    assert problem.status == "infeasible"


def test_a_wrong_interval_is_only_a_hint():
    problem, optimum = product()
    assert problem.solve(solver="RLS", qcp=True, low=1, high=50, eps=1e-3) == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("limit", [2, 3])
def test_bisection_does_not_count_a_limit_as_an_answer(limit, recwarn):
    """So few steps may happen to settle every level, as rounding falls. If they do not, it must say so."""
    problem, optimum = concave_ratio()
    problem.solve(solver=RLS(max_iters=limit), qcp=True, max_iters=15, max_iters_interval_search=5)
    if problem.status == "optimal":
        assert problem.value == pytest.approx(optimum, abs=1e-5)
    else:
        assert any("bisection ended with a gap" in str(each.message) for each in recwarn)
    assert problem.value <= optimum + 1e-6
    assert problem.constraints[0].violation() <= 1e-6


def test_other_solvers_keep_their_own_bisection(capsys):
    problem, optimum = ceiling_inside_an_open_edge()
    assert problem.solve(solver="CLARABEL", qcp=True, verbose=True) == pytest.approx(optimum, abs=1e-4)
    assert "Preparing to bisect" in capsys.readouterr().out


def test_indicator_with_a_parameter():
    x, floor = cp.Variable(2, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(x) + indicator([x >= floor, cp.norm(x) <= 9])))
    for floor.value in (1.0, 2.0):
        assert problem.solve(solver="RLS") == pytest.approx(2 * floor.value, rel=1e-5)


def test_partial_optimize():
    x, t = cp.Variable(3), cp.Variable(3)
    one_norm = partial_optimize(cp.Problem(cp.Minimize(cp.sum(t)), [-t <= x, x <= t]), opt_vars=[t])
    cp.Problem(cp.Minimize(one_norm + cp.sum_squares(x - [2, -0.2, -1]))).solve(solver="RLS")
    assert_allclose(x.value, [1.5, 0, -0.5], atol=1e-4)


@pytest.mark.parametrize(
    "region", [lambda x: cp.norm(x, "fro") <= 1, lambda x: cp.exp(x) <= 2, lambda x: x << np.eye(2)]
)
def test_support_function(region):
    x, y = cp.Variable((2, 2)), cp.Variable((2, 2))
    support = cp.suppfunc(x, [region(x), x >= -3, x <= 3])
    assert_agrees(cp.Problem(cp.Minimize(support(y) + cp.sum_squares(y - np.array([[3, 1], [1, 2]])))))


PERSPECTIVES = {
    "sum_squares": lambda x: cp.sum_squares(x - 1),
    "log_sum_exp": lambda x: cp.log_sum_exp(x) + 2,
    "concave": lambda x: cp.sum(cp.log(x + 1)),
    "norms of columns": lambda x: cp.sum(cp.norm(x - np.eye(2), axis=0)),
    "lambda_max": lambda x: cp.lambda_max(x + x.T + np.eye(2)),
    "affine": lambda x: cp.trace(x) + 3,
    "variable": lambda x: x[0, 1],
}


@pytest.mark.parametrize("name", PERSPECTIVES)
def test_perspective(name):
    """With s held at 2, the perspective is the plain expression 2 f(x / 2)."""
    x, s, f = cp.Variable((2, 2)), cp.Variable(nonneg=True), PERSPECTIVES[name]
    sign, distance = 1 if f(x).is_convex() else -1, cp.sum_squares(x - np.array([[3, 1], [-1, 2]]))
    expected = cp.Problem(cp.Minimize(2 * sign * f(x / 2) + distance)).solve(solver="CLARABEL")
    problem = cp.Problem(cp.Minimize(sign * cp.perspective(f(x), s) + distance), [s == 2])
    assert problem.solve(solver="RLS", warm_start=False) == pytest.approx(expected, rel=1e-5)


def test_perspective_sees_its_parameter():
    x, s, centre = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x - centre), s)), [s == 2, x == 0])
    for centre.value in (1.0, 3.0):
        assert problem.solve(solver="RLS") == pytest.approx(2 * centre.value**2, rel=1e-5)
        assert problem.solution.opt_val == pytest.approx(2 * centre.value**2, rel=1e-5)


OTHER = np.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.mark.parametrize(
    "entropy",
    [
        lambda x: cp.quantum_rel_entr(x, OTHER),
        lambda x: cp.quantum_rel_entr(OTHER, x),
        lambda x: cp.quantum_rel_entr(x, cp.symmetric_wrap(x + OTHER)),
    ],
)
def test_quantum_relative_entropy(entropy):
    x = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(entropy(x)), [cp.trace(x) == 1])
    expected = solve_with_clarabel(problem).solution.opt_val
    problem.solve(solver="RLS", warm_start=False)
    assert problem.status == "optimal"
    # Before CVXPY 1.9, `problem.value` takes the entropy of a matrix scaled to unit trace.
    assert problem.solution.opt_val == pytest.approx(expected, rel=1e-5)


@needs(1, 8)
def test_quantum_conditional_entropy():
    state = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.quantum_cond_entr(state, [2, 1], sys=0)), [cp.trace(state) == 1])
    assert_agrees(problem)
