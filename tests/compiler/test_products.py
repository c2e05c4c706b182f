"""Products whose large matrix in the middle is never formed."""

import cvxpy as cp
import numpy as np
import pytest
from textbook import assert_solved, least, peak_bytes

from cvxpy_rls.interface import session


def weighted_gram(n):
    data, w = np.random.default_rng(1).standard_normal((n, 5)), cp.Variable(n, nonneg=True)
    return least(cp.sum_squares(data.T @ cp.diag(w) @ data - np.eye(5)) + cp.sum_squares(data.T @ (cp.diag(w) @ data)))


def inner_product(n):
    costs, plan = np.random.default_rng(1).random((3, n)), cp.Variable((3, n))
    return least(cp.trace(costs.T @ plan) + cp.sum(cp.diag(plan.T @ costs)) + cp.sum_squares(plan))


def factor_risk(n):
    loadings, w = np.random.default_rng(1).standard_normal((n, 40)), cp.Variable(n)
    return least(cp.quad_form(loadings.T @ w, np.eye(40) + 0.5) + cp.sum_squares(w - 1), [cp.norm1(w) <= 2])


@pytest.mark.parametrize("make", [weighted_gram, inner_product, factor_risk])
def test_a_product_is_not_formed_in_full(make, monkeypatch):
    assert_solved(make(150))
    monkeypatch.setattr(session, "ALLOCATOR_HINT", 0)
    problem, side = make(2000), 2000
    data, chain, _ = problem.get_problem_data("RLS")  # CVXPY itself forms the product when it evaluates the objective
    assert peak_bytes(lambda: chain.solve_via_data(problem, data)) < 4 * side**2
