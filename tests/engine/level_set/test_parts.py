"""The parts of the level-set method, each alone, on stand-ins for the problem."""

from types import SimpleNamespace as Stub

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import penalise
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.engine import rescaling
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.rays import RayWatch
from cvxpy_rls.engine.claims.termination import NO_BOUND, Answer, Bound
from cvxpy_rls.engine.level_set import balance, levels, rounds
from cvxpy_rls.engine.level_set.descent import Descent, ProxLinearStep
from cvxpy_rls.oracles.scales.calibration import calibrate
from cvxpy_rls.protocol import Check, Scales

SCALES = Scales(np.ones(4), np.array([1.0, 1.0]))


def point(*values, x=1.0):
    return Stub(x=np.full(4, x), values=np.array(values))


def descent_at(there):
    return Descent(Stub(scales=SCALES, jacobian=lambda _: np.ones((2, 4))), None, None, there, None)


def answer(objective, bound):
    return Answer(Check(np.ones(4), objective, 0.0, 0.0, -1.0), bound, 1 + abs(objective))


def model(gradient, weights=(0.8, 0.2)):
    return ProxLinearStep(np.array(weights), np.full(4, gradient), np.full(4, -gradient), 1.0, 0.0)


def test_weights_and_duals_are_inverses():
    scaled, duals = balance.Balance(np.array([1.0, 3.0, 0.5]), np.zeros(2)), np.array([2.0, 7.0])
    assert_allclose(scaled.duals_of(scaled.weights_of(duals)), duals)


def test_the_scales_settle_where_the_objective_has_its_weight():
    scaled, duals = balance.Balance(np.array([1.0, 1e-4, 1e3, 5.0]), np.zeros(3)), np.array([2.0, 7.0, 0.0])
    scaled.follow(duals)
    assert_allclose(scaled.factors, [1.0, 30e-4, 1e3 / 3, 5.0])
    for _ in range(9):
        scaled.follow(duals)
    assert scaled.weights_of(duals)[0] == pytest.approx(balance.OBJECTIVE_WEIGHT)


def test_only_a_feasible_point_below_the_level_beats_it():
    assert levels.is_beaten(6.0, point(5.0, -1.0, -3.0))
    assert not levels.is_beaten(6.0, point(5.0, -1.0, 3.0))
    assert not levels.is_beaten(4.0, point(5.0, -1.0, -3.0))


def test_guessed_levels_go_deeper_until_a_bound_replaces_them():
    chooser, here = levels.Levels(SCALES), point(10.0, -1.0)
    assert chooser.first(here, None) == 8.0
    assert chooser.first(here, np.array([0.5])) == 9.5
    assert [chooser.lowered(20.0, here), chooser.lowered(8.0, here)] == [8.0, 0.0]
    assert (chooser.at_bound(9.0, answer(10.0, Bound(9.0, 0.0, 0.0, 0.0)), 1e-6), chooser.depth) == (9.0, 1.0)


def test_corrections_are_counted_by_the_round():
    chooser = levels.Levels(SCALES)
    assert sum(chooser.allow_correction() for _ in range(9)) == levels.MOST_CORRECTIONS
    chooser.begin_round()
    assert chooser.allow_correction()


def test_a_round_ends_at_a_small_gradient_or_at_its_length_and_the_next_asks_for_more():
    current, descent = rounds.Rounds(1e-6, False, False), descent_at(point(1.0, 0.0))

    def is_over(steps, gradient):
        current.steps = steps
        scaled = balance.Balance(np.ones(2), np.ones(1))
        return current.is_settled(descent, model(gradient), 0.0, scaled, False) or current.is_overlong

    assert [is_over(1, 0.01), is_over(2, 0.01), is_over(2, 1.0)] == [False, True, False]
    assert is_over(rounds.LONGEST_ROUND + 1, 1.0)
    bound = Bound(1.0 - 1e-5, 0.0, 0.0, 1e-5)
    current.begin_next(answer(1.0, bound), bound, 1.0)
    assert current.steps == 0
    assert not is_over(2, 0.01)


def test_a_bound_is_as_uncertain_as_its_gradient_is_large():
    current, descent = rounds.Rounds(1e-6, False, False), descent_at(point(1.0, 0.0))
    assert current.bound(descent, model(0.0), 3.0, 0.0).lower == 3.0
    assert current.bound(descent, model(8e-5), 3.0, 0.0).lower == pytest.approx(3.0 - 4e-4)
    assert current.bound(descent, model(0.8), 3.0, 0.0).lower == NO_BOUND.lower


@pytest.mark.parametrize(("violation", "due"), [(0.0, True), (1.0, False)])
def test_scales_are_measured_again_only_at_a_far_point_that_is_nearly_feasible(violation, due):
    problem = Stub(scales=SCALES, at=lambda x: x, check=lambda _: Stub(violation=violation), rescaled=lambda *_: None)
    watch, far, steps = rescaling.Rescaling(), np.full(4, 1e4), rescaling.OUT_OF_SCALE_STEPS
    assert watch.is_due(problem, far, steps) is due
    assert not watch.is_due(problem, far, steps - 1)
    assert not watch.is_due(problem, np.ones(4), steps)
    for _ in range(rescaling.MOST_RESCALES):
        watch.apply(problem, far, None)
    assert not watch.is_due(problem, far, steps)


@pytest.mark.parametrize("is_ray", [True, False])
def test_a_ray_is_tested_only_each_time_the_point_has_gone_much_further(is_ray):
    tested = []
    problem = Stub(constant_objective=False, recedes=lambda _, direction: tested.append(direction[0]) or is_ray)
    problem.settle = lambda _: Stub(violation=0.0)
    watch, origin = RayWatch(np.zeros(1), np.ones(1), 1e-6), np.zeros(1)
    endings = [watch.ending(problem, origin, np.array([x]), True) for x in (10.0, 1e4, 1e5, 1e40)]
    assert set(tested) == {1e4, 1e40}
    found = termination.UNBOUNDED if is_ray else None
    assert endings == [None, found, None, found or termination.DIVERGED]


def test_a_multinomial_fit_in_a_ball_is_not_held_to_its_gentlest_cost():
    """Its linear term gives an all but empty column a tiny cost, under which the ball is a floor."""
    random = np.random.default_rng(0)
    features = random.random((300, 20)) * np.geomspace(1, 1e-6, 20)
    weights = cp.Variable((20, 3))
    scores = features @ weights
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(3)[random.integers(3, size=300)], scores))

    def gentlest(radius):
        problem = cp.Problem(cp.Minimize(loss), [cp.norm(weights, "fro") <= radius])
        program = penalise(build_model(problem, Matrices())).program
        return calibrate(program, scale=np.ones(60), x=np.zeros(60)).scales.gentlest

    assert gentlest(5) > 1e3 * gentlest(1e6)
