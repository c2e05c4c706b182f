"""`operator` on Dask arrays, under the local scheduler."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxpy_rls import operator
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.oracles.sharded import losses

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

ROWS = 400
random = np.random.default_rng(0)
A = random.standard_normal((ROWS, 5)) * (random.random((ROWS, 5)) < 0.7)
b = A @ random.standard_normal(5) + random.standard_normal(ROWS) + 1
y, w = np.sign(b), random.random(ROWS)
CHUNKS = ((150, 0, 1, 249), (2, 3))


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def sharded(matrix=A):
    return operator(da.from_array(matrix, chunks=CHUNKS))


# Each takes the scores and a scalar variable.
ROW_SUMS = {
    "hinge": lambda s, t: cp.sum(cp.pos(1 - cp.multiply(y, s + t))) / ROWS,
    "weighted hinge": lambda s, t: w @ cp.neg(cp.multiply(s - 2 * t, y) - 1),
    "squared hinge": lambda s, t: cp.sum_squares(cp.pos(1 - cp.multiply(y, s))),
    "logistic": lambda s, t: cp.mean(cp.logistic(s + t) - cp.multiply(y > 0, s + t)),
    "poisson": lambda s, t: cp.sum(cp.exp(s) - cp.multiply(np.abs(b), s)),
    "quantile": lambda s, t: cp.sum(cp.maximum(0.8 * (b - s - t), -0.2 * (b - s - t))),
    "scalene": lambda s, t: cp.sum(cp.scalene(s - b, 2, 3)),
    "deviations": lambda s, t: cp.norm1((s - b) / (1 + w)),
    "huber": lambda s, t: cp.sum(cp.huber(s + cp.multiply(w, t) - b, 0.7)),
    "squares": lambda s, t: cp.quad_over_lin(s - b, 3) + cp.sum(cp.square(s + t)),
    "concave": lambda s, t: -cp.sum(cp.minimum(s, b) - cp.abs(s) / 2),
    "value at risk": lambda s, t: cp.sum(t + cp.pos(b - s - t) / 0.1) / ROWS,
    "nested": lambda s, t: cp.maximum(cp.square(cp.mean(cp.abs(s - b))), cp.mean(cp.logistic(s)) + cp.mean(s)),
}
OTHERS = {
    "norm": lambda s, t: cp.norm(s - b),
    "largest": lambda s, t: cp.max(cp.abs(s + t - b)),
    "some rows": lambda s, t: cp.sum(cp.abs((s - b)[::2])),
    "fourth power": lambda s, t: cp.sum((s - b) ** 4),
    "loss of a loss": lambda s, t: cp.sum(cp.exp(cp.abs(s - b) / 4)),
}


def fit(loss, matrix):
    x, t = cp.Variable(5), cp.Variable()
    return cp.Problem(cp.Minimize(loss(matrix @ x, t) + 0.01 * cp.abs(t)), [cp.norm(x) <= 0.5])


def assert_matches(ours, theirs, **options):
    assert ours.solve(solver="RLS", **options) == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-5)
    assert ours.status == "optimal"
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert_allclose(mine.dual_value, other.dual_value, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("name", ROW_SUMS | OTHERS)
def test_losses_match_clarabel(name):
    loss = (ROW_SUMS | OTHERS)[name]
    problem = fit(loss, sharded())
    on_driver = build_model(problem, Matrices()).graph.columns
    assert (on_driver < ROWS) == (name in ROW_SUMS)
    assert_matches(problem, fit(loss, A))


@pytest.mark.parametrize("name", ["hinge", "huber", "largest"])
def test_sparse_blocks(name):
    loss, blocks = (ROW_SUMS | OTHERS)[name], da.from_array(A, chunks=(150, 5)).map_blocks(sp.csr_array)
    assert_matches(fit(loss, operator(blocks)), fit(loss, A))


def test_integers_in_columns_of_unlike_sizes():
    matrix = np.rint(A * [3, 1e2, 1e4, 10, 1e6]).astype(np.int32)
    assert_matches(fit(ROW_SUMS["hinge"], sharded(matrix)), fit(ROW_SUMS["hinge"], matrix))


@pytest.mark.parametrize("limits", [{"WIDEST_HESSIAN": 2}, {"HESSIAN_SHARE": 1, "SAMPLE_ROWS": 1}])
def test_a_diagonal_or_sampled_hessian_is_enough(limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(losses, name, value)
    assert_matches(fit(ROW_SUMS["logistic"], sharded()), fit(ROW_SUMS["logistic"], A))


def test_the_plain_map_under_a_matrix_variable_and_in_constraints():
    def model(matrix):
        X = cp.Variable((5, 2))
        return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ X - np.c_[b, y])), [matrix @ X[:, 0] <= 1 + w])

    assert_matches(model(sharded()), model(A))


def test_the_plain_map_gives_the_metric_its_rows():
    weights = sp.csr_array(np.array([b * (b > 2), 0 * b, w]))
    for array in (da.from_array(A, chunks=(30, 5)), da.from_array(A, chunks=(30, 5)).map_blocks(sp.csr_array)):
        rows = (operator(array) @ cp.Variable(5)).map.combine_rows(weights)
        assert_allclose(rows.toarray() if sp.issparse(rows) else rows, weights @ A)


def test_parameters_and_warm_starts():
    margin = cp.Parameter()

    def loss(s, t):
        return cp.sum(cp.pos(margin - cp.multiply(y, s + t)))

    ours = fit(loss, sharded())
    for margin.value in (1.0, 1.1, 3.0):
        assert_matches(ours, fit(loss, A))
    assert_matches(pickle.loads(pickle.dumps(ours)), fit(loss, A))


def test_infeasible_and_unbounded():
    x = cp.Variable(5)
    scores = sharded() @ x
    infeasible = cp.Problem(cp.Minimize(cp.norm(x)), [cp.mean(cp.abs(scores - b)) <= 0.1])
    unbounded = cp.Problem(cp.Minimize(cp.mean(cp.abs(scores - b)) - 5 * x[0]))
    for problem in (infeasible, unbounded):
        problem.solve(solver="RLS")
    assert (infeasible.status, unbounded.status) == ("infeasible", "unbounded")


def test_bad_arrays_are_named():
    array = da.from_array(A, chunks=(100, 5))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        operator(array[array[:, 0] > 0])
    with pytest.raises(ValueError, match="two dimensions"):
        operator(array[0])
    with pytest.raises(ValueError, match="objective holds NaN"):
        fit(ROW_SUMS["hinge"], operator(da.where(array > 2, np.nan, array))).solve(solver="RLS")
    with pytest.raises(ValueError, match="its chunks say"):
        fit(ROW_SUMS["hinge"], operator(array.map_blocks(lambda block: block[1:]))).solve(solver="RLS")


def test_dask_is_imported_only_for_dask_arrays():
    script = """
import sys, cvxpy as cp, numpy as np, cvxpy_rls
cp.Problem(cp.Minimize(cp.norm1(cvxpy_rls.operator(np.eye(2)) @ cp.Variable(2) - 1))).solve(solver="RLS")
print("dask" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
