"""Semidefinite programs of each shape take a few dozen interior-point steps, and keep their equalities."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from judges import assert_agrees, solve_with_clarabel

pytestmark = [
    pytest.mark.parametrize("seed", range(2)),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]

MOST_STEPS = 45


def symmetric(random, side):
    matrix = random.normal(size=(side, side))
    return (matrix + matrix.T) / 2


def laplacian(random, side):
    edges = np.triu(random.random((side, side)) < 0.3, 1).astype(float)
    return np.diag((edges + edges.T).sum(axis=0)) - edges - edges.T


def assert_holds(problem):
    assert problem.solver_stats.num_iters <= MOST_STEPS
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) <= 1e-5


@pytest.mark.parametrize("side", [10, 24])
def test_a_graph_partition_which_has_no_interior(side, seed):
    """Every feasible X has the ones in its null space. The judge is given the same model on that face."""
    costs, x = laplacian(np.random.default_rng(seed), side), cp.Variable((side, side), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(costs @ x)), [x >> 0, cp.diag(x) == 1, cp.sum(x) == 0])
    problem.solve(solver="RLS", algorithm="interior_point")
    # No multipliers attain the bound, so rounding decides whether the gap ends just within eps or just outside it.
    assert problem.status in ("optimal", "optimal_inaccurate")
    assert_holds(problem)
    basis = np.linalg.svd(np.ones((1, side)))[2][1:]
    on_face = basis.T @ cp.Variable((side - 1, side - 1), PSD=True) @ basis
    judge = solve_with_clarabel(cp.Problem(cp.Minimize(cp.trace(costs @ on_face)), [cp.diag(on_face) == 1]))
    # With no interior, a violation of eps can move the value by its root.
    assert problem.value == pytest.approx(judge.value, rel=1e-3)


def inequalities(random, sides, size):
    """The origin is inside, and the identities are multipliers."""
    x, cost, constraints = cp.Variable(size), 0, []
    for side in sides:
        read = random.choice(size, min(size, side * (side + 1) // 2 + 1), replace=False)
        table = np.array([symmetric(random, side).ravel() for _ in read]).T
        matrix = np.eye(side) + cp.reshape(table @ x[read], (side, side), order="C")
        cost += cp.trace(matrix)
        constraints.append(matrix >> 0)
    return cp.Problem(cp.Minimize(cost), constraints)


def one_large_inequality(random):
    return inequalities(random, [25], 15)


def many_small_inequalities(random):
    return inequalities(random, [2, 3, 4] * 15, 30)


def common_lyapunov_matrix(random):
    x, systems = cp.Variable((6, 6), symmetric=True), random.normal(size=(3, 6, 6)) / 3 - 2 * np.eye(6)
    return cp.Problem(cp.Minimize(cp.trace(x)), [a.T @ x + x @ a << -np.eye(6) for a in systems])


def chain_of_small_blocks(random):
    """Each shares a corner with the next."""
    blocks = [cp.Variable((3, 3), PSD=True) for _ in range(20)]
    links = [first[1:, 1:] == second[:2, :2] for first, second in pairwise(blocks)]
    cost = sum(cp.trace(symmetric(random, 3) @ block) for block in blocks)
    return cp.Problem(cp.Minimize(cost), links + [cp.trace(block) == 3 for block in blocks])


def lovasz_number(random):
    x, is_edge = cp.Variable((20, 20), PSD=True), np.triu(laplacian(random, 20) < 0)
    return cp.Problem(cp.Maximize(cp.sum(x)), [cp.trace(x) == 1, x[is_edge] == 0])


@pytest.mark.parametrize(
    "model",
    [one_large_inequality, many_small_inequalities, common_lyapunov_matrix, chain_of_small_blocks, lovasz_number],
)
def test_inequalities_and_blocks(model, seed):
    problem = model(np.random.default_rng(seed))
    assert_agrees(problem, unique_duals=model is one_large_inequality, algorithm="interior_point")
    assert_holds(problem)
