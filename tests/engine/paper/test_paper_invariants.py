"""The paper's lemmas and rates, on random problems whose solution is known by construction."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.projected import project
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.engine.paper.ladder import Iterate, Ladder, copies_needed
from cvxpy_rls.engine.paper.prox_linear import ProxLinear, StepRule
from cvxpy_rls.engine.paper.prox_step import ProxStep
from cvxpy_rls.engine.paper.subgradient import Subgradient
from cvxpy_rls.sets.balls import Ball, L1Ball
from cvxpy_rls.sets.region import Piece, Region
from cvxpy_rls.sets.simplex import Simplex

SEEDS = range(5)
ALPHA, B = 0.5, 0.9
RULE = StepRule(1.0, 0.8, 1.2)


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    """The engine always runs in this mode."""
    with np.errstate(all="ignore"):
        yield


class Planted:
    """min h(x - solution) - normal · (x - solution) with normal · (x - solution) <= 0, in a box: f* is 0."""

    def __init__(self, seed, smooth):
        random = np.random.default_rng(seed)
        self.solution, normal, matrix = random.uniform(-1, 1, 4), random.normal(size=4), random.normal(size=(12, 4))
        x = cp.Variable(4, bounds=[-2, 2])
        move = x - self.solution
        bowl = cp.sum_squares(matrix @ move) if smooth else cp.norm1(matrix @ move)
        self.smoothness = 2 * np.linalg.norm(matrix, 2) ** 2
        problem = cp.Problem(cp.Minimize(bowl - normal @ move), [normal @ move <= 0])
        form = project(build_model(problem, Matrices()))
        self.oracle = form.oracle(np.ones(len(form.equal)))
        self.start = self.iterate(-1.5 * np.sign(normal))
        assert self.start.infeasibility < 0

    def iterate(self, x):
        values = self.oracle.values(x[None])[0]
        return Iterate(x, values[0], values[1:].max())


def rounds(planted, smooth, copies, level=-3.0):
    """Algorithm 2, yielding the ladder and the copy that restarted after each round."""
    ladder = Ladder(planted.start, level, copies, ALPHA, B)
    ladder.wake(copies)
    method = ProxLinear(planted.oracle, ladder, RULE) if smooth else Subgradient(planted.oracle, ladder)
    while True:
        method.step()
        first = ladder.offer(method.points, method.objectives, method.infeasibilities)
        if first is not None:
            method.restart(first)
        yield ladder, first


def single_copy(planted, level):
    return Ladder(planted.start, level, 1, ALPHA, B)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_levels_stay_a_level_set_sequence_and_the_critical_index_never_falls(seed, smooth):
    planted, steps, critical = Planted(seed, smooth), np.full(29, ALPHA), [0]
    for ladder, first in itertools.islice(rounds(planted, smooth, 30), 25 if smooth else 200):
        if first is not None:
            steps[first:] = ALPHA / 2
            for k in range(first, 30):
                assert ladder.start_values[k] == min(start.at(ladder.levels[k]) for start in ladder.starts[: k + 1])
        values = planted.oracle.values(np.array([start.x for start in ladder.starts]))
        np.testing.assert_allclose(
            ladder.start_values, np.maximum(values[:, 0] - ladder.levels, values[:, 1]), atol=1e-12
        )
        np.testing.assert_allclose(np.diff(ladder.levels), steps * ladder.start_values[:-1], atol=1e-12)
        critical.append(np.append((ladder.levels < 0) & (ALPHA * ladder.start_values >= -ladder.levels), True).argmax())
    assert ladder.restarts > 10
    assert np.all(np.diff(critical) >= 0)
    assert critical[-1] > critical[1]


@pytest.mark.parametrize("seed", SEEDS)
def test_subgradient_steps_near_the_solution_until_the_restart(seed):
    planted = Planted(seed, smooth=False)
    ladder = single_copy(planted, -0.45 * planted.start.objective)
    assert ALPHA * ladder.start_values[0] > -ladder.levels[0]
    ladder.restart_factor = 0.52  # short steps and a far mark, so that there are many steps to look at
    method, distances = Subgradient(planted.oracle, ladder), [np.linalg.norm(planted.start.x - planted.solution)]
    for _ in range(2000):
        method.step()
        distances.append(np.linalg.norm(method.points[0] - planted.solution))
        if ladder.offer(method.points, method.objectives, method.infeasibilities) == 0:
            break
    assert ladder.restarts == 1
    assert len(distances) > 10
    assert np.all(np.diff(distances) < 0)


def test_subgradient_step_is_the_papers():
    x = cp.Variable(2)
    form = project(build_model(cp.Problem(cp.Minimize(cp.abs(3 * x[0] + 4 * x[1]))), Matrices()))
    method = Subgradient(form.oracle(np.zeros(0)), Ladder(Iterate(np.ones(2), 7.0, -np.inf), -3.0, 1, ALPHA, B))
    method.step()
    np.testing.assert_allclose(method.points[0], 1 - (B - ALPHA) * 10 / 25 * np.array([3, 4]))


@pytest.mark.parametrize("seed", SEEDS)
def test_accelerated_method_keeps_its_bound(seed):
    planted, level = Planted(seed, smooth=True), -0.1
    method = ProxLinear(planted.oracle, single_copy(planted, level), RULE)
    target, curvature = planted.iterate(planted.solution), max(1 / RULE.longest, planted.smoothness / RULE.decrease)
    height = planted.start.at(level) - target.at(level)
    constant = 4 * curvature * (RULE.longest * height + np.sum(np.square(planted.start.x - target.x)) / 2)
    taken = 0
    while taken < 60:
        taken += method.step() is not None
        excess = planted.iterate(method.points[0]).at(level) - target.at(level)
        assert excess <= constant / (taken + 1) ** 2
    assert excess < 0


def test_prox_linear_is_accelerated():
    """Plain gradient steps would leave a third of this objective."""
    x, curvatures = cp.Variable(2), np.array([1.0, 1e-3])
    oracle = project(build_model(cp.Problem(cp.Minimize(curvatures @ cp.square(x) / 2)), Matrices())).oracle(
        np.zeros(0)
    )
    method = ProxLinear(oracle, Ladder(Iterate(np.array([0.0, 1.0]), 5e-4, -np.inf), -1.0, 1, ALPHA, B), RULE)
    for _ in range(120):
        method.step()
    assert method.objectives[0] < 5e-4 / 100


@pytest.mark.parametrize("seed", range(3))
def test_convergence_is_linear_on_a_sharp_problem(seed):
    planted, reached = Planted(seed, smooth=False), []
    for count, (ladder, _) in enumerate(itertools.islice(rounds(planted, False, 180), 4000), start=1):
        if min(start.at(0.0) for start in ladder.starts) <= 10.0 ** (-3 * len(reached) - 1):
            reached.append(count)
            if len(reached) == 4:
                break
    assert len(reached) == 4
    assert reached[3] - reached[2] <= 2 * (reached[1] - reached[0])


def test_count_of_copies_is_the_papers():
    assert copies_needed(0.5, 0.1, 0.5 * np.exp(3.01), 1.0) == 1 + 61


@pytest.mark.parametrize("shape", [None, Ball(), L1Ball(), Simplex()])
def test_prox_step_solves_its_subproblem(shape):
    random = np.random.default_rng(1)
    y, values, jacobians = random.normal(size=(4, 6)), random.normal(size=(4, 5)), random.normal(size=(4, 5, 6))
    steps, lower = np.array([0.01, 0.3, 2.0, 50.0]), np.where(np.arange(6) < 4, -np.inf, -0.2)
    region = Region(lower, -lower, [] if shape is None else [Piece(np.arange(4), shape, np.zeros(4), 0.7)])
    found, _ = ProxStep(region, 5).solve(y, values, jacobians, steps, np.eye(5)[[0, 0, 0, 0]])
    x = cp.Variable(6)
    inside = {Ball(): [cp.norm(x[:4]) <= 0.7], L1Ball(): [cp.norm1(x[:4]) <= 0.7]}
    inside |= {None: [], Simplex(): [x[:4] >= 0, cp.sum(x[:4]) == 0.7]}
    for k in range(4):
        model = cp.max(values[k] + jacobians[k] @ (x - y[k])) + cp.sum_squares(x - y[k]) / (2 * steps[k])
        least = cp.Problem(cp.Minimize(model), [cp.abs(x[4:]) <= 0.2, *inside[shape]]).solve(solver="CLARABEL")
        x.value = found[k]
        assert model.value == pytest.approx(least, rel=1e-6, abs=1e-6)
