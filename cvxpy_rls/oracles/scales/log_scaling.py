"""Curtis and Reid's scaling: the row and column factors that bring a matrix's entries nearest to 1 in logarithm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, norm

# A weak pull towards equal scales. Without it, a long recurrence would get scales that grow exponentially along it.
RIDGE = 3e-3

# Up to this many columns a dense solve is quicker than conjugate gradients.
DIRECT_UP_TO = 100
MOST_ITERATIONS = 200
TOLERANCE = 1e-4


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
    transposed = matrix.T
    return _conjugate_gradients(lambda v: diagonal * v - transposed @ (matrix @ v), diagonal, right)[:size]


def _conjugate_gradients(times: Callable[[Array], Array], diagonal: Array, right: Array) -> Array:
    """With Jacobi's preconditioner. SciPy's spends most of a small solve on its operators' checks."""
    solution, residual, direction = np.zeros(len(right)), right, np.zeros(len(right))
    enough, last = TOLERANCE * norm(right), 1.0
    for _ in range(MOST_ITERATIONS):
        if norm(residual) <= enough:
            break
        solved = residual / diagonal
        product = float(residual @ solved)
        direction = solved + product / last * direction
        change = times(direction)
        length = product / (direction @ change)
        solution += length * direction
        residual, last = residual - length * change, product
    return solution
