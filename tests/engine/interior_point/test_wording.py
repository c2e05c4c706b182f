"""A small change in how a model is written costs at most three times the steps, with default options."""

from functools import cache

import cvxpy as cp
import kinds
import numpy as np
import pytest
import scipy.sparse as sp
from judges import solve_with_clarabel

MOST_GROWTH = 3
SEEDS = [0]

# Each holds with room to spare for every u of size at most 1.
IDLE_ROWS = {
    "linear": lambda u: cp.sum(u) <= 10,
    "second-order": lambda u: cp.norm(u) <= 10,
    "semidefinite": lambda u: cp.bmat([[10 + u[0], u[1]], [u[1], 10 + u[2]]]) >> 0,
    "exponential": lambda u: cp.exp(u[0]) <= 10,
    "power": lambda u: cp.PowCone3D(10 + u[0], 10 + u[1], u[2], 0.3),
}


def value_and_steps(problem):
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    return problem.value, problem.solver_stats.num_iters


def instance(model, seed):
    return model(np.random.default_rng(seed), 20 if model in kinds.CHAINS else 10)


@cache
def plain_solution(model, seed):
    """Its value, its steps, and the largest entry of its first variable."""
    problem = instance(model, seed)
    return *value_and_steps(problem), np.abs(problem.variables()[0].value).max()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("cone", IDLE_ROWS)
@pytest.mark.parametrize("model", kinds.CHAINS + kinds.MATRICES)
def test_an_idle_row(model, cone, seed):
    (value, steps, largest), problem = plain_solution(model, seed), instance(model, seed)
    entries = cp.vec(problem.variables()[0], order="C")[:3] / max(largest, 1.0)
    idle_value, idle_steps = value_and_steps(
        cp.Problem(problem.objective, [*problem.constraints, IDLE_ROWS[cone](entries)])
    )
    assert idle_value == pytest.approx(value, rel=1e-5, abs=1e-5)
    assert idle_steps <= MOST_GROWTH * steps


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_limit", [False, True], ids=["objective", "limit"])
@pytest.mark.parametrize("model", kinds.CHAINS + kinds.MATRICES)
def test_a_norm_for_its_square(model, is_limit, seed):
    """The distance to an anchor, as a penalty or under a limit. Both wordings have the same solution."""

    def worded(distance, weight, limit=None):
        problem = instance(model, seed)
        x, cost = problem.variables()[0], problem.objective.expr
        term = distance(cp.vec(x, order="C") - np.random.default_rng(seed).normal(size=x.size))
        cost = cost if isinstance(problem.objective, cp.Minimize) else -cost
        if limit is None:
            return cp.Problem(cp.Minimize(cost + weight * term), problem.constraints), cost, term
        return cp.Problem(cp.Minimize(cost), [*problem.constraints, term <= limit]), cost, term

    penalised, cost, square = worded(cp.sum_squares, 0.5)
    solve_with_clarabel(penalised)
    expected, radius = cost.value, np.sqrt(square.value)
    steps = []
    for distance, weight, limit in [(cp.sum_squares, 0.5, radius**2), (cp.norm, radius, radius)]:
        value, count = value_and_steps(worded(distance, weight, limit if is_limit else None)[0])
        assert value == pytest.approx(expected + (0 if is_limit else weight * limit), rel=1e-4, abs=1e-4)
        steps.append(count)
    assert max(steps) <= MOST_GROWTH * min(steps)


def noise(random, shape, is_complex):
    real, imaginary = random.normal(size=(2, *shape))
    return real + 1j * imaginary if is_complex else real


def self_adjoint(random, side, is_complex):
    matrix = noise(random, (side, side), is_complex)
    return (matrix + matrix.conj().T) / 2, cp.Variable((side, side), hermitian=is_complex, symmetric=not is_complex)


def smoothed_chain(random, is_complex):
    x = cp.Variable(100, complex=is_complex)
    misses = x - noise(random, x.shape, is_complex).cumsum()
    return cp.Problem(cp.Minimize(cp.norm1(x[1:] - x[:-1])), [cp.norm(misses) <= 10])


def currents(random, is_complex):
    """In a ring with chords."""
    ring = sp.eye_array(40, format="csr")
    incidence = sp.hstack([ring - ring[np.roll(np.arange(40), reach)] for reach in (1, 7)], format="csr")
    x, given = cp.Variable(80, complex=is_complex), noise(random, (80,), is_complex)
    rules = [incidence @ x == incidence @ given, cp.abs(x) <= np.abs(given).max()]
    return cp.Problem(cp.Minimize(random.uniform(1, 3, 80) @ cp.abs(x)), rules)


def phases(random, is_complex):
    costs, x = self_adjoint(random, 10, is_complex)
    cost = cp.trace(costs @ x)
    return cp.Problem(cp.Minimize(cp.real(cost) if is_complex else cost), [x >> 0, cp.diag(x) == 1])


def nearest_state(random, is_complex):
    target, x = self_adjoint(random, 8, is_complex)
    return cp.Problem(cp.Minimize(cp.norm(x - target, "fro")), [x >> 0, cp.trace(x) == 1])


def low_rank(random, is_complex):
    table, is_seen = noise(random, (8, 2), is_complex) @ noise(random, (2, 6), is_complex), random.random((8, 6)) < 0.5
    x = cp.Variable(table.shape, complex=is_complex)
    return cp.Problem(cp.Minimize(cp.normNuc(x)), [x[is_seen] == table[is_seen]])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("model", [smoothed_chain, currents, phases, nearest_state, low_rank])
def test_complex_for_real(model, seed):
    _, real_steps = value_and_steps(model(np.random.default_rng(seed), False))
    problem = model(np.random.default_rng(seed), True)
    expected = solve_with_clarabel(problem).value
    value, steps = value_and_steps(problem)
    assert value == pytest.approx(expected, rel=1e-5)
    assert steps <= MOST_GROWTH * real_steps


def balances(random, rounding, is_apart):
    """Goods flow from the first node to the last. The other nodes' supplies are zero but for rounding."""
    nodes = sp.eye_array(40, format="csr")
    incidence = sp.hstack([nodes - nodes[np.roll(np.arange(40), reach)] for reach in (1, -3, 7)], format="csr")[:-1]
    x, supplies = cp.Variable(120, nonneg=True), np.append(1.0, rounding * random.normal(size=38))
    rows = [slice(1), slice(1, None)] if is_apart else [slice(None)]
    rules = [incidence[each] @ x == supplies[each] for each in rows]
    return cp.Problem(cp.Minimize(random.uniform(1, 10, 120) @ x), [*rules, x <= random.uniform(0.5, 2, 120)])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_apart", [False, True], ids=["one constraint", "two constraints"])
@pytest.mark.parametrize("rounding", [1e-17, 1e-16, 1e-15])
def test_rounding_for_exact_zeros(rounding, is_apart, seed):
    value, steps = value_and_steps(balances(np.random.default_rng(seed), 0.0, is_apart))
    rounded_value, rounded_steps = value_and_steps(balances(np.random.default_rng(seed), rounding, is_apart))
    assert rounded_value == pytest.approx(value, rel=1e-5)
    assert rounded_steps <= steps + 2
