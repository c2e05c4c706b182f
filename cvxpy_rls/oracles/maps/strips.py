"""Products with a sparse matrix, a strip of rows on each core. SciPy's kernels run on one, but let go of the GIL."""

import copy
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.runtime.container import core_limit

# Handing work to a thread takes about as long as multiplying a fifth of this many entries.
LEAST_STRIP = 300_000

# Up to this many entries their squares are kept, since making a sparse array takes longer than a product with it.
KEPT_SQUARES = 100_000

# More threads than this only wait for memory.
MOST_THREADS = 8

# Up to this many vectors, separate products beat one product with all of them.
FEW_VECTORS = 2


def thread_count() -> int:
    """The cores that the process may use, or fewer where the usual variables limit BLAS to fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    settings = [os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OMP", "OPENBLAS", "MKL")]
    asked = (max(int(setting), 1) for setting in settings if setting.isdecimal())
    return math.ceil(min(cores, core_limit(), MOST_THREADS, *asked))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(MOST_THREADS - 1, thread_name_prefix="cvxpy_rls")


class Strips:
    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self.count = min(thread_count(), matrix.nnz // LEAST_STRIP) if matrix.nnz >= 2 * LEAST_STRIP else 1
        self._rows = _cut(matrix, self.count)
        self._strips = [(matrix, matrix.T)] if self.count == 1 else [_views(matrix, rows) for rows in self._rows]

    @cached_property
    def _squares(self) -> list[Matrix]:
        squares = [copy.copy(matrix) for matrix in self._strips[0]]  # a constructor would check the indices again
        squares[0].data = squares[1].data = np.square(self._matrix.data)
        return squares

    def squared_times(self, v: Array, transposed: bool) -> Array:
        """`times` for one vector and the entries' squares, which are made a strip at a time."""
        if self._matrix.nnz <= KEPT_SQUARES:
            return self._squares[transposed] @ v
        total = np.zeros(self._matrix.shape[transposed])
        for rows in _cut(self._matrix, max(self._matrix.nnz // max(LEAST_STRIP, len(total)), 1)):
            strip = _views(self._matrix, rows)[transposed]
            strip.data = np.square(strip.data)
            total[slice(None) if transposed else rows] += strip @ (v[rows] if transposed else v)
        return total

    def times(self, v: Array, transposed: bool) -> Array:
        """The matrix, or its transpose, applied along the last axis."""
        if self.count == 1:
            return _times(self._strips[0][transposed], v)
        if not transposed:
            return np.concatenate(self._each(lambda i: _times(self._strips[i][0], v)), axis=-1)
        total, *others = self._each(lambda i: _times(self._strips[i][1], v[..., self._rows[i]]))
        for other in others:
            total += other
        return total

    def _each(self, work: Callable[[int], Array]) -> list[Array]:
        try:
            later = [_pool(os.getpid()).submit(work, i) for i in range(1, self.count)]
        except RuntimeError:  # the main thread has ended, or the process may have no more threads
            return [work(i) for i in range(self.count)]
        return [work(0), *(future.result() for future in later)]


def _cut(matrix: sp.csr_array, count: int) -> list[slice]:
    """Runs of rows with about equal numbers of entries."""
    if count == 1:
        return [slice(0, matrix.shape[0])]
    tops = np.searchsorted(matrix.indptr, np.arange(count, dtype=np.int64) * (matrix.nnz // count)).tolist()
    return [slice(top, end) for top, end in pairwise([*tops, matrix.shape[0]])]


def _views(matrix: sp.csr_array, rows: slice) -> tuple[Matrix, Matrix]:
    """The rows and their transpose. SciPy's constructors would copy so small a part of an array."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries, shape = slice(starts[0], starts[-1]), (rows.stop - rows.start, matrix.shape[1])
    views = sp.csr_array(shape), sp.csc_array(shape[::-1])
    for view in views:
        view.data, view.indices, view.indptr = matrix.data[entries], matrix.indices[entries], starts - starts[0]
    return views


def _times(matrix: Matrix, v: Array) -> Array:
    if v.ndim == 1:
        return matrix @ v
    flat = v.reshape(-1, v.shape[-1])
    if len(flat) <= FEW_VECTORS:
        product = np.stack([matrix @ vector for vector in flat])
    else:
        product = np.ascontiguousarray((matrix @ flat.T).T)
    return product.reshape(*v.shape[:-1], -1)
