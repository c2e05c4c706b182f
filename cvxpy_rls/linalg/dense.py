"""Ways to solve with a diagonal plus a sum of factors. Each solver takes vectors as the rows of an array."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.linalg.ldl import ZeroPivot
from cvxpy_rls.protocol import Factor
from cvxpy_rls.runtime.blas import one_blas_thread

Solve: TypeAlias = Callable[[Array], Array]

# The least damping, as a share of the diagonal: with less, rounding in the sum decides the step.
LEAST_DAMPING = 1e-14

# Woodbury's formula loses digits over a nearly singular base, so the base gains this share of the rows' diagonal.
WOODBURY_DAMPING = 1e-11

# Sparse rows with more nonzeros than this share of the columns multiply faster as dense ones.
DENSE_ROWS_ABOVE = 0.06

# SciPy and NumPy each bring a BLAS, whose threads fight over the cores. SciPy's gets only work too small for threads.
SCIPY_UP_TO = 64

# The sizes of an LU factor for which SciPy's BLAS starts threads, and is done before NumPy's have stopped spinning.
CONTESTED_LU = range(142, 2500)

# From this many multiplications, the lightest columns, up to this sum of squares, are multiplied in single precision.
SINGLE_FROM = 3e8
SINGLE_TOTAL = 1e5


def weighty(factor: Factor) -> Factor:
    """A factor with no core, less its rows of no weight."""
    rows, weights = factor.rows, factor.weights
    return factor if weights.all() else Factor(rows[np.flatnonzero(weights)], weights[weights != 0])


def without_core(factor: Factor) -> Factor:
    if factor.core is None:
        return factor
    values, vectors = np.linalg.eigh(factor.core.toarray() if sp.issparse(factor.core) else factor.core)
    return Factor(sp.csr_array(vectors.T) @ factor.rows, factor.weights[0] * np.maximum(values, 0.0))


def gram(factor: Factor) -> Matrix:
    if factor.rows is None:
        return factor.weights[0] * factor.core
    if isinstance(factor.core, np.ndarray) and _is_selection(factor.rows):
        return _selected(factor.core, sp.csc_array(factor.rows), factor.weights[0])
    if factor.core is not None:
        return factor.weights[0] * (factor.rows.T @ (factor.rows.T @ factor.core).T)
    rows, weights, *_ = weighty(factor)
    if sp.issparse(rows):
        data = rows.data * np.repeat(weights, np.diff(rows.indptr))
        return rows.T.tocsr() @ sp.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
    if rows.size < 10_000 or weights.min() < 0:
        return (rows.T * weights) @ rows
    # NumPy sees an array times its own transpose, and does half the work.
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def _is_selection(rows: Matrix) -> bool:
    """Whether each column has one entry."""
    return sp.issparse(rows) and rows.nnz == rows.shape[1] and bool(np.diff(rows.tocsc().indptr).all())


def _selected(core: Array, columns: sp.csc_array, weight: float) -> Array:
    """Scaling the core's entries takes a third of the time of two sparse products and a transpose."""
    if not np.array_equal(columns.indices, np.arange(len(core))):
        core = core.take(columns.indices, axis=0).take(columns.indices, axis=1)
    scaled = core * columns.data
    scaled *= weight * columns.data[:, None]
    return scaled


def diagonal_solver(diagonal: Array) -> Solve:
    inverse = 1 / diagonal
    return lambda vectors: vectors * inverse


def dense_solver(diagonal: Array, factors: list[Factor]) -> Solve:
    size = len(diagonal)
    matrix = np.zeros((size, size))
    for factor in factors:
        if sp.issparse(factor.rows) and factor.core is None:
            rows = (factor := weighty(factor)).rows
            if rows.nnz > DENSE_ROWS_ABOVE * rows.shape[0] * size:
                factor = factor._replace(rows=rows.toarray())
        product = gram(factor)
        matrix += product.toarray() if sp.issparse(product) else product
    matrix.flat[:: size + 1] += diagonal
    return cholesky_solver(matrix)


def cholesky_solver(matrix: Array) -> Solve:
    """Reads the lower triangle of a matrix that is positive definite but for rounding, and changes its diagonal."""
    size, own = len(matrix), np.abs(matrix.diagonal())
    for damping in LEAST_DAMPING * 100.0 ** np.arange(7):
        matrix.flat[:: size + 1] += damping * own
        if (upper := _cholesky(matrix)) is not None:
            break
    else:
        return diagonal_solver(own)
    return _factor_solver(upper)


def symmetric_solver(matrix: Array) -> Solve:
    """It takes the matrix over. Only SciPy has an LU factor, so a large definite matrix gets NumPy's Cholesky."""
    sign = np.sign(matrix[0, 0])
    may_be_definite = len(matrix) > SCIPY_UP_TO and (sign * matrix.diagonal() > 0).all()
    if may_be_definite and (upper := _cholesky(matrix if sign > 0 else -matrix)) is not None:
        solve = _factor_solver(upper)
        return lambda vectors: sign * solve(vectors)
    with one_blas_thread() if len(matrix) in CONTESTED_LU else nullcontext():
        factors, pivots, is_singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if is_singular:
        raise ZeroPivot("A pivot of a dense factor is zero.")
    return lambda vectors: lapack.dgetrs(factors, pivots, vectors.T)[0].T


def _factor_solver(upper: Array) -> Solve:
    if len(upper) <= SCIPY_UP_TO:
        return lambda vectors: lapack.dpotrs(upper, vectors.T)[0].T
    return lambda vectors: np.array([blas.dtrsv(upper, blas.dtrsv(upper, row, trans=1)) for row in vectors])


def _cholesky(matrix: Array) -> Array | None:
    """The upper factor, in column-major order."""
    if len(matrix) <= SCIPY_UP_TO:
        upper, failed = lapack.dpotrf(matrix.T, clean=False)
        return None if failed else upper
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None


def woodbury_solver(base: Solve, diagonal: Array | None, rows: Array, signs: Array) -> Solve:
    """Adds rows' diag(signs) rows to what `base` solves with, and takes `rows` over.

    `diagonal` is that matrix, if it is diagonal. The positive signs come first.
    """
    if diagonal is None:
        solved = base(rows)
        inner = _capacitance_solver(solved @ rows.T, signs)
        return lambda vectors: base(vectors) - inner(vectors @ solved.T) @ solved
    root = 1 / np.sqrt(diagonal)
    rows *= root
    return scaled_woodbury_solver(root, rows, _outer_gram(rows), signs)


def scaled_woodbury_solver(root: Array, rows: Matrix, products: Array, signs: Array) -> Solve:
    """Over the diagonal 1 / root², for rows that are times `root` already. `products` is their rows rows'."""
    inner = _capacitance_solver(products, signs)

    def solve(vectors: Array) -> Array:
        scaled = vectors * root
        scaled -= inner(scaled @ rows.T) @ rows
        scaled *= root
        return scaled

    return solve


def _outer_gram(rows: Array) -> Array:
    """rows rows', to within a small share of the identity that is added to it."""
    if len(rows) * rows.size < SINGLE_FROM:
        return rows @ rows.T
    squares = np.einsum("ij,ij->j", rows, rows)
    order = np.argsort(squares)
    heavy = order[np.cumsum(squares[order]) > SINGLE_TOTAL]
    if 3 * len(heavy) > len(order):
        return rows @ rows.T
    single, double = rows.astype(np.float32), rows[:, heavy]
    single[:, heavy] = 0.0
    return double @ double.T + single @ single.T


def _capacitance_solver(matrix: Array, signs: Array) -> Solve:
    """Adds the signs to the diagonal and, like `cholesky_solver`, reads the lower triangle.

    The sum is positive definite on the positive signs, which come first, and its Schur complement is negative definite.
    """
    matrix.flat[:: len(signs) + 1] += signs
    count = np.count_nonzero(signs > 0)
    if count == len(matrix):
        return cholesky_solver(matrix)
    if count == 0:
        negated = cholesky_solver(-matrix)
        return lambda vectors: -negated(vectors)
    first, coupling = cholesky_solver(matrix[:count, :count]), matrix[count:, :count]
    solved = first(coupling)
    second = cholesky_solver(solved @ coupling.T - matrix[count:, count:])

    def solve(vectors: Array) -> Array:
        tail = second(vectors[:, :count] @ solved.T - vectors[:, count:])
        return np.hstack([first(vectors[:, :count]) - tail @ solved, tail])

    return solve
