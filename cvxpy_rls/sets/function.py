"""Affine functions in a conic form: a row for each entry, whose column 0 holds the constants.

They are compressed rows with only the operations that atoms need. SciPy's arrays check their indices at every
operation, which in a small model takes longer than all the steps of its solve.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix, flat_index

# With more terms than this, SciPy's compiled sums and products are the faster.
FEW_TERMS = 3000


class Function:
    """No place is repeated within a row. Its arrays may be shared, so they are never changed."""

    __array_ufunc__ = None  # so that NumPy's numbers leave a product with it to `__rmul__`

    def __init__(self, data: Array, indices: Array, indptr: Array, columns: int) -> None:
        self.data, self.indices, self.indptr = data, indices, indptr
        self.shape = (len(indptr) - 1, columns)

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Function":
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])

    @classmethod
    def from_terms(cls, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> "Function":
        """Terms at one place are added up, and sums of zero are left out. The rows come out sorted."""
        if len(values) > FEW_TERMS:
            matrix = sp.csr_array((values, (rows, columns)), shape=shape)
            matrix.eliminate_zeros()
            return cls.of(matrix)
        places = flat_index(rows, columns, shape[1])
        order = places.argsort(kind="stable")
        places = places[order]
        is_first = np.ones(len(places), dtype=bool)
        is_first[1:] = places[1:] != places[:-1]
        firsts = is_first.nonzero()[0]
        sums = np.add.reduceat(values[order], firsts) if len(firsts) < len(places) else values[order]
        kept = sums.nonzero()[0]
        places = places[firsts[kept]]
        starts = places.searchsorted(np.arange(shape[0] + 1, dtype=np.int64) * shape[1])
        return cls(sums[kept], places % shape[1], starts, shape[1])

    def to_sparse(self) -> sp.csr_array:
        return sp.csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    @property
    def nnz(self) -> int:
        return len(self.data)

    @property
    def lengths(self) -> Array:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def rows(self) -> Array:
        """Of its terms."""
        return np.arange(self.shape[0]).repeat(self.lengths)

    def with_data(self, data: Array) -> "Function":
        return Function(data, self.indices, self.indptr, self.shape[1])

    def __neg__(self) -> "Function":
        return self.with_data(-self.data)

    def __mul__(self, factor: float) -> "Function":
        return self.with_data(self.data * float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Function":
        return self.with_data(self.data / float(divisor))

    def __add__(self, other: "Function") -> "Function":
        return total([self, other])

    def __sub__(self, other: "Function") -> "Function":
        return total([self, -other])

    def __getitem__(self, entries: slice | Array) -> "Function":
        """A run of entries, or those at some positions."""
        if isinstance(entries, slice):
            top, end, _ = entries.indices(self.shape[0])
            starts = self.indptr[top : max(end, top) + 1]
            run = slice(starts[0], starts[-1])
            return Function(self.data[run], self.indices[run], starts - starts[0], self.shape[1])
        terms, starts = self._gathered(entries)
        return Function(self.data[terms], self.indices[terms], starts, self.shape[1])

    def _gathered(self, entries: Array) -> tuple[Array, Array]:
        """The places of these entries' terms, one entry after another, and where each entry's begin among them."""
        lengths = self.lengths[entries]
        starts = np.zeros(len(lengths) + 1, dtype=np.intp)
        lengths.cumsum(out=starts[1:])
        return np.arange(starts[-1]) + (self.indptr[entries] - starts[:-1]).repeat(lengths), starts

    def combined(self, targets: Array, entries: Array, weights: Array, size: int) -> "Function":
        """A matrix with `size` rows, given by its triplets, times this function."""
        lengths = self.lengths[entries]
        if lengths.sum() > FEW_TERMS:
            return self.premultiplied(sp.csr_array((weights, (targets, entries)), shape=(size, self.shape[0])))
        terms = self._gathered(entries)[0]
        values = self.data[terms] * weights.repeat(lengths)
        return Function.from_terms(targets.repeat(lengths), self.indices[terms], values, (size, self.shape[1]))

    def premultiplied(self, matrix: Matrix) -> "Function":
        return Function.of(sp.csr_array(matrix) @ self.to_sparse())


def total(functions: Sequence[Function]) -> Function:
    """The sum of functions of one size."""
    if sum(function.nnz for function in functions) > FEW_TERMS:
        result: Any = sum((function.to_sparse() for function in functions[1:]), functions[0].to_sparse())
        return Function.of(result)
    rows = np.concatenate([function.rows for function in functions])
    columns = np.concatenate([function.indices for function in functions])
    values = np.concatenate([function.data for function in functions])
    return Function.from_terms(rows, columns, values, functions[0].shape)


def stack(functions: Sequence[Function]) -> Function:
    """Their entries, one function after another."""
    if len(functions) == 1:
        return functions[0]
    starts = np.concatenate([[0], *(function.lengths for function in functions)]).cumsum()
    data = np.concatenate([function.data for function in functions])
    return Function(data, np.concatenate([function.indices for function in functions]), starts, functions[0].shape[1])
