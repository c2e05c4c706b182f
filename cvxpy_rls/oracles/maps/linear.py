"""Linear maps: the user's data matrices, and the light maps that join the stages of a tape."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, Matrix, random_numbers
from cvxpy_rls.oracles.maps.strips import Strips

# Work on a dense matrix goes through blocks of about this many entries, so that temporaries stay in cache.
BLOCK_ENTRIES = 1 << 17

# Up to this many vectors, separate matrix-vector products beat one matrix-matrix product on large data.
FEW_VECTORS = 2

# A CSC matrix this large is not copied until its rows have been asked for more often than thin problems do.
LARGE_BYTES = 16e6
MOST_SCANS = 12


class Triplets(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "Triplets":
        """A dense array, or a CSR or CSC one."""
        if not sp.issparse(matrix):
            rows, columns = np.nonzero(matrix)
            return cls(rows, columns, matrix[rows, columns])
        major = np.arange(len(matrix.indptr) - 1).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        minor = matrix.indices.astype(np.intp)
        return cls(major, minor, matrix.data) if matrix.format == "csr" else cls(minor, major, matrix.data)


class LinearMap(ABC):
    """A matrix M of shape (m, p), applied along the last axis of arrays that may have batch axes in front."""

    shape: tuple[int, int]

    @property
    @abstractmethod
    def entries(self) -> int:
        """How many numbers the matrix has, or would have if it were written out."""

    @property
    def work(self) -> float:
        """The cost of a product, in dense entries read."""
        return self.entries

    @property
    def bytes(self) -> float:
        """The memory that the map holds."""
        return 0

    @property
    def sign(self) -> int:
        """1 if no entry is negative, -1 if none is positive, and 0 if neither is known."""
        return 0

    def prepare(self) -> None:  # noqa: B027
        """Called before each solve, for a map whose data may have to move."""

    @abstractmethod
    def forward(self, v: Array) -> Array:
        """M v. The result is a new array."""

    @abstractmethod
    def adjoint(self, w: Array) -> Array:
        """M' w. The result is a new array."""

    @abstractmethod
    def squared_forward(self, v: Array) -> Array:
        """(M ∘ M) v for one vector, or an estimate: weighted squared norms of the rows."""

    @abstractmethod
    def squared_adjoint(self, w: Array) -> Array:
        """(M ∘ M)' w for one vector, or an estimate: weighted squared norms of the columns."""

    @cached_property
    def column_squares(self) -> Array:
        return self.squared_adjoint(np.ones(self.shape[0]))

    def combine_rows(self, weights: sp.csr_array) -> Matrix:
        """weights @ M, dense or sparse as suits M. It may be M itself, so it is only to be read."""
        return self.adjoint(weights.toarray())

    def triplets(self) -> Triplets:
        """Its entries that are not zero."""
        return Triplets.of(self.combine_rows(sp.eye_array(self.shape[0], format="csr")))

    def part(self, rows: Array | None, columns: Array | None) -> "LinearMap":
        """These rows and columns of M, where None stands for all."""
        return _Window(self, rows, columns)


class Diagonal(LinearMap):
    def __init__(self, scale: Array | float, size: int) -> None:
        self.scale = scale
        self.shape = (size, size)

    @property
    def entries(self) -> int:
        return self.shape[0]

    @property
    def sign(self) -> int:
        return _sign(np.asarray(self.scale))

    def forward(self, v: Array) -> Array:
        return v * self.scale

    def adjoint(self, w: Array) -> Array:
        return w * self.scale

    def squared_forward(self, v: Array) -> Array:
        return v * np.square(self.scale)

    def squared_adjoint(self, w: Array) -> Array:
        return w * np.square(self.scale)

    def triplets(self) -> Triplets:
        values = np.full(self.shape[0], self.scale)
        places = np.flatnonzero(values)
        return Triplets(places, places, values[places])

    def combine_rows(self, weights: sp.csr_array) -> Matrix:
        scale = self.scale[weights.indices] if isinstance(self.scale, np.ndarray) else self.scale
        return sp.csr_array((weights.data * scale, weights.indices, weights.indptr), shape=weights.shape)

    def part(self, rows: Array | None, columns: Array | None) -> LinearMap:
        if rows is not None and columns is not None and np.array_equal(rows, columns):
            return Diagonal(self.scale[rows] if isinstance(self.scale, np.ndarray) else self.scale, len(rows))
        return Sparse(sp.diags_array(np.full(self.shape[0], self.scale), format="csr")).part(rows, columns)


class Dense(LinearMap):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = matrix.shape

    @property
    def entries(self) -> int:
        return self.matrix.size

    @property
    def bytes(self) -> float:
        return self.matrix.nbytes

    @cached_property
    def sign(self) -> int:
        return _sign(self.matrix[:: 1 + len(self.matrix) // 8]) and _sign(self.matrix)

    def forward(self, v: Array) -> Array:
        return _times(v, self.matrix.T)

    def adjoint(self, w: Array) -> Array:
        return _times(w, self.matrix)

    def squared_forward(self, v: Array) -> Array:
        if self.matrix.size <= BLOCK_ENTRIES:
            return np.square(self.matrix) @ v
        return np.concatenate([np.square(self.matrix[rows]) @ v for rows in row_blocks(self.shape)])

    def squared_adjoint(self, w: Array) -> Array:
        if self.matrix.size <= BLOCK_ENTRIES:
            return w @ np.square(self.matrix)
        total = np.zeros(self.shape[1])
        for rows in row_blocks(self.shape):
            total += w[rows] @ np.square(self.matrix[rows])
        return total

    @cached_property
    def column_squares(self) -> Array:
        return np.einsum("ij,ij->j", self.matrix, self.matrix)

    def triplets(self) -> Triplets:
        return Triplets.of(self.matrix)

    def combine_rows(self, weights: sp.csr_array) -> Matrix:
        if _picks_rows(weights):
            if np.array_equal(weights.indices, np.arange(self.shape[0])) and (weights.data == 1).all():
                return self.matrix
            chosen = (
                self.matrix.take(weights.indices, axis=0)
                if self.matrix.flags.c_contiguous
                else self.matrix[weights.indices]
            )
            if (weights.data != 1).any():
                chosen *= weights.data[:, None]
            return chosen
        if weights.shape[0] * self.shape[0] <= 8 * weights.nnz:
            return self.adjoint(weights.toarray())
        # SciPy would copy the whole matrix unless it is in row-major order.
        used, places = np.unique(weights.indices, return_inverse=True)
        packed = sp.csr_array((weights.data, places, weights.indptr), shape=(weights.shape[0], len(used)))
        return packed @ self.matrix[used]

    def part(self, rows: Array | None, columns: Array | None) -> LinearMap:
        matrix = self.matrix if rows is None else self.matrix[rows]
        if columns is not None:
            matrix = matrix.take(columns, axis=1) if matrix.flags.c_contiguous else matrix[:, columns]
        return Dense(matrix)


class Sparse(LinearMap):
    """A CSR or CSC array."""

    _picks = 0  # times that many of its rows have been asked for

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.shape = matrix.shape

    @cached_property
    def _strips(self) -> Strips:
        return Strips(self.matrix if self.matrix.format == "csr" else self.matrix.T)

    @property
    def threaded(self) -> bool:
        return self._strips.count > 1

    @cached_property
    def _by_rows(self) -> sp.csr_array:
        return self.matrix.tocsr()

    def _to_pick_from(self, count: int) -> Matrix:
        """A CSC matrix is scanned for its rows, or else copied once. A few rows of a wide one are never worth that."""
        if count < self.shape[1]:
            return self.matrix
        self._picks += 1
        return self.matrix if self.bytes >= LARGE_BYTES and self._picks <= MOST_SCANS else self._by_rows

    @property
    def entries(self) -> int:
        return self.matrix.nnz

    @property
    def work(self) -> float:
        return costs.SPARSE_ENTRY * self.entries

    @property
    def bytes(self) -> float:
        return self.matrix.data.nbytes + self.matrix.indices.nbytes

    @cached_property
    def sign(self) -> int:
        return _sign(self.matrix.data)

    def forward(self, v: Array) -> Array:
        return self._strips.times(v, transposed=self.matrix.format != "csr")

    def adjoint(self, w: Array) -> Array:
        return self._strips.times(w, transposed=self.matrix.format == "csr")

    def squared_forward(self, v: Array) -> Array:
        return self._strips.squared_times(v, transposed=self.matrix.format != "csr")

    def squared_adjoint(self, w: Array) -> Array:
        return self._strips.squared_times(w, transposed=self.matrix.format == "csr")

    def triplets(self) -> Triplets:
        return Triplets.of(self.matrix)

    def combine_rows(self, weights: sp.csr_array) -> Matrix:
        if _picks_rows(weights):
            chosen = self._to_pick_from(weights.nnz)[weights.indices].tocsr()
            chosen.data *= np.repeat(weights.data, np.diff(chosen.indptr))
            return chosen
        # With wider indices than the matrix has, SciPy would convert all of the matrix's.
        rows = self._by_rows
        index = rows.indices.dtype
        return (
            sp.csr_array((weights.data, weights.indices.astype(index), weights.indptr.astype(index)), weights.shape)
            @ rows
        )

    def part(self, rows: Array | None, columns: Array | None) -> LinearMap:
        matrix = self.matrix if rows is None else self.matrix[rows]
        return Sparse(matrix if columns is None else matrix[:, columns])


class Implicit(LinearMap):
    """A map known only by its products. Its norms are estimated from products with random signs."""

    PROBES = 8  # the estimates only set scales, where an error of a third does no harm

    def squared_forward(self, v: Array) -> Array:
        return np.mean(np.square(self.forward(self._signs(len(v)) * np.sqrt(v))), axis=0)

    def squared_adjoint(self, w: Array) -> Array:
        return np.mean(np.square(self.adjoint(self._signs(len(w)) * np.sqrt(w))), axis=0)

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    def _signs(self, size: int) -> Array:
        return random_numbers().choice([-1.0, 1.0], (self.PROBES, size))


class _Window(Implicit):
    """Some rows and columns of a map that cannot be cut."""

    def __init__(self, whole: LinearMap, rows: Array | None, columns: Array | None) -> None:
        self._whole = whole
        self._rows, self._columns = (
            np.arange(size) if some is None else some for some, size in zip((rows, columns), whole.shape, strict=True)
        )
        self.shape = (len(self._rows), len(self._columns))

    @property
    def work(self) -> float:
        return self._whole.work

    def forward(self, v: Array) -> Array:
        return self._whole.forward(_spread(v, self._columns, self._whole.shape[1]))[..., self._rows]

    def adjoint(self, w: Array) -> Array:
        return self._whole.adjoint(_spread(w, self._rows, self._whole.shape[0]))[..., self._columns]


def _spread(values: Array, places: Array, size: int) -> Array:
    result = np.zeros((*values.shape[:-1], size))
    result[..., places] = values
    return result


class Convolution(Implicit):
    """The first `rows` entries of the full convolution with a long kernel, by FFT."""

    def __init__(self, kernel: Array, rows: int, columns: int) -> None:
        self.shape = (rows, columns)
        self._length = 1 << (len(kernel) + columns - 2).bit_length()
        self._spectrum = np.fft.rfft(kernel, self._length)

    @property
    def work(self) -> float:
        return 4 * self._length * np.log2(self._length)

    def forward(self, v: Array) -> Array:
        return np.fft.irfft(np.fft.rfft(v, self._length) * self._spectrum, self._length)[..., : self.shape[0]]

    def adjoint(self, w: Array) -> Array:
        return np.fft.irfft(np.fft.rfft(w, self._length) * self._spectrum.conj(), self._length)[..., : self.shape[1]]


class RunningSum(LinearMap):
    """The lower triangle of ones."""

    def __init__(self, length: int) -> None:
        self.shape = (length, length)

    @property
    def entries(self) -> int:
        return self.shape[0] * (self.shape[0] + 1) // 2

    @property
    def work(self) -> float:
        return costs.SPARSE_ENTRY * self.shape[0]

    @property
    def sign(self) -> int:
        return 1

    def forward(self, v: Array) -> Array:
        return np.cumsum(v, axis=-1)

    def adjoint(self, w: Array) -> Array:
        return np.ascontiguousarray(np.cumsum(w[..., ::-1], axis=-1)[..., ::-1])

    squared_forward, squared_adjoint = forward, adjoint


def _sign(entries: Array) -> int:
    return 1 if entries.min(initial=0.0) >= 0 else -1 if entries.max() <= 0 else 0


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    height = max(1, BLOCK_ENTRIES // max(1, shape[1]))
    return [slice(top, top + height) for top in range(0, shape[0], height)]


def _picks_rows(weights: sp.csr_array) -> bool:
    return bool(weights.nnz == weights.shape[0] and np.all(np.diff(weights.indptr) == 1))


def _times(v: Array, matrix: Array) -> Array:
    if v.ndim == 1:
        return v @ matrix
    flat = v.reshape(-1, v.shape[-1])
    if len(flat) <= FEW_VECTORS and matrix.size > BLOCK_ENTRIES:
        product = np.stack([vector @ matrix for vector in flat])
    else:
        product = flat @ matrix
    return product.reshape(*v.shape[:-1], -1)
