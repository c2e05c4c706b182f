"""Gram matrices are made once, and then follow the rows whose weights have changed."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxpy_rls  # noqa: F401
from cvxpy_rls.oracles.curvature import gram, jacobians
from cvxpy_rls.oracles.curvature.gram import KeptGram

RANDOM = np.random.default_rng(0)
ROWS, WEIGHTS = RANDOM.normal(size=(500, 6)), RANDOM.uniform(1, 2, 500)


class Watched:
    def __init__(self):
        self.kept, self.fetched = KeptGram(500, 6), 0

    def _fetch(self, chosen):
        self.fetched += len(chosen)
        return ROWS[chosen]

    def near(self, weights):
        self.fetched = 0
        return np.multiply(*self.kept.near(self._fetch, weights))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_strips_add_up(form, monkeypatch):
    monkeypatch.setattr(gram, "STRIP", 100)
    offsets, weights = RANDOM.normal(size=500), WEIGHTS * (ROWS[:, 0] > 0)
    whole = np.c_[offsets, ROWS]
    assert_allclose(gram.gram(lambda chosen: form(ROWS[chosen]), 6, weights, offsets), whole.T * weights @ whole)


def test_only_the_rows_that_changed_are_read_again():
    watched, changed = Watched(), np.r_[np.zeros(10), np.full(10, 900.0), 7 * WEIGHTS[20:]]
    for weights, fetched in [(WEIGHTS, 500), (3 * WEIGHTS, 0), (changed, 20)]:
        assert_allclose(watched.near(weights), ROWS.T * weights @ ROWS)
        assert watched.fetched == fetched


def test_weights_that_drift_are_never_far_off():
    watched, weights = Watched(), WEIGHTS
    for _ in range(30):
        weights = weights * np.exp(0.05 * RANDOM.normal(size=500))
        ratios = np.linalg.eigvals(np.linalg.solve(ROWS.T * weights @ ROWS, watched.near(weights)))
        assert_allclose(ratios, 1, atol=0.1)


def test_a_huge_weight_leaves_no_rounding_behind():
    watched = Watched()
    for weights in (WEIGHTS, np.r_[1e18, WEIGHTS[1:]]):
        watched.near(weights)
    assert_allclose(watched.near(WEIGHTS), ROWS.T * WEIGHTS @ ROWS)


def test_a_fit_under_a_limit_reads_its_squares_once(monkeypatch):
    features, x, read = RANDOM.normal(size=(20_000, 60)), cp.Variable(60), []
    plain = jacobians.Jacobians.first_rows
    monkeypatch.setattr(jacobians.Jacobians, "first_rows", lambda s, i, c: read.append(len(c)) or plain(s, i, c))
    limits = [x >= 0, cp.log_sum_exp(x) <= 4.2]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(features @ x - features[:, :30].sum(axis=1))), limits)
    problem.solve(solver="RLS", algorithm="level_set")
    assert (problem.status, sum(read)) == ("optimal", 20_000 + 60)  # the bounds are read once too


@pytest.mark.parametrize("is_named", [False, True])
def test_barrier_steps_see_tall_squares_only_as_their_gram_matrix(is_named):
    features, weights = RANDOM.random((30_000, 60)), RANDOM.uniform(1, 2, 30_000)
    target = features @ RANDOM.dirichlet(np.full(60, 0.1)) + 0.05 * RANDOM.normal(size=30_000)
    x, residual = cp.Variable(60), cp.Variable(30_000)
    rules = [x >= 0, cp.sum(x) == 1] + [residual == features @ x - target] * is_named
    problem = cp.Problem(cp.Minimize(weights @ cp.square(residual if is_named else features @ x - target)), rules)
    problem.solve(solver="RLS")
    assert (problem.status, problem.solver_stats.num_iters < 20) == ("optimal", True)
    gradient = 2 * (weights * (features @ x.value - target)) @ features
    assert_allclose(gradient + rules[1].dual_value, rules[0].dual_value, atol=1e-3)
    assert abs(rules[0].dual_value @ x.value) < 1e-4
