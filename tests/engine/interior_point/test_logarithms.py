"""Logarithms in the objective are barriers whose weights never fall. The first iterate may be far from those."""

import cvxpy as cp
import kinds
import numpy as np
import pytest
from judges import assert_agrees


def congested_flow(random):
    problem = kinds.flow(random, 20)
    (x,) = problem.variables()
    delay = -(10 ** random.uniform(-1, 2)) * cp.sum(cp.log(11 - x))
    return x, problem.objective.expr + delay + 30 * cp.norm(x - random.normal(size=x.size)), problem.constraints


def bets(random):
    x, payoffs = cp.Variable(15, nonneg=True), np.exp(10 ** random.uniform(-2, 0) * random.normal(size=(80, 15)))
    return x, -random.dirichlet(np.ones(80)) @ cp.log(payoffs @ x), [cp.sum(x) == 1]


def analytic_centre(random):
    """Of a thin polytope that lies away from the origin."""
    x, table = cp.Variable(15), random.normal(size=(80, 15))
    limits = table @ random.normal(size=15) + 10 ** random.uniform(-3, 1, 80)
    return x, -cp.sum(cp.log(limits - table @ x)), []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_power_cone", [False, True])
@pytest.mark.parametrize("model", [congested_flow, bets, analytic_centre])
def test_they_take_a_few_dozen_steps(model, has_power_cone, seed):
    x, cost, constraints = model(np.random.default_rng(seed))
    idle = [cp.PowCone3D(50 + x[0], 50 + x[1], x[2], 0.3)] * has_power_cone
    problem = cp.Problem(cp.Minimize(cost), constraints + idle)
    assert_agrees(problem, unique_duals=False, algorithm="interior_point")
    assert problem.solver_stats.num_iters <= 35
