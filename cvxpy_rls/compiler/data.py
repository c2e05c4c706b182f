"""The user's numbers: checked, stored as suits them, and recognised when they come a second time."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.oracles.maps.linear import Dense, LinearMap, Sparse, row_blocks

# A dense array with a smaller share of nonzeros is faster to multiply when it is stored sparse.
SPARSE_BELOW = 0.12

# Enough entries to judge a matrix's density and to tell most matrices apart.
SAMPLE_ENTRIES = 4096

# Sums of the squares of numbers up to this size do not overflow.
LARGEST = 1e150


class NotFiniteError(ValueError):
    """A NaN or an infinity; whoever catches it knows which constraint holds it."""


def require_finite(*arrays: Array) -> None:
    for array in arrays:
        if array.size and not -LARGEST < float(array.min()) <= float(array.max()) < LARGEST:
            if np.isfinite(array).all():
                raise NotFiniteError("numbers whose squares overflow")
            raise NotFiniteError("NaN" if np.isnan(array).any() else "an infinity that is not a bound")


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


class Matrices:
    """The data matrices of one compilation. `known` carries their stored forms over from the one before."""

    def __init__(self, known: "Matrices | None" = None) -> None:
        self._known = {} if known is None else known._constants
        self._constants: dict[Any, tuple[Any, LinearMap, float]] = {}
        self._seen: dict[tuple[Any, ...], list[tuple[Matrix, LinearMap]]] = {}

    def find(self, matrix: Matrix, owner: Any, transposed: bool) -> tuple[LinearMap, float]:
        """A map and a sign whose product is the matrix. `owner` is an object whose value never changes, or None."""
        key = (id(owner), transposed)
        if owner is None:
            return self._match(matrix)
        if key not in self._constants:
            self._constants[key] = self._known.get(key) or (owner, *self._match(matrix))
        return self._constants[key][1:]

    def close(self) -> None:
        """Let go of everything that the next compilation cannot use."""
        self._known, self._seen = {}, {}

    def _match(self, matrix: Matrix) -> tuple[LinearMap, float]:
        matrix = _canonical(matrix)
        sample = _sample(matrix)
        alike = self._seen.setdefault((matrix.shape, sp.issparse(matrix), np.abs(sample).tobytes()), [])
        for other, known in alike:
            sign = 1.0 if np.array_equal(sample, _sample(other)) else -1.0
            if _equal(matrix, other, sign):
                return known, sign
        new = _stored(matrix, sample)
        alike.append((matrix, new))
        return new, 1.0


def stored(matrix: Matrix) -> LinearMap:
    """Checked, and in the form that suits it."""
    matrix = _canonical(matrix)
    return _stored(matrix, _sample(matrix))


def _canonical(matrix: Matrix) -> Matrix:
    if not sp.issparse(matrix):
        matrix = np.asarray(matrix, dtype=float)
        return matrix if matrix.flags.forc else np.ascontiguousarray(matrix)
    matrix = (sp.csc_array if matrix.format == "csc" else sp.csr_array)(matrix, dtype=float)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _sample(matrix: Matrix) -> Array:
    if sp.issparse(matrix):
        return matrix.data[:: max(1, matrix.nnz // SAMPLE_ENTRIES)]
    # Multiples of the golden ratio spread over the rows and the columns alike, whatever the shape.
    places = (np.arange(SAMPLE_ENTRIES) * 0.6180339887498949 % 1 * matrix.size).astype(np.intp)
    return matrix[np.divmod(places, matrix.shape[1])]


def _equal(first: Matrix, second: Matrix, sign: float) -> bool:
    if sp.issparse(first):
        return (
            first.format == second.format
            and np.array_equal(first.indptr, second.indptr)
            and np.array_equal(first.indices, second.indices)
            and np.array_equal(first.data, second.data if sign > 0 else -second.data)
        )
    if first.flags.f_contiguous:
        first, second = first.T, second.T
    blocks = row_blocks(first.shape)
    return all(np.array_equal(first[rows], second[rows] if sign > 0 else -second[rows]) for rows in blocks)


def _stored(matrix: Matrix, sample: Array) -> LinearMap:
    if not sp.issparse(matrix) and np.count_nonzero(sample) < SPARSE_BELOW * len(sample):
        matrix = _compressed(matrix.T).T if matrix.flags.f_contiguous else _compressed(matrix)
    result = Sparse(matrix) if sp.issparse(matrix) else Dense(matrix)
    # The scaling needs the columns' norms anyway, and they are finite only if every entry is.
    if not np.isfinite(result.column_squares).all():
        require_finite(matrix.data if sp.issparse(matrix) else matrix)
        raise NotFiniteError("numbers whose squares overflow")
    return result


def _compressed(matrix: Array) -> sp.csr_array:
    """Several times faster than SciPy's conversion, and with no temporary of the matrix's size."""
    height, width = matrix.shape
    index = np.int32 if matrix.size < 2**31 else np.int64
    data, indices, starts, count = [], [], [], 0
    for rows in row_blocks(matrix.shape):
        flat = matrix[rows].reshape(-1)
        places = np.flatnonzero(flat != 0)
        data.append(flat[places])
        indices.append(np.remainder(places.astype(index), width))
        starts.append(count + np.searchsorted(places, np.arange(0, len(flat), width)))
        count += len(places)
    indptr = np.concatenate([*starts, [count]]).astype(index)
    return sp.csr_array((np.concatenate(data), np.concatenate(indices), indptr), shape=(height, width))
