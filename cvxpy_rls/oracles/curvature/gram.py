"""Gram matrices of a first layer's rows, which are the same at every point. Only the rows' weights change."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix, median
from cvxpy_rls.runtime.waiting import checkpoint

Fetch: TypeAlias = Callable[[Array], Matrix]

# Rows are fetched in strips of about this many entries.
STRIP = 1 << 18

# A row is taken again when its weight is off by this share of itself, plus that share of a tenth of the mean weight.
# Newton's method then still gains a digit a step.
STALE = 0.2

# Once the weights that have come and gone are this many times those that are left, rounding calls for a fresh sum.
TURNOVER = 1e4


def gram(fetch: Fetch, size: int, weights: Array, offsets: Array | None = None) -> Array:
    """Σ_i weights_i a_i a_i', for weights that are not negative. Given `offsets`, each goes in front of its row."""
    first, used = int(offsets is not None), np.flatnonzero(weights != 0)
    total, height = np.zeros((first + size,) * 2), max(STRIP // size, size)
    strip = np.empty((min(height, len(used)), first + size))
    for top in range(0, len(used), height):
        checkpoint()
        chosen = used[top : top + height]
        rows, roots, scaled = fetch(chosen), np.sqrt(weights[chosen])[:, None], strip[: len(chosen)]
        np.multiply(rows.toarray() if sp.issparse(rows) else rows, roots, out=scaled[:, first:])
        if offsets is not None:
            scaled[:, :1] = offsets[chosen, None] * roots
        total += scaled.T @ scaled
    return total


class KeptGram:
    def __init__(self, rows: int, size: int) -> None:
        self._weights, self._matrix, self._turnover = np.zeros(rows), np.zeros((size, size)), 0.0

    def near(self, fetch: Fetch, weights: Array) -> tuple[float, Array]:
        """A factor and a matrix whose product is the Gram matrix of weights close to these."""
        shared = (weights > 0) & (self._weights > 0)
        factor = median(weights[shared] / self._weights[shared]) if shared.any() else 1.0
        wanted, size = weights / factor, len(self._matrix)
        change = wanted - self._weights
        change[np.abs(change) <= STALE * (wanted + 0.1 * wanted.mean())] = 0.0
        turnover = self._turnover + np.abs(change).sum()
        if np.count_nonzero(change) >= np.count_nonzero(wanted) or not turnover <= TURNOVER * wanted.sum():
            self._matrix, self._weights, self._turnover = gram(fetch, size, weights), weights.copy(), 0.0
            return 1.0, self._matrix
        if change.any():
            update = gram(fetch, size, np.maximum(change, 0.0)) - gram(fetch, size, np.maximum(-change, 0.0))
            self._matrix, self._weights, self._turnover = self._matrix + update, self._weights + change, turnover
        return factor, self._matrix
