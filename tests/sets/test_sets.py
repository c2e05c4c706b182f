"""Every set against the properties that define a projection, its Jacobian and a support function."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import rel_entr

from cvxpy_rls.cones.cone import Cone
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.sets import matrix_paraboloid, permutahedron, spectra
from cvxpy_rls.sets.balls import Ball, L1Ball, NonnegativePart
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.curved import ConcaveNormDual, DualNormBall, GeoMeanDual, Paraboloid, RelativeEntropyDual
from cvxpy_rls.sets.matrix_paraboloid import MatrixParaboloid
from cvxpy_rls.sets.matrix_sets import Eigenvalues, SingularValues
from cvxpy_rls.sets.permutahedron import Permutahedron
from cvxpy_rls.sets.simplex import CappedSimplex, Simplex


def symmetric(u):
    square = u.reshape(round(len(u) ** 0.5), -1)
    return (square + square.T) / 2


def eigenvalues(u):
    return np.linalg.eigvalsh(symmetric(u))


def matrix_frac(u, rows):
    x, p = u[: -(rows**2)].reshape(rows, -1), symmetric(u[-(rows**2) :])
    return np.trace(x.T @ np.linalg.solve(p, x))


# Each row is a set, the length of its groups, and its support function.
CASES = [
    (Box(0.0, 1.0), 1, lambda u: max(u[0], 0)),
    (Box(-1.0, 1.0), 1, lambda u: abs(u[0])),
    (Box(0.5, 2.0), 1, lambda u: max(0.5 * u[0], 2 * u[0])),
    *[(Simplex(), d, np.max) for d in (1, 2, 6)],
    (CappedSimplex(0.4), 3, lambda u: 0.4 * u.max()),
    (CappedSimplex(2.0), 6, lambda u: np.sort(u)[-2:].sum()),
    (CappedSimplex(2.5), 6, lambda u: np.sort(u)[-3:] @ [0.5, 1, 1]),
    (CappedSimplex(3.0), 3, np.sum),
    *[(Ball(), d, np.linalg.norm) for d in (1, 4)],
    *[(L1Ball(), d, lambda u: np.abs(u).max()) for d in (1, 2, 4)],
    (NonnegativePart(Ball()), 4, lambda u: np.linalg.norm(u.clip(0))),
    (NonnegativePart(L1Ball()), 4, lambda u: u.clip(0).max()),
    (NonnegativePart(DualNormBall(3.0)), 4, lambda u: np.linalg.norm(u.clip(0), 3)),
    (NonnegativePart(Paraboloid(), 1), 4, lambda u: (u[:-1].clip(0) ** 2).sum() / u[-1]),
    (Free(), 1, lambda u: abs(u[0])),
    (Nonnegative(), 1, lambda u: u[0]),
    *[(SecondOrder(), d, lambda u: u[0] + np.linalg.norm(u[1:])) for d in (1, 2, 4)],
    *[(Semidefinite(), d, lambda u: eigenvalues(u)[-1]) for d in (1, 9)],
    (Eigenvalues(Simplex()), 9, lambda u: eigenvalues(u)[-1]),
    (Eigenvalues(CappedSimplex(2.0)), 16, lambda u: eigenvalues(u)[-2:].sum()),
    *[(SingularValues(L1Ball(), r), 12, lambda u, r=r: np.linalg.norm(u.reshape(r, -1), 2)) for r in (1, 3, 6)],
    (SingularValues(Box(-1.0, 1.0), 3), 9, lambda u: np.linalg.norm(u.reshape(3, 3), "nuc")),
    (SingularValues(Box(-1.0, 1.0), 2), 8, lambda u: np.linalg.norm(u.reshape(2, 4), "nuc")),
    (Permutahedron((2.0, -1.0, 0.5, 0.5, 0.0)), 5, lambda u: np.sort(u) @ [-1, 0, 0.5, 0.5, 2]),
    (Permutahedron((1.0, 1.0)), 2, np.sum),
    *[(DualNormBall(p), 4, lambda u, p=p: np.linalg.norm(u, p)) for p in (1.05, 1.5, 3.0, 20.0)],
    *[(ConcaveNormDual(p), 3, lambda u, p=p: -((u**p).sum() ** (1 / p))) for p in (-8.0, -1.0, -0.3, 0.3, 0.5, 0.9)],
    (GeoMeanDual((0.5, 0.5)), 2, lambda u: -np.sqrt(u.prod())),
    (GeoMeanDual((0.05, 0.25, 0.7)), 3, lambda u: -(u ** [0.05, 0.25, 0.7]).prod()),
    (RelativeEntropyDual(), 2, lambda u: rel_entr(*u)),
    *[(Paraboloid(), d, lambda u: u[:-1] @ u[:-1] / u[-1]) for d in (2, 5)],
    *[(MatrixParaboloid(n), n * (n + m), lambda u, n=n: matrix_frac(u, n)) for n, m in [(3, 1), (3, 2), (2, 3)]],
]
every_set = pytest.mark.parametrize(("convex_set", "d"), [case[:2] for case in CASES], ids=str)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def points(rng, d, groups=12):
    """Points inside, near and well outside a set of unit size. They are read-only, as arguments must be."""
    z = rng.normal(size=(d, groups)) * np.geomspace(0.1, 10, groups)
    z.flags.writeable = False
    return z


def in_domain(convex_set, u):
    """u moved to where the support function is finite."""
    if convex_set.bounded:
        return u
    u = u.copy()
    if isinstance(convex_set, MatrixParaboloid):
        n = convex_set.rows
        roots = u[-n * n :].reshape(n, n, -1)
        u[-n * n :] = (np.einsum("ikg,jkg->ijg", roots, roots) + 0.1 * np.eye(n)[..., None]).reshape(n * n, -1)
    elif isinstance(convex_set, Paraboloid | NonnegativePart):
        u[-1] = np.abs(u[-1])
    else:
        u = np.abs(u)
    return u


def dense(blocks):
    """The matrices, (G, d, d)."""
    matrices = blocks.diagonal.T[:, :, None] * np.eye(len(blocks.diagonal))
    if blocks.directions is not None:
        matrices = matrices + np.einsum("kg,kig,kjg->gij", blocks.weights, blocks.directions, blocks.directions)
    return matrices


def differenced(convex_set, z, step=1e-6):
    moves = step * np.eye(len(z))[:, :, None]
    return ((convex_set.project(z + moves) - convex_set.project(z - moves)) / (2 * step)).T


def largest(z):
    return np.abs(z).max(axis=-2)


@pytest.mark.parametrize(("convex_set", "d", "formula"), CASES, ids=[f"{case[0]}-{case[1]}" for case in CASES])
def test_support_is_the_formula_and_is_attained(convex_set, d, formula, rng):
    u = in_domain(convex_set, points(rng, d))
    value, y = convex_set.support(u)
    assert_allclose(value, [formula(column) for column in u.T], rtol=1e-11, atol=1e-14)
    assert_allclose((y * u).sum(axis=0), value, rtol=1e-11, atol=1e-13)
    assert_allclose(convex_set.project(y), y, rtol=1e-10, atol=1e-11)


@every_set
def test_projection_is_the_nearest_point(convex_set, d, rng):
    z = points(rng, d, 30)
    y = convex_set.project(z)
    assert_allclose(convex_set.project(y), y, atol=1e-12)
    others = [y]
    if not isinstance(convex_set, Cone):
        others.append(convex_set.support(in_domain(convex_set, z))[1])
    for other in others:
        angles = np.einsum("ig,igh->gh", z - y, other[:, None, :] - y[:, :, None])
        assert (angles <= 1e-11 * (1 + largest(other))).all()


@every_set
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e6, 1e12, 1e20])
def test_a_point_pushed_along_its_normal_projects_back(convex_set, d, scale, rng):
    u = in_domain(convex_set, rng.normal(size=(d, 8)))
    if isinstance(convex_set, Cone):
        y = convex_set.project(u)
        z = scale * u
        assert_allclose(convex_set.project(z), scale * y, atol=1e-14 * scale)
    else:
        y = convex_set.support(u)[1]
        assert (largest(convex_set.project(y + scale * u) - y) <= 1e-11 * (1 + largest(y))).all()


@every_set
def test_entries_of_any_magnitude_project_into_the_set(convex_set, d, rng):
    sizes = 10.0 ** np.concatenate([rng.uniform(-8, 20, (d, 8)), np.tile(rng.uniform(-8, 20, 8), (d, 1))], axis=1)
    z = rng.normal(size=(d, 16)) * sizes
    z[rng.random(z.shape) < 0.1] = 0.0
    y = convex_set.project(z)
    assert (largest(convex_set.project(y) - y) <= 1e-12 * (1 + largest(y))).all()
    spectrum = np.linalg.eigvalsh(dense(convex_set.jacobian(z)))
    assert spectrum.min() >= -1e-14
    assert spectrum.max() <= 1 + 1e-9 or isinstance(convex_set, MatrixParaboloid)


@every_set
def test_jacobian_matches_differences(convex_set, d, rng):
    z = points(rng, d)
    expected = differenced(convex_set, z)
    for groups in slice(None), slice(0, 1), slice(6, 7):
        blocks = convex_set.jacobian(z[:, groups])
        assert blocks.exact
        assert blocks.diagonal.shape == z[:, groups].shape
        assert (blocks.diagonal >= 0).all()
        assert_allclose(dense(blocks), expected[groups], atol=1e-6)


@every_set
def test_batch_axes_are_independent(convex_set, d, rng):
    z = in_domain(convex_set, points(rng, d)).reshape(d, 2, 3, 2).transpose(1, 2, 0, 3)
    y, (value, attained) = convex_set.project(z), convex_set.support(z)
    assert value.shape == (2, 3, 2)
    for index in np.ndindex(2, 3):
        assert_allclose(y[index], convex_set.project(z[index]), atol=1e-12)
        assert_allclose(value[index], convex_set.support(z[index])[0], atol=1e-12)
        assert_allclose(attained[index], convex_set.support(z[index])[1], atol=1e-12)


@every_set
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_a_bad_group_neither_raises_nor_spreads(convex_set, d, bad, rng):
    z = rng.normal(size=(d, 3))
    z[0, 0] = z[:, 1] = bad
    y = convex_set.project(z)
    assert_allclose(y[:, 2:], convex_set.project(z[:, 2:]), atol=1e-12)
    assert not (np.isnan(bad) and np.isfinite(y[:, 1]).all())
    convex_set.jacobian(z)
    convex_set.support(z)


@every_set
def test_the_origin_is_handled(convex_set, d):
    zero = np.zeros((d, 1))
    value, y = convex_set.support(zero)
    assert value == 0
    assert_allclose(convex_set.project(y), y, atol=1e-13)
    assert np.isfinite(convex_set.project(zero)).all()
    assert np.linalg.eigvalsh(dense(convex_set.jacobian(zero))).min() >= -1e-14


@pytest.mark.parametrize("shape", [(7, 900), (5000, 1), (2, 2500, 2)])
@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1.0, 1e15])
@pytest.mark.parametrize(("convex_set", "total"), [(Simplex(), 1.0), (CappedSimplex(3.5), 3.5)], ids=str)
def test_simplices_on_large_arrays(convex_set, total, shape, scale, rng):
    z = scale * rng.normal(size=shape).round(2)
    y = convex_set.project(z)
    assert_allclose(y.sum(axis=-2), total, rtol=1e-12)
    assert_allclose(convex_set.support(z - y)[0], ((z - y) * y).sum(axis=-2), atol=1e-12 * (1 + scale))
    assert np.isnan(convex_set.project(z * np.nan)).all()


def test_a_box_breaks_ties_towards_zero():
    for box, nearest in (Box(-1.0, 2.0), 0.0), (Box(0.5, 2.0), 0.5), (Box(-3.0, -1.0), -1.0):
        assert box.support(np.zeros((1, 1)))[1] == nearest


@pytest.mark.parametrize(("cone", "d"), [(Nonnegative(), 1), (SecondOrder(), 4), (Semidefinite(), 9)], ids=str)
def test_inward_lowers_the_violation_by_one(cone, d, rng):
    u = points(rng, d)
    assert_allclose(cone.support(u + cone.inward(d))[0], cone.support(u)[0] - 1)


@pytest.mark.parametrize(
    ("convex_set", "u", "expected"),
    [
        (Paraboloid(), [1, 0], np.inf),
        (Paraboloid(), [0, -1], np.inf),
        (RelativeEntropyDual(), [0, 2], 0),
        (RelativeEntropyDual(), [2, 0], np.inf),
        (RelativeEntropyDual(), [-1, -1], np.inf),
        (GeoMeanDual((0.5, 0.5)), [0, 2], 0),
        (GeoMeanDual((0.5, 0.5)), [-1, 2], np.inf),
        (ConcaveNormDual(0.5), [0, 4], -4),
        (ConcaveNormDual(-1.0), [0, 4], 0),
        (ConcaveNormDual(-1.0), [-1, 4], np.inf),
        (MatrixParaboloid(2), [2, 2, 1, 1, 1, 1], 4),
        (MatrixParaboloid(2), [2, 1, 1, 0, 0, 0], np.inf),
        (MatrixParaboloid(2), [2, 0, 1, 0, 0, -1], np.inf),
    ],
    ids=str,
)
def test_support_on_and_past_the_edge_of_its_domain(convex_set, u, expected):
    value, y = convex_set.support(np.array(u, dtype=float)[:, None])
    assert_allclose(value, expected)
    assert np.isfinite(y).all()


@pytest.mark.parametrize(
    "convex_set",
    [Semidefinite(), Eigenvalues(Simplex()), SingularValues(L1Ball(), 4), SingularValues(Box(-1.0, 1.0), 4)],
    ids=str,
)
def test_jacobian_at_repeated_eigenvalues(convex_set, rng):
    q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    z = np.stack([(q * values @ q.T).ravel() for values in ([2, 2, -0.3, -0.3], [0.1] * 4)], axis=1)
    assert_allclose(dense(convex_set.jacobian(z)), differenced(convex_set, z), atol=1e-6)


@pytest.mark.parametrize(
    ("convex_set", "d"),
    [
        (Semidefinite(), 25),
        (SingularValues(L1Ball(), 3), 15),
        (SingularValues(Box(-1.0, 1.0), 5), 15),
        (Permutahedron((0.0, 3.0, 6.0, 9.0)), 4),
        (MatrixParaboloid(3), 15),
    ],
    ids=str,
)
def test_a_diagonal_stands_in_for_a_jacobian_past_the_cap(convex_set, d, rng, monkeypatch):
    z = rng.normal(size=(d, 2))
    trace = np.trace(dense(convex_set.jacobian(z)), axis1=1, axis2=2)
    for module in spectra, permutahedron, matrix_paraboloid:
        monkeypatch.setattr(module, "MAX_DIRECTION_ENTRIES", 0)
    blocks = convex_set.jacobian(z)
    assert not blocks.exact
    assert blocks.directions is None
    assert_array_equal(blocks.diagonal >= 0, np.ones(z.shape, dtype=bool))
    assert_allclose(np.log(blocks.diagonal.sum(axis=0)), np.log(trace), atol=1.0)


def test_matrix_paraboloid_by_conjugate_gradients(rng, monkeypatch):
    z = points(rng, 5 * 8)
    expected = MatrixParaboloid(5).project(z)
    monkeypatch.setattr(matrix_paraboloid, "DENSE_UNKNOWNS", 0)
    assert_allclose(MatrixParaboloid(5).project(z), expected, atol=1e-11)


@pytest.mark.parametrize("scale", [1.0, 1e4, 1e8])
def test_matrix_paraboloid_along_a_singular_normal(scale, rng):
    a, root = rng.normal(size=(4, 2)), rng.normal(size=(4, 2))
    p = scale * root @ root.T
    y = np.concatenate([a.ravel(), (-a @ a.T / 4).ravel()])[:, None]
    z = y + np.concatenate([(p @ a / 2).ravel(), p.ravel()])[:, None]
    assert_allclose(MatrixParaboloid(4).project(z), y, atol=1e-12 * scale)
