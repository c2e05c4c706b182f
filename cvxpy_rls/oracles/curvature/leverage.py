"""The leverage of a first layer's rows, as if its columns were orthogonal: Σ_j J_ij² / |J_j|² for row i.

A sample that follows it misses neither a column with a handful of entries nor a heavy tail.
"""

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, inverse, random_numbers
from cvxpy_rls.oracles.curvature.gram import Fetch
from cvxpy_rls.oracles.curvature.norms import column_squares, row_squares
from cvxpy_rls.oracles.tape import Layer, Tape

# Rows are alike if so many for each column give every column's squared norm to within this factor.
TRIAL_ROWS = 40
ALIKE = 1.5

# Every row gets this share of the mean on top, since one that is all zeros still adds its constant to a sum.
LEAST_SHARE = 0.3


def are_alike(tape: Tape, layer: Layer, fetch: Fetch) -> bool:
    """Whether a uniform sample will do. It reads only a few rows."""
    whole = _column_squares(tape, layer)
    count = min(TRIAL_ROWS * tape.variables, layer.size // 8 + 1)
    trial = fetch(np.sort(random_numbers().integers(layer.size, size=count)))
    squares = trial.power(2).sum(axis=0) if sp.issparse(trial) else np.einsum("ij,ij->j", trial, trial)
    squares *= layer.size / count
    return bool(np.all((squares <= ALIKE * whole) & (whole <= ALIKE * squares)))


def leverage(tape: Tape, layer: Layer) -> Array:
    tape.sweeps += 1
    shares = row_squares(tape, layer, inverse(_column_squares(tape, layer)))
    shares += LEAST_SHARE * shares.mean()
    return shares


def _column_squares(tape: Tape, layer: Layer) -> Array:
    return column_squares(tape, layer.linear, np.ones(layer.size), exact=False)
