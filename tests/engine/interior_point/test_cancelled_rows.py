"""A product that is symmetric only up to rounding does not constrain its variables."""

import cvxpy as cp
import numpy as np
import pytest
from judges import assert_agrees


@pytest.mark.parametrize("criterion", [cp.tr_inv, lambda matrix: -cp.lambda_min(matrix), cp.lambda_max])
@pytest.mark.parametrize("points", [30, 200, 1000])
def test_the_design_of_an_experiment(criterion, points):
    table, weights = np.random.default_rng(points).normal(size=(points, 6)), cp.Variable(points, nonneg=True)
    problem = cp.Problem(cp.Minimize(criterion(table.T @ cp.diag(weights) @ table)), [cp.sum(weights) == 1])
    problem.solve(solver="RLS", algorithm="interior_point")
    assert problem.status == "optimal"
    assert problem.solver_stats.num_iters < 40


def test_a_symmetry_that_always_holds():
    random, core = np.random.default_rng(0), cp.Variable((60, 60), symmetric=True)
    table = random.normal(size=(60, 8))
    product = table.T @ core @ table
    loss = cp.sum_squares(core - random.normal(size=core.shape))
    problem = cp.Problem(cp.Minimize(loss), [product == product.T, cp.trace(product) <= -100])
    assert_agrees(problem, unique_duals=False, algorithm="interior_point")
