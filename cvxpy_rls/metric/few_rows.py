"""The metric's base for wide sparse data with few rows at a kink: Woodbury's formula, on rows that stay sparse."""

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.metric.factors import DENSE_ROWS_ABOVE, WOODBURY_DAMPING, Solve, scaled_woodbury_solver, without_core
from cvxpy_rls.protocol import Factor

# The rows' products are nearly all nonzero, so SciPy is asked for this many rows of them at a time.
STRIP = 200


def few_rows_solver(diagonal: Array, factors: list[Factor]) -> Solve:
    rows, signs = _stacked([without_core(factor) for factor in factors])
    root = 1 / np.sqrt(diagonal + WOODBURY_DAMPING * np.bincount(rows.indices, np.square(rows.data), len(diagonal)))
    rows.data *= root[rows.indices]
    return scaled_woodbury_solver(root, rows, _lower_gram(rows), signs)


def _stacked(factors: list[Factor]) -> tuple[sp.csr_array, Array]:
    """The rows, each times the root of its weight's size, and the weights' signs, positive first."""
    kept = [(factor, np.flatnonzero(sign * factor.weights > 0)) for sign in (1, -1) for factor in factors]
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
