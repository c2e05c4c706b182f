"""Every form of the system with the multipliers as unknowns solves the same equations, and the cheapest is taken."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxpy_rls.cones.exponential import Exponential
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.power import Power
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.conic_form import Block, ConicForm
from cvxpy_rls.linalg.kkt import core_factor
from cvxpy_rls.linalg.kkt.core_factor import CoreFactor
from cvxpy_rls.linalg.kkt.inner_products import InnerProducts
from cvxpy_rls.linalg.kkt.matrix_rows import FewRows, FewVariables
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SparseFactor
from cvxpy_rls.linalg.kkt.system import System


def conic_form(matrix, blocks, quadratic=None):
    rows, size = matrix.shape
    quadratic = sp.csr_array((size, size) if quadratic is None else quadratic)
    zeros, matrix = np.zeros(rows), sp.csr_array(matrix)
    return ConicForm(quadratic, np.zeros(size), matrix, matrix.T, zeros, zeros, blocks, 0, 1, None, None, None)


def inside(random, cone, width, groups):
    """A slack and a multiplier."""
    point = random.normal(size=(width, groups))
    point = cone.project(point) - cone.project(-point) if cone.is_matrix else point
    centres = random.uniform(0.1, 1, (2, 1, groups)) * cone.centre(width)
    return cone.project(-point) + point + centres[0], cone.project(-point) + centres[1]


def assert_solves(random, form, system, regularisation=0.0):
    cones = [block for block in form.blocks if block.cone]
    scalings, weights = [], np.full(len(form.offsets), 0.1)
    for block in cones:
        s, y = inside(random, block.dual_set, *block.of(weights).shape)
        scalings.append(scaling := block.cone.scaling(s, y))
        assert_allclose(scaling.times(y), s, atol=1e-9)
        block.of(weights)[:] = scaling.diagonal
    z, y = random.normal(size=len(form.costs)), form.matrix @ random.normal(size=len(form.costs))
    pushed = weights * y
    for block, scaling in zip(cones, scalings, strict=True):
        block.of(pushed)[:] = scaling.times(block.of(y))
    top, bottom = form.quadratic @ z + regularisation * z + form.matrix.T @ y, form.matrix @ z - pushed
    scaled = np.where(np.arange(len(y)) < cones[0].rows.start, 0.0, pushed)
    solution = system.factor(regularisation, weights, scalings)(top, bottom)
    for found, expected in zip(solution, (z, y, scaled), strict=True):
        assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("local_up_to", [None, 0, 4, np.inf])
@pytest.mark.parametrize("seed", range(3))
def test_rows_and_second_order_cones(seed, local_up_to, monkeypatch):
    random = np.random.default_rng(seed)
    matrix = np.vstack([random.normal(size=(32, 20)) * (random.random((32, 20)) < 0.15), np.eye(20)])
    blocks = [
        Block(Free(), slice(0, 6), 1),
        Block(SecondOrder(), slice(6, 18), 3),
        Block(Nonnegative(), slice(18, 52), 1),
    ]
    form = conic_form(matrix, blocks, np.pad([[2.0, 1.0], [1.0, 2.0]], (0, 18)))
    if local_up_to is not None:
        monkeypatch.setattr(core_factor, "LOCAL_UP_TO", (local_up_to,))
        monkeypatch.setattr(SparseFactor, "estimate", lambda self: Costs(1e12, 1.0, 1.0))
    system = System(form, blocks[1:], 1e9)
    assert isinstance(system._factorisation, SparseFactor if local_up_to is None else CoreFactor)
    for _ in range(2):
        assert_solves(random, form, system, regularisation=0.5)


@pytest.mark.parametrize(("side", "owners", "kind"), [(30, 450, FewRows), (30, 4, FewVariables), (4, 9, None)])
@pytest.mark.parametrize("density", [0.01, 1.0])
def test_matrices(side, owners, kind, density):
    random = np.random.default_rng(0)
    i, j = (index[:owners] for index in np.triu_indices(side))
    entries = np.zeros((side, side, owners + 2))
    entries[i, j, np.arange(owners)] = random.uniform(1, 2, owners)
    entries[-1, -1] = random.normal(size=owners + 2)
    entries = (entries + entries.swapaxes(0, 1)).reshape(side * side, -1)
    rows = np.vstack(
        [
            random.normal(size=(5, owners + 2)) * (random.random((5, owners + 2)) < density),
            np.eye(2, owners + 2, owners),
        ]
    )
    blocks = [Block(Free(), slice(0, 7), 1), Block(Semidefinite(), slice(7, 7 + side * side), side * side)]
    form = conic_form(np.vstack([rows, entries]), blocks)
    system = System(form, blocks[1:], 1e9)
    assert kind is None or isinstance(system._factorisation, kind)
    assert_solves(random, form, system)
    assert (system.sharpen(), system.sharpen()) == (True, False)
    assert_solves(random, form, system)


@pytest.mark.filterwarnings("ignore:invalid value")  # as in a solve
@pytest.mark.parametrize("is_dense", [False, True])
def test_small_cones_and_many_small_matrices_beside_a_second_order_cone(is_dense, monkeypatch):
    random = np.random.default_rng(0)
    parts = [(Free(), 1, 4), (Exponential(), 3, 7), (SecondOrder(), 4, 2), (Power(random.random(5)), 3, 5)]
    ends = np.cumsum([0, *(width * groups for _, width, groups in parts), 4 * 30])
    parts.append((Semidefinite(), 4, 30))
    blocks = [Block(cone, slice(ends[i], ends[i + 1]), width) for i, (cone, width, _) in enumerate(parts)]
    matrix = random.normal(size=(ends[-1], 25)) * (random.random((ends[-1], 25)) < 0.08)
    matrix[ends[-2] + 30 : ends[-2] + 60] = matrix[ends[-2] + 60 : ends[-2] + 90]
    if is_dense:
        monkeypatch.setattr(SparseFactor, "estimate", lambda *_: Costs(1e12, 1.0, 1.0))
    form = conic_form(matrix, blocks)
    system = System(form, blocks[1:], 1e9)
    assert isinstance(system._factorisation, CoreFactor if is_dense else SparseFactor)
    for _ in range(2):
        assert_solves(random, form, system, regularisation=0.5)


@pytest.mark.parametrize("densities", [[0.01] * 12, [1.0] * 5, [1.0, 0.3, *[0.004] * 30]])
def test_inner_products_of_sparse_matrices_dense_ones_and_both(densities):
    random, side = np.random.default_rng(0), 40
    matrices = np.array([random.normal(size=(side, side)) * (random.random((side, side)) < d) for d in densities])
    matrices += matrices.swapaxes(1, 2)
    root, products = random.normal(size=(side, side)), InnerProducts(sp.csr_array(matrices.reshape(-1, side**2).T))
    images = (root.T @ matrices[products.members] @ root).reshape(-1, side**2)
    assert len(products.members) == np.count_nonzero(matrices.any(axis=(1, 2)))
    assert_allclose(products(root @ root.T), images @ images.T, atol=1e-7)
    assert_allclose([products.unpacked(row) for row in products.packed_images(root)], images, atol=1e-9)


def test_transport_gets_a_dense_core_and_a_chain_a_sparse_factor_and_neither_more_memory_than_there_is():
    def system(rows, memory=1e9):
        count, size = rows.shape
        blocks = [Block(Free(), slice(0, count), 1), Block(Nonnegative(), slice(count, count + size), 1)]
        return System(conic_form(sp.vstack([rows, sp.eye_array(size)]), blocks), blocks[1:], memory)

    ones, identity = np.ones((1, 300)), sp.eye_array(300)
    margins = sp.vstack([sp.kron(ones, identity, "csr"), sp.kron(identity, ones, "csr")])
    assert isinstance(system(margins)._factorisation, CoreFactor)
    assert isinstance(system(sp.eye_array(9999, 10_000) - sp.eye_array(9999, 10_000, k=1))._factorisation, SparseFactor)
    assert system(margins, memory=1e5).costs.factor == np.inf
