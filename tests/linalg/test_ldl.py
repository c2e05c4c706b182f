"""The sparse LDL' knows its size beforehand, and by supernodes it is as exact as by columns."""

import tracemalloc

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from cvxpy_rls.linalg.dense import symmetric_solver
from cvxpy_rls.linalg.kkt.core_factor import CoreFactor
from cvxpy_rls.linalg.kkt.sparse_factor import SparseFactor
from cvxpy_rls.linalg.ldl import SparseLDL, ZeroPivot
from cvxpy_rls.linalg.ldl.columnwise import ColumnwiseLDL
from cvxpy_rls.linalg.ldl.expansion import has_wide_cut
from cvxpy_rls.linalg.ldl.pattern import Triangle
from cvxpy_rls.linalg.ldl.supernodal import SupernodalLDL
from cvxpy_rls.linalg.ldl.supernodes import find_supernodes
from cvxpy_rls.linalg.ldl.symbolic import analyse, minimum_degree_order
from cvxpy_rls.runtime.waiting import OutOfTime, within


def scattered(rows, columns, width, seed=0):
    """With so many entries in each column."""
    random = np.random.default_rng(seed)
    places = random.integers(rows, size=columns * width), np.repeat(np.arange(columns), width)
    return sp.csr_array((random.standard_normal(columns * width), places), shape=(rows, columns))


def steps(length):
    return sp.eye_array(length - 1, length) - sp.eye_array(length - 1, length, k=1)


def grid(side):
    return sp.vstack([sp.kron(steps(side), sp.eye_array(side)), sp.kron(sp.eye_array(side), steps(side))])


def tall(rows, columns):
    return np.random.default_rng(0).standard_normal((rows, columns))


ROWS = {
    "one entry": sp.csr_array([[2.0]]),
    "no entries": sp.csr_array((3, 5)),
    "chain": steps(700),
    "grid": grid(30),
    "scattered": scattered(500, 1000, 4),
    "mostly empty": sp.hstack([scattered(300, 400, 4), sp.csr_array((300, 2000))]),
    "separate blocks": sp.block_diag([scattered(100, 200, 4, seed) for seed in range(8)]),
    "dense": sp.csr_array(tall(150, 200)),
    "dense columns and slacks": sp.hstack([tall(1000, 30), sp.eye_array(1000)]),
    "dense columns and a chain": sp.hstack([tall(999, 30), steps(1000)]),
}


def kkt(rows, of_variables=1.0, of_rows=1.0):
    count, size = rows.shape
    diagonal = sp.diags_array(np.append(of_variables * np.ones(size), -of_rows * np.ones(count)))
    return sp.csr_array(sp.block_array([[None, rows.T], [rows, None]]) + diagonal)


def parts(matrix):
    """Its triangle, that triangle's values, and the signs of its diagonal."""
    lower = sp.tril(matrix, format="csr")
    lower.sort_indices()
    return Triangle(lower.indptr, lower.indices), lower.data, matrix.diagonal() < 0


def by_columns(triangle, _):
    return ColumnwiseLDL(triangle)


def by_supernodes(triangle, is_negative):
    return SupernodalLDL(triangle, find_supernodes(analyse(triangle, minimum_degree_order(triangle)), is_negative))


def factored(method, matrix):
    triangle, values, is_negative = parts(matrix)
    ldl = method(triangle, is_negative)
    ldl.factor(values)
    return ldl


@pytest.mark.parametrize("rows", ROWS)
def test_the_analysis_has_the_order_and_the_counts_of_the_factor(rows):
    matrix = kkt(ROWS[rows])
    triangle = parts(matrix)[0]
    tree = analyse(triangle, minimum_degree_order(triangle))
    lower, _, order = qdldl.Solver(sp.csc_matrix(matrix)).factors()
    counts = np.diff(lower.indptr) + 1
    assert_array_equal(tree.order, order)
    assert (tree.counts >= counts).all()
    assert tree.counts.sum() <= 1.01 * counts.sum()


@pytest.mark.parametrize("seed", range(5))
def test_any_order_gives_a_right_factor(seed):
    random = np.random.default_rng(seed)
    matrix, x = kkt(scattered(100, 200, 2, seed)), random.standard_normal(300)
    triangle, values, is_negative = parts(matrix)
    ldl = SupernodalLDL(triangle, find_supernodes(analyse(triangle, random.permutation(300)), is_negative))
    ldl.factor(values)
    assert_allclose(ldl.solve(matrix @ x), x, atol=1e-9)


def test_a_chain_under_dense_columns_is_cut_into_pieces_that_share_batches():
    rows = sp.block_array([[tall(1999, 90), steps(2000), None], [None, sp.eye_array(2000), sp.eye_array(2000)]])
    matrix = kkt(rows)
    ldl, x = factored(SparseLDL, matrix), np.random.default_rng(0).standard_normal(matrix.shape[0])
    assert ldl._method._supernodes.batches[-1].level <= 5
    assert_allclose(ldl.solve(matrix @ x), x, atol=1e-8)


@pytest.mark.parametrize("method", [by_columns, by_supernodes, SparseLDL])
@pytest.mark.parametrize("rows", ROWS)
def test_each_factor_of_a_pattern_solves_its_own_matrix(rows, method):
    random, (count, size) = np.random.default_rng(0), ROWS[rows].shape
    triangle, _, is_negative = parts(kkt(ROWS[rows]))
    ldl = method(triangle, is_negative)
    for _ in range(2):
        matrix = kkt(ROWS[rows], random.uniform(0.1, 10, size), random.uniform(0.1, 10, count))
        ldl.factor(parts(matrix)[1])
        for x in random.standard_normal((2, size + count)):
            assert_allclose(ldl.solve(matrix @ x), x, atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_small_patterns_with_pivots_of_unexpected_signs(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 200)
    off = scattered(size, size, random.integers(1, 4), seed)
    off = off + off.T
    matrix = sp.csr_array(off + sp.diags_array(random.choice([-1, 1], size) * (1 + 2 * abs(off).sum(axis=1))))
    triangle, values, _ = parts(matrix)
    ldl, x = by_supernodes(triangle, random.random(size) < 0.5), random.standard_normal(size)
    ldl.factor(values)
    assert_allclose(ldl.solve(matrix @ x), x, atol=1e-10)


def test_supernodes_are_as_exact_as_columns_with_the_weights_of_a_late_step():
    """Rounding decides each residual to within a digit or two, so they are compared on the whole."""
    excess = []
    for seed in range(9):
        random = np.random.default_rng(seed)
        is_basic = random.random(600) < 0.55
        barrier = 10.0 ** (random.uniform(4, 12, 600) * np.where(is_basic, -1, 1))
        matrix = kkt(scattered(300, 600, 4, seed), barrier + 1e-6, 1e-6)
        right = random.standard_normal(900)
        ours, theirs = (matrix @ factored(way, matrix).solve(right) - right for way in (by_supernodes, by_columns))
        excess.append(np.abs(ours).max() / np.abs(theirs).max())
    assert np.median(excess) < 10


@pytest.mark.parametrize("method", [by_columns, by_supernodes, SparseLDL])
@pytest.mark.parametrize("copies", [1, 50])
def test_a_zero_pivot_is_reported_by_a_first_factor_and_by_a_later_one(method, copies):
    def pairs(corner):
        return parts(sp.block_diag([np.array([[1.0, 1.0], [1.0, corner]])] * copies, format="csr"))

    triangle, singular, is_negative = pairs(1.0)
    ldl, right = method(triangle, is_negative), np.tile([1.0, 3.0], copies)

    def solved(values):
        ldl.factor(values)
        ldl.solve(0 * right)
        return ldl.solve(right)

    for _ in range(2):
        with pytest.raises(ZeroPivot):
            solved(singular)
        assert_allclose(solved(pairs(2.0)[1]), np.tile([-1, 2], copies))


def test_a_dense_factor_reports_a_zero_pivot():
    with pytest.raises(ZeroPivot):
        symmetric_solver(np.ones((2, 2)))


@pytest.fixture(scope="module")
def heavy():
    return parts(kkt(scattered(3000, 6000, 4)))


def test_heavy_fill_gets_supernodes_where_they_fit_and_light_fill_does_not(heavy):
    triangle, _, is_negative = heavy
    assert isinstance(SparseLDL(triangle, is_negative)._method, SupernodalLDL)
    assert isinstance(SparseLDL(triangle, is_negative, memory=1e6)._method, ColumnwiseLDL)
    triangle, _, is_negative = parts(kkt(steps(10_000)))
    assert isinstance(SparseLDL(triangle, is_negative)._method, ColumnwiseLDL)


def tree_of_cliques(count, side):
    children = np.arange(1, count)
    links = sp.csr_array((np.ones(count - 1), (children, (children - 1) // 2)), shape=(count, count))
    return sp.kron(links + sp.eye_array(count), np.ones((side, side)))


@pytest.mark.parametrize(
    ("rows", "is_wide"),
    [
        (scattered(4000, 8000, 4), True),
        (sp.hstack([scattered(4000, 8000, 4), sp.csr_array((4000, 4000))]), True),
        (grid(60), False),
        (scattered(200, 8000, 3), False),
        (sp.hstack([tall(2999, 5), steps(3000)]), False),
        (tree_of_cliques(1000, 4), False),
    ],
)
def test_only_a_random_graph_is_turned_down_unseen(rows, is_wide):
    assert has_wide_cut(parts(kkt(rows))[0], 500) == is_wide


def test_the_bytes_of_a_factor_are_known_before_it_is_allocated(heavy):
    triangle, values, is_negative = heavy
    tracemalloc.start()
    try:
        ldl = SparseLDL(triangle, is_negative)
        before = tracemalloc.get_traced_memory()[1]
        ldl.factor(values)
        after = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert before < ldl.costs.bytes / 10
    assert 0.6 < after / ldl.costs.bytes < 1.3


def test_the_analysis_and_the_factor_stop_at_the_time_limit(heavy):
    triangle, values, is_negative = heavy
    ldl = SparseLDL(triangle, is_negative)
    ldl.factor(values)
    with within(lambda: -1.0):
        with pytest.raises(OutOfTime):
            SparseLDL(triangle, is_negative)
        with pytest.raises(OutOfTime):
            ldl.factor(values)


@pytest.mark.parametrize("form", [SparseFactor, lambda *given: CoreFactor(*given, np.zeros(62, dtype=bool))])
def test_the_values_may_change_in_any_row_and_may_be_zero(form):
    random = np.random.default_rng(0)
    rows = sp.vstack([scattered(20, 30, 2), sp.csr_array((2, 30)), sp.eye_array(30), sp.eye_array(10, 30)], "csr")
    quadratic = sp.csr_array(steps(30).T @ steps(30))
    system = form(quadratic, rows)
    for _ in range(3):
        rows.data[:] = random.standard_normal(rows.nnz) * (random.random(rows.nnz) < 0.7)
        diagonal, weights = random.uniform(0.1, 1, 30), random.uniform(0.1, 1, 62)
        z, y = random.standard_normal(30), random.standard_normal(62)
        found = system.factor(diagonal, weights)(quadratic @ z + diagonal * z + rows.T @ y, rows @ z - weights * y)
        assert_allclose(np.concatenate(found), np.append(z, y), atol=1e-9)
