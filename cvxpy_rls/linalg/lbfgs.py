"""L-BFGS in matrix form: the two loops become four thin products, whatever the number of pairs."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.dense import Solve

MOST_PAIRS = 20

# Fewer pairs are kept where that many would take more memory than this.
MOST_BYTES = 200e6

# From this many variables the pairs no longer fit in cache, and are kept in single precision.
SINGLE_FROM = 5000


class Pairs:
    """The latest steps s and the changes y that they made in the gradient."""

    def __init__(self, size: int) -> None:
        self._type = np.dtype(np.float32 if size >= SINGLE_FROM else float)
        capacity = int(np.clip(MOST_BYTES / (2 * self._type.itemsize * size), 3, MOST_PAIRS))
        self._steps, self._changes = np.empty((2, capacity, size), dtype=self._type)
        self._products = np.zeros((capacity, capacity))  # s_i · y_j, kept where i is no later than j
        self._order: list[int] = []
        self._is_free: Array | None = None

    def on(self, is_free: Array | None) -> "Pairs":
        """The pairs as other variables see them. None stands for all the variables."""
        if is_free is self._is_free:
            return self
        whole = len(self._is_free) if self._is_free is not None else self._steps.shape[1]
        before, after = (
            np.arange(whole) if mask is None else np.flatnonzero(mask) for mask in (self._is_free, is_free)
        )
        _, old, new = np.intersect1d(before, after, assume_unique=True, return_indices=True)
        other, pair = Pairs(len(after)), np.zeros((2, len(after)))
        other._is_free = is_free
        for slot in self._order:
            pair[:, new] = self._steps[slot, old], self._changes[slot, old]
            other.add(*pair)
        return other

    def clear(self) -> None:
        self._order = []

    def add(self, step: Array, change: Array) -> None:
        if not 0 < (product := step @ change) < np.inf:
            return
        slot = self._order.pop(0) if len(self._order) == len(self._steps) else len(self._order)
        self._order.append(slot)
        # A pair counts only up to a factor, and this one keeps it in the range of single precision.
        self._steps[slot], self._changes[slot] = step * product**-0.5, change * product**-0.5
        self._products[: len(self._order), slot] = self._steps[: len(self._order)] @ self._changes[slot]

    def solve(self, vectors: Array, base: Solve, rescale: bool) -> Array:
        """The inverse of the updated base applied to each row. `rescale` first fits the base to the latest pair."""
        if not self._order:
            return base(vectors)
        order, count = np.array(self._order), len(self._order)
        steps, changes = self._steps[:count], self._changes[:count]
        triangle, back = np.triu(self._products[order][:, order]), np.argsort(order)
        # NumPy's general inverse: SciPy's triangular solver would wake a second pool of BLAS threads.
        inverse = np.linalg.inv(triangle)
        first = inverse @ _products(steps, vectors)[order]
        result = base(vectors - _combinations(changes, first[back]))
        if rescale:
            latest = changes[order[-1]].astype(float)
            result *= triangle[-1, -1] / (latest @ base(latest[None])[0])
        right = triangle.diagonal()[:, None] * first - _products(changes, result)[order]
        result += _combinations(steps, (inverse.T @ right)[back])
        return result


def _products(pairs: Array, vectors: Array) -> Array:
    """A vector at a time, here and below: for so few, BLAS's matrix product spends longer on packing the pairs."""
    return (pairs @ vectors.astype(pairs.dtype, copy=False)[..., None])[..., 0].T


def _combinations(pairs: Array, weights: Array) -> Array:
    return (np.ascontiguousarray(weights.T[:, None], pairs.dtype) @ pairs)[:, 0]
