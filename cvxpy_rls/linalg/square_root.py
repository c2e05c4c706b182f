"""A square root R of a positive semidefinite matrix, R'R = P, which is as sparse as P's factor."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix, random_numbers
from cvxpy_rls.linalg.ldl import ZeroPivot
from cvxpy_rls.linalg.ldl.columnwise import ColumnwiseLDL
from cvxpy_rls.linalg.ldl.pattern import Triangle
from cvxpy_rls.sets.groups import EPS

# A singular matrix gains this share of its diagonal, so that rounding leaves no pivot below zero.
SHIFT = 1e-13

# A sparse root that misses a product by more than this share is of a matrix that is not quite semidefinite.
LARGEST_ERROR = 1e-10


def square_root(matrix: Matrix) -> tuple[sp.csr_array, Callable[[Array], Array]]:
    """R, and the map from a column v to a u with R u = v. The diagonal must be positive."""
    if sp.issparse(matrix) and matrix.diagonal().all() and (found := _by_elimination(matrix)) is not None:
        return found
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    # Scaled to a unit diagonal, the matrix keeps its small eigenvalues whatever the units of its columns.
    units = np.sqrt(np.where(dense.diagonal() > 0, dense.diagonal(), 1.0))[:, None]
    values, vectors = np.linalg.eigh(dense / units / units.T)
    kept = values >= len(values) * EPS * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return sp.csr_array((units * vectors * roots).T), lambda v: (vectors / roots) @ v / units


def triangular_root(matrix: Array) -> Array:
    """An upper triangular R, even where the matrix is singular."""
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        root = square_root(matrix)[0]
        root.resize(matrix.shape)
        return np.linalg.qr(root.toarray())[1]


def _by_elimination(matrix: sp.sparray) -> tuple[sp.csr_array, Callable[[Array], Array]] | None:
    triangle = sp.csr_array(sp.tril(matrix + sp.diags(SHIFT * matrix.diagonal())))
    triangle.sum_duplicates()
    solver = ColumnwiseLDL(Triangle(triangle.indptr, triangle.indices))
    try:
        solver.factor(triangle.data)
    except ZeroPivot:
        return None
    lower, pivots, order = solver.factors()
    upper = sp.diags_array(np.sqrt(np.maximum(pivots, 0.0))) @ (sp.csr_array(lower.T) + sp.eye_array(len(pivots)))
    root = sp.csr_array(upper)[:, np.argsort(order)]
    probe = random_numbers().standard_normal(len(pivots))
    error = np.abs(root.T @ (root @ probe) - matrix @ probe)
    if not np.all(error <= LARGEST_ERROR * (abs(matrix) @ np.abs(probe))):
        return None
    return root, lambda v: solver.solve(root.T @ v[:, 0])[:, None]
