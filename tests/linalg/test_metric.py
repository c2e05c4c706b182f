"""The metric's bases solve what they claim to, and none is built that would stall the solve."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from fits import passes
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import cvxpy_rls
from cvxpy_rls.linalg.dense import dense_solver, gram
from cvxpy_rls.linalg.few_rows import FewRowsBase
from cvxpy_rls.linalg.ldl import SparseLDL
from cvxpy_rls.linalg.metric import Metric
from cvxpy_rls.linalg.sparse_base import SparseBase
from cvxpy_rls.protocol import Factor


def scattered(rows, columns, width, seed=0):
    random = np.random.default_rng(seed)
    places = np.repeat(np.arange(rows), width), random.integers(columns, size=rows * width)
    return sp.csr_array((random.standard_normal(rows * width), places), shape=(rows, columns))


def factored_few_rows(diagonal, factors):
    base = FewRowsBase()
    base.iterates = False
    return base.solver(diagonal, factors)


BASES = {
    "dense": dense_solver,
    "few rows": factored_few_rows,
    "sparse": lambda diagonal, factors: SparseBase(len(diagonal), 1e9).solver(diagonal, factors, np.inf),
}


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("seed", range(3))
def test_every_base_inverts_the_sum_of_its_factors(base, seed):
    random, size = np.random.default_rng(seed), 700
    diagonal, direction = 1 + random.random(size), random.standard_normal((1, size))
    words = sp.hstack([scattered(450, size - 3, 8, seed), random.random((450, 3))], format="csr")
    weights = random.random(450) * (random.random(450) < 0.9)
    inner, root = scattered(5, size, 4, seed + 1), random.standard_normal((5, 3))
    factors = [
        Factor(direction, np.array([-0.5 / np.sum(direction**2)])),
        Factor(words, weights),
        Factor(inner, np.array([2.0]), root @ root.T),
        Factor(np.abs(direction), np.array([0.1])),
    ]
    matrix = np.diag(diagonal) + 2 * inner.T @ (root @ root.T) @ inner
    for rows, scales, *_ in (factor for factor in factors if factor.core is None):
        matrix += rows.T @ (sp.diags_array(scales) @ rows)
    vectors = random.standard_normal((3, size))
    assert_allclose(BASES[base](diagonal, factors)(vectors) @ matrix, vectors, atol=1e-7)


@pytest.mark.parametrize("sources", [[0, 1, 2, 3], [3, 1, 2, 0], [2, 0], [1, 1, 3, 0, 2]])
def test_a_core_on_scaled_variables(sources):
    random, size = np.random.default_rng(0), len(sources)
    rows = sp.csr_array((random.standard_normal(size), (sources, np.arange(size))), shape=(4, size))
    core = np.cov(random.standard_normal((4, 9)))
    assert_allclose(gram(Factor(rows, np.array([2.0]), core)), 2 * rows.T @ core @ rows)


@pytest.mark.parametrize(("curvature", "goes_on"), [(1.0, True), (1e-7, False)])
def test_few_rows_are_iterated_on_while_that_solves_the_system(curvature, goes_on):
    random, rows, base = np.random.default_rng(0), scattered(450, 700, 8), FewRowsBase()
    diagonal, vector = np.where(np.arange(700) < 300, curvature, 1.0), random.standard_normal(700)
    (step,) = base.solver(diagonal, [Factor(rows, np.ones(450))])(vector[None])
    left = np.linalg.norm(diagonal * step + rows.T @ (rows @ step) - vector) / np.linalg.norm(vector)
    assert (step @ vector > 0, base.iterates, left < 0.1) == (True, goes_on, goes_on)


def test_a_costly_base_serves_several_steps(monkeypatch):
    builds = []
    monkeypatch.setattr(Metric, "_build", lambda *given, build=Metric._build: builds.append(1) or build(*given))
    random, x = np.random.default_rng(0), cp.Variable(150)
    matrix = aslinearoperator(random.normal(size=(400, 150)) @ np.triu(np.ones((150, 150))))
    problem = cp.Problem(cp.Minimize(cp.norm1(cvxpy_rls.operator(matrix) @ x - random.normal(size=400))))
    problem.solve(solver="RLS")
    assert (problem.status, len(builds) < problem.solver_stats.num_iters - 20) == ("optimal", True)


def test_short_scattered_rows_are_never_given_a_sparse_factor(monkeypatch):
    """It would be all but dense and take seconds."""
    monkeypatch.delattr(SparseLDL, "factor")
    matrix, x = scattered(20_000, 2000, 6), cp.Variable(2000)
    truth = np.random.default_rng(1).standard_normal(2000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - matrix @ truth)))
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert_allclose(x.value, truth, atol=1e-3)


def test_wide_sparse_data_with_few_rows_at_the_kink_takes_few_passes(monkeypatch):
    monkeypatch.delattr(SparseLDL, "factor")
    matrix, x = scattered(1000, 3000, 20), cp.Variable(3000)
    loss = cp.mean(cp.pos(1 - matrix @ x))
    problem = cp.Problem(cp.Minimize(loss), [cp.norm1(x) <= 40])
    value = problem.solve(solver="RLS", algorithm="level_set")
    assert problem.status == "optimal"
    assert passes(problem) <= 400
    # By duality, any weights in [0, 1] on the rows give a lower bound; the best are a linear program's solution.
    weights = cp.Variable(1000, bounds=[0, 1])
    dual = cp.Problem(cp.Maximize((cp.sum(weights) - 40 * cp.norm(matrix.T @ weights, "inf")) / 1000))
    assert value == pytest.approx(dual.solve(solver="CLARABEL"), abs=1e-5)
