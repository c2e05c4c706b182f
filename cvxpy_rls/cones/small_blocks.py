"""Many small positive definite matrices side by side, each given by a root R, (width, columns, groups), as R R'.

Near a solution their eigenvalues span twenty orders. Gram-Schmidt on the rows of R keeps the small ones, which forming
R R' would round away.
"""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array


class Elimination(NamedTuple):
    """T R R' T' = diag(pivots), for a unit lower triangle T."""

    triangle: Array  # (width, width, groups)
    pivots: Array  # (width, groups)

    @classmethod
    def of(cls, root: Array) -> "Elimination":
        width, _, groups = root.shape
        rows = root.copy()
        triangle = np.eye(width)[:, :, None].repeat(groups, axis=2)
        pivots = np.empty((width, groups))
        for i in range(width):
            products = np.einsum("ikg,kg->ig", rows[i:], rows[i])
            pivots[i] = products[0]
            if i + 1 < width:
                multiples = (products[1:] / products[0])[:, None]
                rows[i + 1 :] -= multiples * rows[i]
                triangle[i + 1 :] -= multiples * triangle[i]
        return cls(triangle, pivots)

    def solve(self, v: Array) -> Array:
        return transposed_times(self.triangle, times(self.triangle, v) / self.pivots)

    def inverse_form(self, v: Array) -> Array:
        """v' (R R')⁻¹ v."""
        return (np.square(times(self.triangle, v)) / self.pivots).sum(axis=0)


def times(matrices: Array, v: Array) -> Array:
    return np.einsum("ikg,kg->ig", matrices, v)


def transposed_times(matrices: Array, v: Array) -> Array:
    return np.einsum("ikg,ig->kg", matrices, v)
