"""Every atom rule against its formula, and its minorant against the rule."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from cvxpy_rls.atoms.perspective import PerspectiveLogSumExp
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.atoms.singular import MildPower, NegEntropy, NegLog, SingularPower
from cvxpy_rls.atoms.smooth import (
    EvenPower,
    Exp,
    Huber,
    Logistic,
    LogSumExp,
    Quadratic,
    Rising,
    Square,
    XExp,
)
from cvxpy_rls.atoms.spectral import Trace
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.sets.simplex import Simplex

P = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 0.5], [0.0, 0.5, 1.0]])


def symmetric(u):
    return (u.reshape(3, 3) + u.reshape(3, 3).T) / 2


def huber(u):
    return np.where(np.abs(u) <= 0.7, u**2, 1.4 * np.abs(u) - 0.49)


# Each row is a rule, the length of its groups, and its value on its domain.
CASES = [
    (Square(), 1, np.square),
    (Huber(0.7), 1, huber),
    (Logistic(), 1, lambda u: np.logaddexp(0, u)),
    (Exp(), 1, np.exp),
    (XExp(), 1, lambda u: np.where(u >= 0, u * np.exp(u), u)),
    *[(EvenPower(p), 1, lambda u, p=p: np.abs(u) ** p) for p in (2.0, 2.5, 4.0)],
    (LogSumExp(), 4, logsumexp),
    *[(Quadratic(matrix), 3, lambda u: u @ P @ u) for matrix in (P, sp.csr_array(P))],
    *[(Rising(Quadratic(matrix)), 3, lambda u: u.clip(0) @ P @ u.clip(0)) for matrix in (P, sp.csr_array(P))],
    (Rising(Square()), 1, lambda u: u.clip(0) ** 2),
    (Rising(Huber(0.7)), 1, lambda u: huber(u.clip(0))),
    (Rising(EvenPower(3.0)), 1, lambda u: u.clip(0) ** 3),
    (NegLog(), 1, lambda u: -np.log(u)),
    (NegEntropy(), 1, lambda u: u * np.log(u)),
    (SingularPower(-1.5), 1, lambda u: u**-1.5),
    (SingularPower(0.5), 1, lambda u: -np.sqrt(u)),
    *[(MildPower(p), 1, lambda u, p=p: u.clip(0) ** p) for p in (1.1, 1.7)],
    (Trace(NegLog()), 9, lambda u: -np.linalg.slogdet(symmetric(u))[1]),
    (Trace(SingularPower(-1.0)), 9, lambda u: np.trace(np.linalg.inv(symmetric(u)))),
    (Trace(NegEntropy()), 9, lambda u: sum(value * np.log(value) for value in np.linalg.eigvalsh(symmetric(u)))),
    (Support(Simplex()), 4, np.max),
    (PerspectiveLogSumExp(), 4, lambda u: u[-1] * logsumexp(u[:-1] / u[-1]) if u[-1] > 0 else u[:-1].max()),
]
NAMES = [f"{type(case[0]).__name__}-{index}" for index, case in enumerate(CASES)]
every_rule = pytest.mark.parametrize(("rule", "d"), [case[:2] for case in CASES], ids=NAMES)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def sample(rule, d, inside):
    """A read-only batch of arguments, all inside the rule's domain if asked, and a mu for each group."""
    groups = 1 if isinstance(getattr(rule, "inner", rule), Quadratic) else 3
    u = np.random.default_rng(0).normal(size=(20, d, groups))
    if inside and isinstance(rule, Trace):
        u = 0.2 * u + np.eye(3).reshape(9, 1)
    elif inside and not rule.finite:
        u = np.abs(u)
    u.flags.writeable = False
    return u, np.linspace(0.2, 0.6, groups)


def assert_tangents_lie_below(u, value, gradient):
    tangents = value[:, None] + (gradient[:, None] * (u - u[:, None])).sum(axis=-2)
    assert (tangents <= value + 1e-10).all()


def dense(blocks):
    """The matrices, (G, d, d)."""
    matrices = blocks.diagonal.T[:, :, None] * np.eye(len(blocks.diagonal))
    if blocks.directions is not None:
        matrices = matrices + np.einsum("kg,kig,kjg->gij", blocks.weights, blocks.directions, blocks.directions)
    return matrices if blocks.matrix is None else matrices + sp.csr_array(blocks.matrix).toarray()


@pytest.mark.parametrize(("rule", "d", "formula"), CASES, ids=NAMES)
def test_exact_is_the_formula_with_a_subgradient(rule, d, formula):
    u, _ = sample(rule, d, inside=True)
    value, gradient = rule.exact(u)
    assert (value.shape, gradient.shape) == (u[:, 0].shape, u.shape)
    assert_allclose(value.ravel(), np.apply_along_axis(formula, 1, u).ravel(), rtol=1e-12, atol=1e-14)
    assert_tangents_lie_below(u, value, gradient)


@every_rule
@pytest.mark.parametrize("inside", [True, False])
def test_smoothed_is_a_finite_convex_minorant(rule, d, inside):
    u, mu = sample(rule, d, inside)
    value, gradient = rule.smoothed(u, 0.0, mu)
    exact, subgradient = rule.exact(u)
    assert np.isfinite(value).all()
    assert np.isfinite(subgradient).all()
    assert (value <= exact + 1e-12).all()
    assert_tangents_lie_below(u, value, gradient)
    if inside and rule.smoothing is Smoothing.EXTENDED:
        assert_allclose(rule.smoothed(u, 0.0, 1e-24)[0], exact, atol=1e-11)


@every_rule
def test_derivatives_match_differences(rule, d):
    batch, mu = sample(rule, d, inside=False)
    moves = 1e-6 * np.eye(d)[:, :, None]
    for u in batch[:8]:
        ahead, behind = rule.smoothed(u + moves, 0.0, mu), rule.smoothed(u - moves, 0.0, mu)
        assert_allclose(rule.smoothed(u, 0.0, mu)[1], (ahead[0] - behind[0]) / 2e-6, rtol=1e-6, atol=1e-6)
        assert_allclose(dense(rule.curvature(u, 0.0, mu)), (ahead[1] - behind[1]).T / 2e-6, rtol=1e-6, atol=1e-6)


@every_rule
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_bad_input_does_not_raise(rule, d, bad):
    u = np.full((d, 1), bad)
    rule.exact(u)
    rule.curvature(u, 0.0, 0.1)
    assert not (np.isnan(bad) and np.isfinite(rule.smoothed(u, 0.0, 0.1)[0]))


@pytest.mark.parametrize(
    ("rule", "u", "expected"),
    [
        (NegLog(), [0], np.inf),
        (NegLog(), [-1], np.inf),
        (NegEntropy(), [0], 0),
        (SingularPower(0.5), [0], 0),
        (SingularPower(-2.0), [-1], np.inf),
        (Trace(NegEntropy()), [1 / 3] * 9, 0),
        (Trace(NegLog()), [-1, 0, 0, -1], np.inf),
        (Logistic(), [1e4], 1e4),
        (Logistic(), [-50], np.exp(-50)),
        (LogSumExp(), [1e4, -1e4], 1e4),
    ],
    ids=str,
)
def test_edges_and_extremes(rule, u, expected):
    value, gradient = rule.exact(np.array(u, dtype=float)[:, None])
    assert_allclose(value, expected, atol=0 if expected else 1e-14)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    ("rule", "sign"), [(NegLog(), -1), (SingularPower(-1.0), -1), (SingularPower(0.5), -1), (MildPower(1.5), 1)]
)
def test_smoothing_keeps_an_atom_monotone(rule, sign):
    assert (sign * rule.smoothed(np.linspace(-5, 5, 101)[None], 0.0, 0.3)[1] >= 0).all()


def test_trace_curvature_at_repeated_eigenvalues():
    q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    symmetriser = np.array([symmetric(unit).ravel() for unit in np.eye(9)])
    assert_allclose(dense(Trace(NegEntropy()).curvature((q @ q.T).reshape(9, 1), 0.0, 0.1))[0], symmetriser, atol=1e-9)


def test_quadratics_are_equal_only_with_the_same_matrix():
    assert len({Quadratic(P), Quadratic(P), Quadratic(P.copy())}) == 2
