"""Both directions against differences, for every atom and cone, in the objective and in a constraint."""

import cvxpy as cp
import numpy as np
import pytest
from differences import assert_matches_differences, parameter

RANDOM = np.random.default_rng(3)
ROOT = RANDOM.normal(size=(6, 6))
MIXING = RANDOM.normal(size=(4, 6))


def square(u):
    return cp.reshape(u, (2, 3), order="C")


def symmetric(u):
    return cp.bmat([[u[0], u[1], u[2]], [u[1], u[3], u[4]], [u[2], u[4], u[5]]])


def definite(u):
    return symmetric(u) + 4 * np.eye(3)


def perspective(u):
    x = cp.Variable(5)
    s = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(x) + 1, s) + 3 * cp.sum_squares(cp.hstack([x, s - 3]) - u)


def support_function(u):
    y = cp.Variable(6)
    return cp.suppfunc(y, [cp.norm(y) <= 1, y >= -0.2])(u)


# Convex functions of an affine vector of six entries.
ATOMS = {
    "abs": cp.norm1,
    "pos": lambda u: cp.sum(cp.pos(u)),
    "squared hinge": lambda u: cp.sum_squares(cp.pos(u + 0.3)),
    "maximum": lambda u: cp.sum(cp.maximum(u[:2], u[2:4], u[4:])),
    "minimum": lambda u: -cp.sum(cp.minimum(u[:3], u[3:])),
    "huber": lambda u: cp.sum(cp.huber(u, 0.3)),
    "square": cp.sum_squares,
    "fourth power": lambda u: cp.sum(u**4),
    "cube": lambda u: cp.sum((u + 2) ** 3),
    "mild power": lambda u: cp.sum(cp.abs(u) ** 1.5),
    "sqrt": lambda u: -cp.sum(cp.sqrt(u + 3)),
    "inv_pos": lambda u: cp.sum(cp.inv_pos(u + 3)),
    "logistic": lambda u: cp.sum(cp.logistic(u)),
    "exp": lambda u: cp.sum(cp.exp(u)),
    "xexp": lambda u: cp.sum(cp.xexp(cp.pos(u))),
    "log": lambda u: -cp.sum(cp.log(u + 3)),
    "log1p": lambda u: -cp.sum(cp.log1p(u + 2)),
    "entr": lambda u: -cp.sum(cp.entr(u + 3)),
    "rel_entr": lambda u: cp.sum(cp.rel_entr(u[:3] + 3, u[3:] + 3)),
    "kl_div": lambda u: cp.sum(cp.kl_div(u[:3] + 3, u[3:] + 3)),
    "max": cp.max,
    "min": lambda u: -cp.min(u),
    "max along an axis": lambda u: cp.sum(cp.max(square(u), axis=1)),
    "log_sum_exp": lambda u: cp.sum(cp.log_sum_exp(square(u), axis=0)),
    "norm": cp.norm,
    "norms of groups": lambda u: 2 * cp.sum(cp.norm(square(u), axis=0)),
    "norm of hinges": lambda u: cp.norm(cp.pos(u + 1)),
    "norm_inf": cp.norm_inf,
    "3-norm": lambda u: cp.pnorm(u, 3),
    "concave norm": lambda u: -cp.pnorm(u + 3, 0.5) / 6,
    "harmonic_mean": lambda u: -cp.harmonic_mean(u + 3),
    "sum_largest": lambda u: cp.sum_largest(u, 3),
    "dotsort": lambda u: cp.dotsort(u, np.array([0.3, 0.7, 1.0, 2.0])),
    "cummax": lambda u: cp.sum(cp.cummax(u)) / 3,
    "geo_mean": lambda u: -cp.geo_mean(u + 3),
    "quad_over_lin": lambda u: cp.quad_over_lin(u, u.variables()[0][5] + 3),
    "quad_form": lambda u: cp.quad_form(u, ROOT @ ROOT.T),
    "tv": cp.tv,
    "cumsum": lambda u: cp.norm1(cp.cumsum(u)) / 3,
    "convolve": lambda u: cp.norm(cp.convolve(np.array([1.0, -2.0]), u)),
    "lambda_max": lambda u: 2 * cp.lambda_max(symmetric(u)),
    "lambda_sum_largest": lambda u: cp.lambda_sum_largest(symmetric(u), 2),
    "sigma_max": lambda u: cp.sigma_max(square(u)),
    "normNuc": lambda u: cp.normNuc(square(u)),
    "log_det": lambda u: -cp.log_det(definite(u)),
    "tr_inv": lambda u: 5 * cp.tr_inv(definite(u)),
    "von_neumann_entr": lambda u: -cp.von_neumann_entr(cp.symmetric_wrap(definite(u))),
    "matrix_frac": lambda u: cp.matrix_frac(u[:3] + 1, definite(u)),
    "perspective": perspective,
    "suppfunc": support_function,
    "nested": lambda u: cp.log_sum_exp(cp.hstack([cp.norm1(u), cp.exp(cp.norm(MIXING @ u) / 4)])),
}

CONES = {
    "equality": lambda u: [MIXING @ u == 1],
    "inequality": lambda u: [MIXING @ u <= -0.5, u <= 0.5],
    "second-order": lambda u: [cp.SOC(u[0], u[1:] + 1)],
    "second-order cones": lambda u: [cp.SOC(u[:2] + np.array([0.5, -9]), cp.reshape(u[2:], (2, 2), order="F"))],
    "semidefinite": lambda u: [symmetric(u) >> np.eye(3) / 2],
    "exponential": lambda u: [cp.ExpCone(u[:2], u[2:4] + 2, u[4:])],
    "power": lambda u: [cp.PowCone3D(u[0] + 1, u[1] + 1, u[2] + 4, 0.3)],
    "power of many": lambda u: [cp.PowConeND(u[:3] + 1, u[3] + 5, np.array([0.2, 0.3, 0.5]))],
}


def parts():
    """A variable, an argument with a Parameter in its matrix and in its offset, and a pull towards another."""
    random = np.random.default_rng(0)
    x = cp.Variable(6, value=random.normal(size=6) / 4)
    u = parameter(np.eye(6) + random.normal(size=(6, 6)) / 5) @ x + parameter(random.normal(size=6) / 5)
    return x, u, cp.sum_squares(x - parameter(x.value * 3))


@pytest.mark.parametrize("name", ATOMS)
def test_in_the_objective(name):
    x, u, pull = parts()
    assert_matches_differences(cp.Problem(cp.Minimize(pull + ATOMS[name](u))), [x])


@pytest.mark.parametrize("name", ATOMS)
def test_in_a_constraint_that_binds(name):
    x, u, pull = parts()
    atom = ATOMS[name](u)
    cp.Problem(cp.Minimize(pull + atom / 3)).solve(solver="RLS")
    limit = atom <= parameter(np.sum(atom.value))
    assert_matches_differences(cp.Problem(cp.Minimize(pull), [limit]), [x])


@pytest.mark.parametrize("name", CONES)
def test_cones(name):
    x, u, pull = parts()
    assert_matches_differences(cp.Problem(cp.Minimize(pull), CONES[name](u)), [x])
