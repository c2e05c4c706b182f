"""Maps whose numbers are not a float matrix in memory: functions, and arrays that are read a few rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import polygamma

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.oracles.maps.linear import FEW_VECTORS, Implicit, LinearMap
from cvxpy_rls.runtime.waiting import checkpoint

# A tile of this many entries stays in cache from its first product to its last, and still outweighs Python's overhead.
TILE_ENTRIES = 1 << 19


class Products(Implicit):
    """A SciPy `LinearOperator`. It gets one flat vector at a time: its default `matmat` would pass (n, 1) columns."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))

    @property
    def work(self) -> float:
        """Unknown, so that of a fast transform."""
        return costs.OPERATOR_CALL + 4 * sum(self.shape) * np.log2(sum(self.shape))

    def forward(self, v: Array) -> Array:
        return _each(self._operator.matvec, v, self.shape[0])

    def adjoint(self, w: Array) -> Array:
        return _each(self._operator.rmatvec, w, self.shape[1])

    def squared_adjoint(self, w: Array) -> Array:
        """The probes' noise would give equal columns, such as a convolution's, unequal scales. So the logarithms shrink
        towards their mean, by the share of their variance that the noise explains."""
        squares = super().squared_adjoint(w)
        usable = (squares > 0) & (squares < np.inf)
        logs, noise = np.log(squares[usable]), polygamma(1, self.PROBES / 2)
        if len(logs):
            squares[usable] = np.exp(logs - (logs - logs.mean()) * noise / max(logs.var(), noise))
        return squares


def _each(function: Callable[[Array], Array], vectors: Array, size: int) -> Array:
    """The function may overwrite its argument and reuse its result's memory."""
    results = np.empty((*vectors.shape[:-1], size))
    for index in np.ndindex(vectors.shape[:-1]):
        checkpoint()
        results[index] = function(np.array(vectors[index], dtype=float))
    return results


class Tiled(LinearMap):
    """An array of any real type and layout, such as a memory map, or a CSR array. No step copies more than a tile."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.shape = matrix.shape

    @property
    def entries(self) -> int:
        return self.matrix.size

    def tiles(self) -> Iterator[tuple[slice, Matrix]]:
        checkpoint()
        if sp.issparse(self.matrix):
            yield slice(0, self.shape[0]), self.matrix
            return
        matrix, height = np.asarray(self.matrix), max(1, TILE_ENTRIES // self.shape[1])
        for top in range(0, self.shape[0], height):
            yield slice(top, min(top + height, self.shape[0])), matrix[top : top + height].astype(float, copy=False)

    def forward(self, v: Array) -> Array:
        flat = v.reshape(-1, self.shape[1])
        product = np.empty((len(flat), self.shape[0]))
        for rows, tile in self.tiles():
            product[:, rows] = times(flat, tile.T)
        return product.reshape(*v.shape[:-1], self.shape[0])

    def adjoint(self, w: Array) -> Array:
        flat = w.reshape(-1, self.shape[0])
        product = np.zeros((len(flat), self.shape[1]))
        for rows, tile in self.tiles():
            product += times(flat[:, rows], tile)
        return product.reshape(*w.shape[:-1], self.shape[1])

    def squared_forward(self, v: Array) -> Array:
        return np.concatenate([(tile * tile) @ v for _, tile in self.tiles()])

    def squared_adjoint(self, w: Array) -> Array:
        return sum((w[rows] @ (tile * tile) for rows, tile in self.tiles()), np.zeros(self.shape[1]))

    def combine_rows(self, weights: sp.csr_array) -> Matrix:
        if sp.issparse(self.matrix):
            return weights @ self.matrix
        used = np.unique(weights.indices)
        height, by_columns = max(1, TILE_ENTRIES // self.shape[1]), weights.tocsc()
        combined = np.zeros((weights.shape[0], self.shape[1]))
        for top in range(0, len(used), height):
            share = by_columns[:, used[top : top + height]].tocsr()
            touched = np.flatnonzero(np.diff(share.indptr))
            combined[touched] += share[touched] @ np.asarray(self.matrix[used[top : top + height]], dtype=float)
        return combined


def times(vectors: Array, matrix: Matrix) -> Array:
    """Each row times the matrix. BLAS copies a matrix to multiply it by another, which few vectors do not repay."""
    if sp.issparse(matrix) or len(vectors) > FEW_VECTORS:
        return vectors @ matrix
    return np.array([vector @ matrix for vector in vectors])
