"""The metric's base where most rows are sparse: a sparse factor of those, and a Woodbury term for the rest."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, Matrix, flat_index
from cvxpy_rls.linalg.dense import (
    LEAST_DAMPING,
    WOODBURY_DAMPING,
    Solve,
    cholesky_solver,
    diagonal_solver,
    gram,
    weighty,
    without_core,
    woodbury_solver,
)
from cvxpy_rls.linalg.ldl import SparseLDL, ZeroPivot
from cvxpy_rls.linalg.ldl.columnwise import ENTRY_BYTES
from cvxpy_rls.linalg.ldl.expansion import has_wide_cut
from cvxpy_rls.linalg.ldl.pattern import Triangle
from cvxpy_rls.linalg.plans import NARROW
from cvxpy_rls.protocol import Factor

# In rows that never change, the places of pairs of nonzeros are kept: this many for each nonzero, or this many in all.
SHORT_ROW = 5
ASSEMBLED_PAIRS = 5e5

# A factor is taken whatever was planned if it costs at most this, and this for each unknown. Those of grids do, and on
# grids the steps without one are many times as many.
FREE_FACTOR = 5e7
FREE_COLUMN = 5000.0


class TooMuchFill(Exception):
    """A factor would take more time than was allowed, or, at an infinite cost, more memory."""

    def __init__(self, cost: float) -> None:
        self.cost = cost


class Pattern:
    """The places of a symmetric matrix's lower triangle, row by row, and the factor of such matrices."""

    def __init__(self, keys: Array, size: int, most_entries: float) -> None:
        """`keys` are row * size + column, sorted, and include the diagonal."""
        self._keys = keys
        self._size = size
        rows, columns = np.divmod(keys, size)
        self._triangle = Triangle(np.searchsorted(rows, np.arange(size + 1)), columns)
        self._diagonal = self._triangle.diagonal
        self.is_diagonal = len(keys) == size
        self._fits_dense = 3 * size * size <= most_entries
        self._dense = self._fits_dense and len(keys) > size * size / 8
        self._widest = math.sqrt(2 * most_entries)  # the side of a dense factor that fits
        self._memory = ENTRY_BYTES * most_entries

    @cached_property
    def _ldl(self) -> SparseLDL:
        return SparseLDL(self._triangle, np.zeros(self._size, dtype=bool), self._memory)

    def vet(self, most_cost: float) -> None:
        """Raise `TooMuchFill` unless the factor is affordable."""
        if self.is_diagonal:
            return
        cost = costs.cholesky(self._size) if self._fits_dense else math.inf
        if not self._dense:
            if has_wide_cut(self._triangle, self._widest) or self._ldl.costs.bytes > self._memory:
                raise TooMuchFill(math.inf)
            sparse = self._ldl.costs
            self._dense = cost < sparse.factor
            cost = min(cost, sparse.factor)
        if cost > max(2 * most_cost, FREE_FACTOR + FREE_COLUMN * self._size):
            raise TooMuchFill(cost)

    def solver(self, values: Array, diagonal: Array) -> Solve:
        size = self._size
        values[self._diagonal] = diagonal = diagonal + values[self._diagonal] * (1 + 10 * LEAST_DAMPING)
        if self._dense:
            matrix = np.zeros(size * size)
            matrix[self._keys] = values
            return cholesky_solver(matrix.reshape(size, size))
        try:
            self._ldl.factor(values)
            self._ldl.solve(np.sqrt(diagonal))  # a zero pivot may show only in a solve
        except ZeroPivot:
            return diagonal_solver(diagonal)
        return lambda vectors: np.array([self._ldl.solve(vector) for vector in vectors])


def _diagonal_keys(size: int) -> Array:
    return flat_index(np.arange(size), np.arange(size), size)


class Assembly:
    """For factors whose rows never change: the linear map from their weights to their sum's entries."""

    def __init__(self, factors: list[Factor], size: int, most_entries: float) -> None:
        self.factors = factors
        self._starts = np.cumsum([0] + [len(factor.weights) for factor in factors])
        self.broad: dict[int, tuple[Array, Array]] = {}  # by the id of the rows: which are left out, and those rows
        keys, sources, values = [_diagonal_keys(size)], [np.zeros(size, dtype=np.intp)], [np.zeros(size)]
        for factor, start in zip(factors, self._starts, strict=False):
            triplets = self._of_core(factor) if factor.core is not None else self._of_rows(factor.rows)
            keys.append(flat_index(triplets[0], triplets[1], size))
            sources.append(triplets[2] + start)
            values.append(triplets[3])
        distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
        self.pattern = Pattern(distinct, size, most_entries)
        self._map = sp.csr_array(
            (np.concatenate(values), (places, np.concatenate(sources))), (len(distinct), self._starts[-1])
        )

    def _of_core(self, factor: Factor) -> tuple[Array, ...]:
        lower = sp.tril(gram(factor._replace(weights=np.ones(1), core=sp.csr_array(factor.core))), format="coo")
        return lower.row, lower.col, np.zeros(lower.nnz, dtype=np.intp), lower.data

    def _of_rows(self, rows: Matrix) -> tuple[Array, ...]:
        counts = np.diff(rows.indptr).astype(np.intp)
        narrow = counts <= NARROW
        if not narrow.all():
            self.broad[id(rows)] = ~narrow, rows[~narrow].toarray()
        # Each entry pairs with itself and the entries before it in its row.
        owner = np.repeat(np.arange(len(counts)), counts)
        partners = (np.arange(rows.nnz) - rows.indptr[owner] + 1) * narrow[owner]
        first = np.repeat(np.arange(rows.nnz), partners)
        second = first - (np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners))
        return rows.indices[first], rows.indices[second], owner[first], rows.data[first] * rows.data[second]

    def values(self, factors: list[Factor]) -> Array:
        weights, given = np.zeros(self._starts[-1]), {id(factor.rows): factor.weights for factor in factors}
        for factor, start in zip(self.factors, self._starts, strict=False):
            weights[start : start + len(factor.weights)] = given.get(id(factor.rows), 0.0)
        return self._map @ weights


class SparseBase:
    def __init__(self, size: int, most_entries: float) -> None:
        self._size, self._most_entries = size, most_entries
        self._assembly: Assembly | None = None

    def solver(self, diagonal: Array, factors: list[Factor], most_cost: float) -> Solve:
        factors = [factor if self._worth_assembling(factor) else factor._replace(fixed=False) for factor in factors]
        fixed = [factor for factor in factors if factor.fixed]
        narrow, broad = list[Factor](), list[Factor]()
        pattern, values = None, np.zeros(0)
        for factor in factors:
            if not factor.fixed:
                narrow += _split(factor, broad)
        if narrow:
            narrow += [part for factor in fixed for part in _split(factor, broad)]
            pattern, values = self._summed(narrow, most_cost)
        elif fixed:
            assembly = self._assembled(fixed, most_cost)
            pattern, values = assembly.pattern, assembly.values(fixed)
            for factor in fixed:
                if id(factor.rows) in assembly.broad:
                    chosen, rows = assembly.broad[id(factor.rows)]
                    broad.append(Factor(rows, factor.weights[chosen]))
        rows, signs = _stacked(broad)
        if len(signs):
            diagonal = diagonal + WOODBURY_DAMPING * np.einsum("ij,ij->j", rows, rows)
        if pattern is not None and pattern.is_diagonal:
            pattern, diagonal = None, diagonal + values
        base = diagonal_solver(diagonal) if pattern is None else pattern.solver(values, diagonal)
        return woodbury_solver(base, diagonal if pattern is None else None, rows, signs) if len(signs) else base

    def _worth_assembling(self, factor: Factor) -> bool:
        """An assembly holds every pair of nonzeros in every row, whether or not the row has any weight."""
        if not factor.fixed:
            return True
        counts = np.diff(factor.rows.indptr).astype(float)
        return bool(counts @ counts <= max(SHORT_ROW * factor.rows.nnz, ASSEMBLED_PAIRS))

    def _assembled(self, fixed: list[Factor], most_cost: float) -> Assembly:
        known = [] if self._assembly is None else self._assembly.factors
        new = [factor for factor in fixed if all(factor.rows is not other.rows for other in known)]
        if new or self._assembly is None:
            assembly = Assembly(known + new, self._size, self._most_entries)
            assembly.pattern.vet(most_cost)
            self._assembly = assembly
        return self._assembly

    def _summed(self, factors: list[Factor], most_cost: float) -> tuple[Pattern, Array]:
        size, squares = self._size, [sp.csr_array(gram(factor)) for factor in factors]
        lower = sp.tril(sum(squares[1:], squares[0]), format="coo")
        keys = np.concatenate([flat_index(lower.row, lower.col, size), _diagonal_keys(size)])
        distinct, places = np.unique(keys, return_inverse=True)
        pattern = Pattern(distinct, size, self._most_entries)
        pattern.vet(most_cost)
        return pattern, np.bincount(places[: lower.nnz], lower.data, len(distinct))


def _stacked(broad: list[Factor]) -> tuple[Array, Array]:
    """The rows that matter, each times the root of its weight's size, and the weights' signs, positive first."""
    useful = [(factor, (factor.rows != 0).any(axis=1)) for factor in broad]
    kept = [(factor, np.flatnonzero((sign * factor.weights > 0) & some)) for sign in (1, -1) for factor, some in useful]
    weights = np.concatenate([[], *(factor.weights[chosen] for factor, chosen in kept)])
    rows, top = np.empty((len(weights), broad[0].rows.shape[1] if broad else 0)), 0
    for factor, chosen in kept:
        np.take(factor.rows, chosen, axis=0, out=rows[top : top + len(chosen)], mode="clip")
        top += len(chosen)
    rows *= np.sqrt(np.abs(weights))[:, None]
    return rows, np.sign(weights)


def _split(factor: Factor, broad: list[Factor]) -> list[Factor]:
    """The factor's narrow part. Its broad part goes into `broad`, dense."""
    count, size = factor.rows.shape
    # A core between a few broad rows, as in quad_form(F.T @ w, S), would fill the whole matrix.
    if factor.core is not None and not (count < size and factor.rows.size > NARROW * count):
        return [Factor(sp.csr_array(factor.rows), factor.weights, sp.csr_array(factor.core))]
    rows, weights, *_ = weighty(without_core(factor))
    wide = (np.diff(rows.indptr) if sp.issparse(rows) else np.full(len(weights), rows.shape[1])) > NARROW
    if wide.any():
        part = rows if wide.all() else rows[wide]
        broad.append(Factor(part.toarray() if sp.issparse(part) else part, weights[wide]))
    if wide.all():
        return []
    return [Factor(sp.csr_array(rows[~wide] if wide.any() else rows), weights[~wide])]
