"""The metric's base for wide sparse data with few rows at a kink: Woodbury's formula, on rows that stay sparse."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.linalg.dense import DENSE_ROWS_ABOVE, WOODBURY_DAMPING, Solve, scaled_woodbury_solver, without_core
from cvxpy_rls.protocol import Factor

# The rows' products are nearly all nonzero, so SciPy is asked for this many rows of them at a time.
STRIP = 200

# Conjugate gradients end when the step would leave this share of the gradient, or after so many products.
FORCING = 0.03
MOST_PRODUCTS = 60


class FewRowsBase:
    """The rows' own system is iterated on, until that proves too slow, as where the variables have no curvature."""

    def __init__(self) -> None:
        self.iterates = True

    def solver(self, diagonal: Array, factors: list[Factor]) -> Solve:
        rows, signs = _stacked([without_core(factor) for factor in factors], (1,) if self.iterates else (1, -1))
        root = 1 / np.sqrt(diagonal + WOODBURY_DAMPING * np.bincount(rows.indices, np.square(rows.data), len(diagonal)))
        rows.data *= root[rows.indices]
        if not self.iterates:
            return scaled_woodbury_solver(root, rows, _lower_gram(rows), signs)
        solve = partial(self._iterated, rows, 1 + rows.power(2).sum(axis=1))
        return lambda vectors: np.array([solve(vector) for vector in vectors * root]) * root

    def _iterated(self, rows: sp.csr_array, own: Array, vector: Array) -> Array:
        """Rows of negative weight are left out. Neither that nor an early end keeps the result from being downhill."""
        result, residual, columns = vector.copy(), rows @ vector, rows.T
        direction = residual / own
        product, size = residual @ direction, norm(vector)
        for _ in range(MOST_PRODUCTS):
            if not np.sqrt(np.square(residual) @ own) > FORCING * size:
                break
            pulled = columns @ direction
            pushed = rows @ pulled + direction
            length = product / (direction @ pushed)
            result -= length * pulled
            residual -= length * pushed
            before, product = product, np.square(residual) @ (1 / own)
            direction = residual / own + product / before * direction
        self.iterates &= bool(np.sqrt(np.square(residual) @ own) <= size)
        return result


def _stacked(factors: list[Factor], signs: tuple[int, ...]) -> tuple[sp.csr_array, Array]:
    """The rows whose weights have these signs, each times the root of its weight's size, and their signs."""
    kept = [(factor, np.flatnonzero(sign * factor.weights > 0)) for sign in signs for factor in factors]
    rows = sp.vstack([sp.csr_array(factor.rows[chosen]) for factor, chosen in kept], format="csr")
    weights = np.concatenate([factor.weights[chosen] for factor, chosen in kept])
    rows.data *= np.repeat(np.sqrt(np.abs(weights)), np.diff(rows.indptr))
    return rows, np.sign(weights)


def _lower_gram(rows: sp.csr_array) -> Array:
    """The lower triangle of rows rows'. The fullest columns, such as common words, go through BLAS."""
    count = rows.shape[0]
    entries = np.bincount(rows.indices, minlength=rows.shape[1])
    full = entries > DENSE_ROWS_ABOVE * count
    heavy, light = rows[:, full].toarray(), rows[:, ~full & (entries > 0)]
    gram = heavy @ heavy.T
    for top in range(0, count, STRIP):
        gram[top:, top : top + STRIP] += (light[top:] @ light[top : top + STRIP].T).toarray()
    return gram
