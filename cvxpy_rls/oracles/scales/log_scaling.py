"""Curtis and Reid's scaling: the row and column factors that bring a matrix's entries nearest to 1 in logarithm."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from cvxpy_rls.arrays import Array

# A weak pull towards equal scales. Without it, a long recurrence would get scales that grow exponentially along it.
RIDGE = 3e-3

# Up to this many columns a dense solve is quicker than conjugate gradients.
DIRECT_UP_TO = 100
MOST_ITERATIONS = 200


class Entries(NamedTuple):
    """Rows that are numbered from zero. Entries of size zero are ignored."""

    rows: Array
    columns: Array
    squares: Array
    weights: Array | float


def log_squares(blocks: list[Entries], size: int) -> Array:
    """The logarithms of the squared scales of `size` columns. One more column, for constants, has no pull on it."""
    tops = np.cumsum([0, *(block.rows.max(initial=-1) + 1 for block in blocks)])
    parts = [
        (block.rows + top, block.columns, block.squares, np.broadcast_to(block.weights, len(block.rows)))
        for block, top in zip(blocks, tops, strict=False)
    ]
    rows, columns, squares, weights = map(np.concatenate, zip(*parts, strict=True))
    kept = (squares > 0) & (squares < np.inf)
    rows, columns, logs, weights = rows[kept], columns[kept], np.log(squares[kept]), weights[kept]
    # Each row's best factor is its mean, which leaves a graph Laplacian in the columns.
    totals = np.bincount(rows, weights)[rows]
    right = np.bincount(columns, weights * (np.bincount(rows, weights * logs)[rows] / totals - logs), size + 1)
    diagonal = np.bincount(columns, weights, size + 1) + np.append(np.full(size, RIDGE), 1e-9)
    shares = weights / np.sqrt(totals)
    if size <= DIRECT_UP_TO and tops[-1] <= 10 * DIRECT_UP_TO:
        table = np.bincount(rows * (size + 1) + columns, shares, tops[-1] * (size + 1)).reshape(-1, size + 1)
        return np.linalg.solve(np.diag(diagonal) - table.T @ table, right)[:size]
    matrix = sp.csr_array((shares, (rows, columns)), shape=(tops[-1], size + 1))
    transposed, shape = matrix.T, (size + 1, size + 1)
    laplacian = LinearOperator(shape, lambda v: diagonal * v - transposed @ (matrix @ v), dtype=float)
    jacobi = LinearOperator(shape, lambda v: v / diagonal, dtype=float)
    return cg(laplacian, right, rtol=1e-4, maxiter=MOST_ITERATIONS, M=jacobi)[0][:size]
