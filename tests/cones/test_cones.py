"""Each cone against the definitions: its scaling, its barrier's derivatives, its projection and its boundary."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxpy_rls.cones.cone import FULL_STEP
from cvxpy_rls.cones.exponential import Exponential
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.power import Power
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.cones.semidefinite import Semidefinite

GROUPS = 40
ALPHA = np.linspace(0.02, 0.98, GROUPS)

CONES = {
    "nonnegative": (Nonnegative(), 1),
    "second-order": (SecondOrder(), 5),
    "semidefinite": (Semidefinite(), 16),
    "exponential": (Exponential(), 3),
    "power": (Power(ALPHA), 3),
}
every_cone = pytest.mark.parametrize("name", CONES)
nonsymmetric = pytest.mark.parametrize("name", ["exponential", "power"])


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


@pytest.fixture(autouse=True)
def quiet():
    """As in a solve: a point outside a cone has no logarithm."""
    with np.errstate(all="ignore"):
        yield


def dot(a, b):
    return (a * b).sum(axis=0)


def matrices(v):
    return v.T.reshape(-1, math.isqrt(len(v)), math.isqrt(len(v)))


def slack_margin(name, s):
    """For each group: positive inside the cone, and otherwise not, or NaN."""
    return {
        "nonnegative": lambda: s[0],
        "second-order": lambda: s[0] - np.linalg.norm(s[1:], axis=0),
        "semidefinite": lambda: np.linalg.eigvalsh(matrices(s))[:, 0],
        "exponential": lambda: np.where(s[1] > 0, s[1] * np.log(s[2] / s[1]) - s[0], np.nan),
        "power": lambda: s[0] ** ALPHA * s[1] ** (1 - ALPHA) - np.abs(s[2]),
    }[name]()


def multiplier_margin(name, y):
    """Each dual cone is a linear image of its cone."""
    if name == "exponential":
        return slack_margin(name, np.array([y[0] - y[1], -y[0], y[2]]))
    if name == "power":
        return slack_margin(name, np.array([y[0] / ALPHA, y[1] / (1 - ALPHA), y[2]]))
    return slack_margin(name, y)


def direction(name, random):
    v = random.normal(size=(CONES[name][1], GROUPS))
    return v + matrices(v).swapaxes(1, 2).reshape(GROUPS, -1).T if name == "semidefinite" else v


def interior(name, margin, random, depth=0.1):
    """About `depth` from the boundary, on a random line from the centre."""
    cone, width = CONES[name]
    line, inside, outside = direction(name, random), np.zeros(GROUPS), np.full(GROUPS, 5.0)
    for _ in range(40):
        middle = (inside + outside) / 2
        is_inside = margin(name, cone.centre(width) + middle * line) > 0
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return (cone.centre(width) + (1 - depth) * inside * line) * 10 ** random.uniform(-1, 1, GROUPS)


def pair(name, random, depth=0.1):
    return interior(name, slack_margin, random, depth), interior(name, multiplier_margin, random, depth)


def assert_close(actual, expected, share):
    """Each group to this share of its own size."""
    sizes = np.abs(expected).max(axis=0)
    assert_allclose(actual / sizes, expected / sizes, rtol=0, atol=share)


def gradient(name, y):
    return -CONES[name][0].barrier(y).shadow


def hessian_times(name, y, p):
    root = CONES[name][0].barrier(y).hessian_root
    return np.einsum("ikg,jkg,jg->ig", root, root, p)


def central_difference(function, y, along):
    step = 1e-6 * np.abs(y).max(axis=0)
    return (function(y + step * along) - function(y - step * along)) / (2 * step)


@every_cone
@pytest.mark.parametrize("depth", [0.5, 1e-3])
def test_the_scaling_takes_y_to_s_and_is_positive(name, depth, random):
    s, y = pair(name, random, depth)
    scaling, p, q = CONES[name][0].scaling(s, y), direction(name, random), direction(name, random)
    assert_close(scaling.times(y), s, 1e-7)
    assert (dot(p, scaling.times(p)) > 0).all()
    assert_allclose(dot(q, scaling.times(p)), dot(p, scaling.times(q)), rtol=1e-7)


@every_cone
def test_the_parts_of_the_scaling_add_up_to_it(name, random):
    cone, p = CONES[name][0], direction(name, random)
    scaling = cone.scaling(*pair(name, random))
    total = scaling.diagonal * p
    for sign, vector in zip(cone.low_rank_signs, scaling.low_rank, strict=True):
        total = total + sign * vector * dot(vector, p)
    if cone.is_small or cone.is_matrix:
        total = total + np.einsum("ikg,jkg,jg->ig", scaling.root, scaling.root, p)
    assert_close(total, scaling.times(p), 1e-9)


@every_cone
def test_the_centre_is_on_the_central_path(name):
    cone, width = CONES[name]
    centre = cone.centre(width) * np.ones(GROUPS)
    scaling, still = cone.scaling(3 * centre, centre), np.zeros(centre.shape)
    assert_close(scaling.times(centre), 3 * centre, 1e-7)
    assert_close(scaling.correction(3.0, still, still), 3 * centre, 1e-7)


@every_cone
def test_the_longest_steps_end_on_the_boundary(name, random):
    points = pair(name, random)
    steps = [direction(name, random) * np.abs(point).max(axis=0) * 3 for point in points]
    cone, margins = CONES[name][0], (slack_margin, multiplier_margin)
    lengths = np.array(cone.scaling(*points).longest_steps(*steps))
    if not cone.is_symmetric:  # both sides take the shorter step, so only that is sought
        lengths[:] = lengths.min()

    def are_inside(share):
        sides = zip(margins, points, steps, share * lengths, strict=True)
        return [(margin(name, point + length * step) > 0).all() for margin, point, step, length in sides]

    assert all(are_inside(1 - 1e-9))
    assert not (any if cone.is_symmetric else all)(are_inside(1.02))


@every_cone
def test_a_step_into_the_cone_is_a_full_one(name, random):
    assert min(CONES[name][0].scaling(*pair(name, random)).longest_steps(*pair(name, random))) >= FULL_STEP


@every_cone
@pytest.mark.parametrize("decades", [0, 4])
def test_a_projection_splits_a_point_as_moreau_says(name, decades, random):
    """z = y - s, with y and s in their cones and orthogonal. Some entries are zero, to reach the faces."""
    cone, width = CONES[name]
    z = direction(name, random)
    if name != "semidefinite":
        z *= 10 ** random.uniform(-decades, decades, z.shape) * (random.random(z.shape) < 0.85)
    y = cone.project(z)
    size = np.abs(z).max(axis=0) + 1e-30
    s, y, nudge = (y - z) / size, y / size, 1e-8 * cone.centre(width)
    assert (slack_margin(name, s + nudge) > 0).all()
    assert (multiplier_margin(name, y + nudge) > 0).all()
    assert_allclose(dot(s, y), 0, atol=1e-8)


@nonsymmetric
def test_the_gradient_is_that_of_the_barrier(name, random):
    def barrier(y):
        if name == "exponential":
            return -np.log(multiplier_margin(name, y) * -y[0] * y[2])
        mean = multiplier_margin(name, y) + np.abs(y[2])
        return -np.log((mean**2 - y[2] ** 2) * y[0] ** (1 - ALPHA) * y[1] ** ALPHA)

    y = interior(name, multiplier_margin, random)
    assert_close(gradient(name, y), np.array([central_difference(barrier, y, e[:, None]) for e in np.eye(3)]), 1e-5)


@nonsymmetric
def test_the_second_and_third_derivatives_match_differences(name, random):
    y, p, q = interior(name, multiplier_margin, random), direction(name, random), direction(name, random)
    assert_close(hessian_times(name, y, p), central_difference(lambda y: gradient(name, y), y, p), 1e-5)
    third = CONES[name][0].barrier(y).third_derivative(p, q)
    assert_close(third, central_difference(lambda y: hessian_times(name, y, p), y, q), 1e-5)


@nonsymmetric
@pytest.mark.parametrize("depth", [1.0, 0.999, 0.5, 1e-4])
def test_the_shadow_inverts_the_gradient(name, depth, random):
    s = interior(name, slack_margin, random, depth)
    y = CONES[name][0].shadow(s)
    assert (multiplier_margin(name, y) > 0).all()
    assert_close(-gradient(name, y), s, 1e-7)


@nonsymmetric
def test_the_scaling_takes_one_shadow_to_the_other(name, random):
    cone, (s, y) = CONES[name][0], pair(name, random)
    assert_close(cone.scaling(s, y).times(cone.shadow(s)), -gradient(name, y), 1e-7)
