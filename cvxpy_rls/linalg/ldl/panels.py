"""Dense LDL' without pivoting, on a stack of panels at once.

A panel [F11 F12] holds the rows of some pivots, of which the upper triangle is read. It is factored left-looking, a
block of rows at a time. With M the inverse of the triangular factor of the block's own square, so that M F11 M' = D,

    U = D⁻¹ M F12,    and the rows below lose U' D U.

All the heavy work is then in NumPy's matrix products, which release the interpreter's lock and use one BLAS's threads.

A block holds pivots of one expected sign. On matrices of late interior-point steps, products with M are then as exact
as substitution, and with both signs in a block they lose up to six digits. As in QDLDL, a pivot whose sign rounding has
turned is kept: the factor is still that of a matrix within rounding of the given one.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxpy_rls.arrays import Array
from cvxpy_rls.runtime.waiting import checkpoint

# Pivots in a block. SciPy's BLAS starts no threads on a square this small, where they would fight NumPy's.
BLOCK = 48

# Calling LAPACK for one square takes as long as this many steps of an elimination of all the squares together.
STEPS_PER_CALL = 4


class ZeroPivot(np.linalg.LinAlgError):
    """Rounding has cancelled a pivot. The matrix needs more regularisation."""


class Block(NamedTuple):
    """Some rows of each panel of a stack."""

    rows: slice
    inverse: Array  # M
    upper: Array  # U, a view of the panels


def factor_panels(panels: Array, leading: int) -> tuple[list[Block], Array]:
    """The blocks and D, for panels of shape (count, pivots, pivots + others), in which it leaves U.

    The signs are expected to change after the `leading` pivots, and nowhere else.
    """
    count, height, _ = panels.shape
    pivots = np.empty((count, height))
    blocks = []
    for top, end in pairwise([*range(0, leading, BLOCK), *range(leading, height, BLOCK), height]):
        checkpoint()
        rows = panels[:, top:end, top:]
        if top:
            above = panels[:, :top, top:]
            rows = rows - (above[:, :, : end - top] * pivots[:, :top, None]).transpose(0, 2, 1) @ above
        inverse, pivots[:, top:end] = _invert_factors(rows[:, :, : end - top])
        upper = panels[:, top:end, end:]
        np.matmul(inverse / pivots[:, top:end, None], rows[:, :, end - top :], out=upper)
        blocks.append(Block(slice(top, end), inverse, upper))
    return blocks, pivots


def _invert_factors(squares: Array) -> tuple[Array, Array]:
    """M and D of each square."""
    count, side, _ = squares.shape
    if count * STEPS_PER_CALL > side:
        with np.errstate(all="ignore"):
            inverses, pivots = _by_columns(squares)
    else:
        inverses = np.zeros((count, side, side))
        pivots = np.array([_by_runs(square, inverse) for square, inverse in zip(squares, inverses, strict=True)])
    if not (pivots.all() and np.isfinite(inverses).all()):
        raise ZeroPivot("A pivot of a dense factor is zero.")
    return inverses, pivots


def _by_columns(squares: Array) -> tuple[Array, Array]:
    """Gaussian elimination takes [F11 I] to [D L' M]. The stack is the last axis, which NumPy's loops run along."""
    count, side, _ = squares.shape
    work = np.zeros((side, 2 * side, count))
    work[:, :side] = squares.transpose(1, 2, 0)
    entries = work.reshape(-1, count)
    entries[side :: 2 * side + 1] = 1.0
    pivots = entries[:: 2 * side + 1]
    for row in range(1, side):
        window = work[:, row : side + row]
        window[row] -= np.einsum("ik,ijk->jk", work[:row, row] / pivots[:row], window[:row])
    return np.ascontiguousarray(work[:, side:].transpose(2, 0, 1)), pivots.T


def _by_runs(square: Array, inverse: Array) -> Array:
    """Each run of pivots of one sign is a Cholesky factor. It writes M, and returns D, whose entries are ±1."""
    side = len(square)
    pivots = np.empty(side)
    rest = square  # the Schur complement of the runs so far
    top = 0
    while True:
        sign = 1.0 if rest[0, 0] > 0 else -1.0
        run = _definite_run(rest, sign)
        length = len(run)
        end = top + length
        pivots[top:end] = sign
        inverse[top:end, top:end] = run
        if top:
            inverse[top:end, :top] = run @ inverse[top:end, :top]
        if end == side:
            return pivots
        coupling = run @ rest[:length, length:]
        lower = sign * coupling.T
        inverse[end:, :end] -= lower @ inverse[top:end, :end]
        rest = rest[length:, length:] - lower @ coupling
        top = end


def _definite_run(square: Array, sign: float) -> Array:
    """The inverse of the Cholesky factor of the longest leading part that is definite with this sign."""
    length = len(square)
    while length:
        factor, failed_at = lapack.dpotrf((sign * square[:length, :length]).T, lower=True, overwrite_a=True)
        if not failed_at:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        length = failed_at - 1
    raise ZeroPivot("A pivot of a dense factor is zero.")
