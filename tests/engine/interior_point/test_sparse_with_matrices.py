"""A matrix inequality in a large sparse model leaves its factor sparse."""

import cvxpy as cp
import numpy as np
import pytest
from judges import assert_agrees
from textbook import peak_bytes


@pytest.mark.parametrize(("side", "members"), [(2, 3), (2, 3000), (8, 12), (6, 40)])
def test_an_active_inequality_on_a_chain(side, members):
    """Forty members of a matrix with 21 entries make its Schur complement singular."""
    random, x = np.random.default_rng(side), cp.Variable(3000)
    terms = random.normal(size=(side, side, members))
    matrix = cp.reshape((terms + terms.swapaxes(0, 1)).reshape(-1, members) @ x[:members], (side, side), order="F")
    loss = cp.sum_squares(x - random.normal(size=x.size)) + cp.norm1(cp.diff(x))
    problem = cp.Problem(cp.Minimize(loss), [matrix >> -0.1 * np.eye(side)])
    assert peak_bytes(lambda: problem.solve(solver="RLS", algorithm="interior_point")) < 8 * x.size**2 / 2
    assert problem.solver_stats.num_iters < 50
    assert_agrees(problem, unique_duals=False, algorithm="interior_point")
