"""The conic form is as sparse as the model."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from judges import solve_with_clarabel

from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.oracles.smoothed import SmoothedOracle


@pytest.fixture
def written(monkeypatch):
    """Solves a problem by the interior-point method, and gives its conic form."""
    forms = []

    def form(self, dialect, plain=SmoothedOracle.form):
        forms.append(plain(self, dialect))
        return forms[-1]

    def solve(problem):
        problem.solve(solver="RLS", algorithm="interior_point")
        assert problem.status == "optimal"
        return forms[-1]

    monkeypatch.setattr(SmoothedOracle, "form", form)
    return solve


def entries(form):
    return form.matrix.nnz + form.quadratic.nnz


def test_a_sparse_quadratic_form_under_a_limit_stays_sparse(written):
    size = 20_000
    matrix = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csc")
    x, gains = cp.Variable(size), np.random.default_rng(0).normal(size=size)
    problem = cp.Problem(cp.Maximize(gains @ x), [cp.quad_form(x, matrix, assume_PSD=True) <= 1])
    tracemalloc.start()
    try:
        form = written(problem)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert entries(form) <= 10 * size
    assert peak <= 8 * size**2 / 20
    assert problem.value == pytest.approx(np.sqrt(gains @ sp.linalg.spsolve(matrix, gains)), rel=1e-5)


@pytest.mark.parametrize(("shape", "axis"), [((2000,), 0), ((2, 1000), 1)])
def test_a_running_maximum_is_a_recurrence(written, shape, axis):
    x, walk = cp.Variable(shape), np.random.default_rng(0).normal(size=shape).cumsum(axis=axis)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - walk)), [cp.cummax(x, axis=axis) - x <= 5])
    expected = solve_with_clarabel(problem).value
    assert entries(written(problem)) <= 20 * x.size
    assert problem.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("shape", "order"), [((200,), 2), ((20, 10), "fro")])
def test_a_complex_norm_is_one_cone(written, shape, order):
    z, target = cp.Variable(shape, complex=True), np.exp(1j * np.arange(200)).reshape(shape)
    problem = cp.Problem(cp.Minimize(cp.norm(z - target, order)), [cp.sum(z) == 100j])
    cones = [block for block in written(problem).blocks if isinstance(block.cone, SecondOrder)]
    assert [(block.width, block.rows.stop - block.rows.start) for block in cones] == [(401, 401)]
    assert problem.value == pytest.approx(abs(target.sum() - 100j) / np.sqrt(200), rel=1e-5)
