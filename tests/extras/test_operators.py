"""`operator` on SciPy's linear operators and on memory maps."""

import copy
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cvxpy_rls import operator
from cvxpy_rls.oracles.maps import external
from examples import deblurring

random = np.random.default_rng(0)
A = random.standard_normal((40, 6)).astype(np.float32).astype(float)
b, B = random.standard_normal(40), random.standard_normal((40, 3))


def products(matrix, **changes):
    given = {"matvec": lambda v: matrix @ v, "rmatvec": lambda w: w @ matrix, "dtype": float}
    return LinearOperator(matrix.shape, **given | changes)


def mapped(path, matrix):
    np.save(path / "matrix.npy", matrix)
    return np.load(path / "matrix.npy", mmap_mode="r")


@pytest.fixture(params=["products", "memory map", "single precision by columns"])
def wrapped(request, tmp_path, monkeypatch):
    monkeypatch.setattr(external, "TILE_ENTRIES", 100)
    if request.param == "products":
        return operator(products(A))
    return operator(mapped(tmp_path, A if request.param == "memory map" else np.asfortranarray(A, np.float32)))


def least_deviations(M):
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.norm1(M @ x - b)), [cp.norm(-M @ x) <= 1])


def linear_program(M):
    x = cp.Variable(6)
    return cp.Problem(cp.Maximize(cp.sum(x)), [2 * M @ x <= 1 + b**2, (M @ x)[0] == 0.1])


def matrix_variable(M):
    X = cp.Variable((6, 3))
    loss = cp.sum(cp.log_sum_exp(M @ X + B, axis=1)) + 9 * cp.sum(cp.norm(M @ X - B, axis=0))
    return cp.Problem(cp.Minimize(loss))


def nested(M):
    x = cp.Variable(6)
    inner = cp.sum_squares(cp.pos(M @ (2 * x + 1) - b)) + cp.quad_form(M @ x, np.eye(40) + 0.1)
    return cp.Problem(cp.Minimize(inner), [cp.max(cp.abs(M @ x)) <= 0.5])


def complex_variable(M):
    z = cp.Variable(6, complex=True)
    return cp.Problem(cp.Minimize(cp.norm1(M @ z - (b + 1j * B[:, 0]))))


@pytest.mark.parametrize("model", [least_deviations, linear_program, matrix_variable, nested, complex_variable])
def test_matches_clarabel_on_the_matrix(model, wrapped):
    ours, theirs = model(wrapped), model(A)
    assert ours.solve(solver="RLS") == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-5)
    assert ours.status == "optimal"
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert_allclose(mine.dual_value, other.dual_value, rtol=2e-3, atol=2e-3)


def test_rows_of_a_memory_map_for_the_metric(tmp_path, monkeypatch):
    monkeypatch.setattr(external, "TILE_ENTRIES", 20)
    weights = sp.csr_array(B.T * (B.T > 0))
    assert_allclose(external.Tiled(mapped(tmp_path, A)).combine_rows(weights), weights @ A)


def test_deblurring_matches_clarabel():
    blur = deblurring.gaussian_blur(32, width=0.6)
    observed = deblurring.photograph(deblurring.scene(32), blur)
    ours, theirs = deblurring.deblurring(operator(blur), observed), deblurring.deblurring(blur @ np.eye(1024), observed)
    assert ours.solve(solver="RLS") == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-5)
    assert ours.status == "optimal"
    assert_allclose(ours.variables()[0].value, theirs.variables()[0].value, atol=5e-3)


def test_is_an_affine_expression(wrapped):
    x, X, p = cp.Variable(6, nonneg=True), cp.Variable((6, 3)), cp.Parameter(6)
    assert (wrapped @ x).is_affine()
    assert (wrapped @ x).sign == "UNKNOWN"
    assert not (wrapped @ cp.square(x)).is_dcp()
    assert (wrapped @ x).value is None
    x.value, X.value, p.value = b[:6] ** 2, B[:6], b[:6]
    for operand in (x, X, p, cp.Constant(b[:6])):
        assert_allclose((wrapped @ operand).value, A @ operand.value)
    assert "operator(40 x 6)" in str(wrapped @ x)


def test_a_parameter_changes_between_solves(wrapped):
    x, p = cp.Variable(6), cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(wrapped @ x - wrapped @ p)))
    for value in B[:6].T:
        p.value = value
        problem.solve(solver="RLS")
        assert_allclose(x.value, value, atol=1e-5)


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS", "OSQP"])
def test_other_solvers_point_to_rls(solver):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(operator(products(A)) @ cp.Variable(6) - b)))
    with pytest.raises(cp.SolverError, match='solver="RLS"'):
        problem.solve(solver=solver)


@pytest.mark.parametrize("kind", ["products", "memory map"])
def test_the_matrix_is_never_written_out(kind, tmp_path):
    """Written out in doubles it takes 96 MB."""
    matrix = np.random.default_rng(1).standard_normal((40_000, 300), dtype=np.float32)
    wrapped = operator(products(matrix.astype(float)) if kind == "products" else mapped(tmp_path, matrix))
    x = cp.Variable(300)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(wrapped @ x - 2.0 * matrix[:, 0], 1.0))))
    tracemalloc.start()
    copy.deepcopy(problem)
    problem.solve(solver="RLS")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(x.value, 2 * np.eye(300)[0], atol=1e-4)
    assert peak < 60e6


def test_functions_may_reuse_and_overwrite_memory():
    buffer = np.empty(40)

    def forward(v):
        np.dot(A, v, out=buffer)
        v[:] = 0
        return buffer

    value = least_deviations(operator(products(A, matvec=forward))).solve(solver="RLS")
    assert value == pytest.approx(least_deviations(A).solve(solver="CLARABEL"), rel=1e-5)


def test_data_is_checked_once():
    calls = []
    given = products(A, rmatvec=lambda w: calls.append(1) or w @ A)
    first, second = operator(given), operator(given)
    assert (first.shape, second.shape, len(calls)) == (A.shape, A.shape, 1)


def test_single_precision_passes_the_adjoint_check():
    single = A.astype(np.float32)
    given = products(single, matvec=lambda v: single @ v.astype(np.float32), dtype=np.float32)
    assert operator(given).shape == A.shape


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        (products(A, rmatvec=None), TypeError, "no rmatvec"),
        (products(A, rmatvec=lambda w: 1.000001 * w @ A), ValueError, "not the adjoint"),
        (products(A, rmatvec=lambda w: w[::-1] @ A), ValueError, "not the adjoint"),
        (products(A, matvec=lambda v: A @ v + 1), ValueError, "must be linear"),
        (products(A, matvec=lambda v: A[1:] @ v), ValueError, "matvec must turn 6 numbers into 40"),
        (products(A, rmatvec=lambda w: w), ValueError, "rmatvec must turn 40 numbers into 6"),
        (products(A, matvec=lambda v: A @ v * np.nan), ValueError, "matvec returned NaN"),
        (products(A, matvec=lambda v: A @ v + 0j), TypeError, "returned complex"),
        (aslinearoperator(1j * A), TypeError, "real numbers"),
        (b, ValueError, "two dimensions"),
        (A[:0], ValueError, "empty"),
        (sp.csr_array(A), TypeError, "write A @ x"),
        ([[1.0]], TypeError, "not list"),
    ],
)
def test_bad_data_is_named(given, error, words):
    with pytest.raises(error, match=words):
        operator(given)


@pytest.mark.parametrize("shape", [(), (5,), (3, 6)])
def test_a_wrong_shape_is_named(shape):
    with pytest.raises(ValueError, match="with 6 rows"):
        operator(A) @ cp.Variable(shape)


def test_nan_in_a_memory_map_is_named(tmp_path):
    with pytest.raises(ValueError, match="objective holds NaN"):
        least_deviations(operator(mapped(tmp_path, np.where(A > 2, np.nan, A)))).solve(solver="RLS")
