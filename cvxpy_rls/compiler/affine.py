"""Affine functions of the graph's columns, in triplet form.

Plain NumPy, because a model built in a Python loop makes tens of thousands of tiny ones, and a SciPy sparse array takes
longer to construct than these take to combine.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpy_rls.arrays import Array, flat_index

# Below this many triplets, merging repeated ones is not worth the sorting.
FEW_TRIPLETS = 256

# What is left of a sum is rounding when it is below this share of the terms.
CANCELLED_SUM = 1e-13

# From this length, equal numbers are stored once. A sum over tall data would otherwise hold 56 bytes a row.
LONG = 50_000

_NO_INDICES = np.zeros(0, dtype=np.intp)


def _uniform(value: float, size: int) -> Array:
    return np.broadcast_to(value, size) if size >= LONG else np.full(size, value)


def _entrywise(operation: np.ufunc, first: Array, second: Array | float) -> Array:
    """It keeps equal numbers stored once."""
    if first.strides == (0,) and len(first) and np.asarray(second).strides in ((), (0,)):
        return _uniform(operation(first[0], np.asarray(second).flat[0]), len(first))
    return operation(first, second)


@dataclass(eq=False)
class Affine:
    """Entry i, in row-major order, is offset[i] plus values[t] * column columns[t] for every t with rows[t] == i.

    No value is zero, so the triplets tell what the function depends on.
    """

    rows: Array
    columns: Array
    values: Array
    offset: Array

    @classmethod
    def constant(cls, value: Array) -> "Affine":
        offset = np.asarray(value, dtype=float).reshape(-1)
        if len(offset) >= LONG and offset[0] == offset[-1] and (offset == offset[0]).all():
            offset = _uniform(offset[0], len(offset))
        return cls(_NO_INDICES, _NO_INDICES, np.zeros(0), offset)

    @classmethod
    def span(cls, start: int, size: int) -> "Affine":
        """Columns start, start + 1 and so on, as they are."""
        rows = np.arange(size)
        return cls(rows, rows + start, _uniform(1.0, size), _uniform(0.0, size))

    @classmethod
    def picking(cls, columns: Array) -> "Affine":
        """These columns, as they are."""
        return cls(np.arange(len(columns)), columns, np.ones(len(columns)), np.zeros(len(columns)))

    @property
    def size(self) -> int:
        return len(self.offset)

    @property
    def fan(self) -> float:
        """Triplets an entry."""
        return len(self.values) / max(1, self.size)

    @cached_property
    def positions(self) -> Array:
        return np.arange(self.size)

    @cached_property
    def _by_row(self) -> tuple[Array, Array] | None:
        """The triplets' order by row and each row's start in it; None when triplet i is all there is of row i."""
        if len(self.rows) == self.size and np.array_equal(self.rows, self.positions):
            return None
        starts = np.zeros(self.size + 1, dtype=np.intp)
        np.cumsum(self.lengths(), out=starts[1:])
        return np.argsort(self.rows, kind="stable"), starts

    def __neg__(self) -> "Affine":
        return self.scaled(-1.0)

    def __add__(self, other: "Affine") -> "Affine":
        return total([self, other])

    def __sub__(self, other: "Affine") -> "Affine":
        return total([self, -other])

    def at(self, columns: Array) -> Array:
        """The entries' values, given every column's."""
        return np.bincount(self.rows, self.values * columns[self.columns], self.size) + self.offset

    def terms_at(self, columns: Array) -> Array:
        """The absolute sum of each entry's terms."""
        return np.bincount(self.rows, np.abs(self.values * columns[self.columns]), self.size) + np.abs(self.offset)

    def only(self, triplets: Array) -> "Affine":
        """The offset, and the triplets that a mask picks, or those at some positions."""
        triplets = triplets.nonzero()[0] if triplets.dtype == bool else triplets
        return Affine(self.rows[triplets], self.columns[triplets], self.values[triplets], self.offset)

    def shifted(self, by: Array | float) -> "Affine":
        return Affine(self.rows, self.columns, self.values, _entrywise(np.add, self.offset, by))

    def scaled(self, factor: Array | float) -> "Affine":
        """Each entry times its factor."""
        values = _entrywise(np.multiply, self.values, factor[self.rows] if isinstance(factor, np.ndarray) else factor)
        offset = _entrywise(np.multiply, self.offset, factor)
        if values.all():
            return Affine(self.rows, self.columns, values, offset)
        kept = values != 0
        return Affine(self.rows[kept], self.columns[kept], values[kept], offset)

    def take(self, entries: Array) -> "Affine":
        """The entries at these positions."""
        entries = entries.reshape(-1)
        if len(entries) == self.size and np.array_equal(entries, self.positions):
            return self
        if self.size == 1 and not len(self.values):
            return Affine.constant(_uniform(self.offset[0], len(entries)))
        rows = np.arange(len(entries))
        if self._by_row is None:
            return Affine(rows, self.columns[entries], self.values[entries], self.offset[entries])
        order, starts = self._by_row
        counts = starts[entries + 1] - starts[entries]
        rows = np.repeat(rows, counts)
        chosen = order[np.arange(len(rows)) + (starts[entries] - (np.cumsum(counts) - counts))[rows]]
        return Affine(rows, self.columns[chosen], self.values[chosen], self.offset[entries])

    def summed(self, targets: Array, size: int) -> "Affine":
        """Entry i added into entry targets[i] of a result of this size."""
        if size == 1 and self.size >= LONG:
            return Affine(_uniform(0, len(self.rows)), self.columns, self.values, self.offset.sum(keepdims=True))
        targets = targets.reshape(-1)
        return Affine(targets[self.rows], self.columns, self.values, np.bincount(targets, self.offset, size))

    def transformed(self, targets: Array, entries: Array, weights: Array, size: int) -> "Affine":
        """A matrix, given by its own triplets, times this function."""
        result = self.take(entries).scaled(weights).summed(targets, size)
        return result.merged() if self.fan > 1 and len(result.values) > FEW_TRIPLETS else result

    def merged(self) -> "Affine":
        """The same function with no repeated triplet, and none of what rounding leaves of triplets that cancel.

        The solver is blind to units, so it would take the residue 1e-17 x == 0 for the constraint x == 0.
        """
        if len(self.values) < 2:
            return self
        places = self.columns if self.size == 1 else flat_index(self.rows, self.columns, int(self.columns.max()) + 1)
        if (places[1:] > places[:-1]).all():
            return self
        order = np.argsort(places, kind="stable")
        places = places[order]
        changes = places[1:] != places[:-1]
        if changes.all():
            return self
        is_first, values = np.append(True, changes), self.values[order]
        runs = np.cumsum(is_first) - 1
        sums = np.bincount(runs, values)
        kept = np.flatnonzero(~(np.abs(sums) < CANCELLED_SUM * np.bincount(runs, np.abs(values))) & (sums != 0))
        chosen = order[np.flatnonzero(is_first)[kept]]
        return Affine(self.rows[chosen], self.columns[chosen], sums[kept], self.offset)

    def lengths(self) -> Array:
        """The number of each entry's triplets."""
        return np.bincount(self.rows, minlength=self.size)

    def row_sizes(self) -> Array:
        """The absolute sum of each entry's coefficients."""
        return np.bincount(self.rows, np.abs(self.values), self.size)

    def key(self) -> tuple[bytes, ...]:
        """Equal for functions that are written alike."""
        return tuple(part.tobytes() for part in (self.rows, self.columns, self.values, self.offset))


def total(terms: Sequence[Affine]) -> Affine:
    """The sum of functions of one size."""
    offset = terms[0].offset
    for term in terms[1:]:
        offset = _entrywise(np.add, offset, term.offset)
    varying = [term for term in terms if len(term.values)] or [terms[0]]
    if len(varying) == 1:
        return Affine(varying[0].rows, varying[0].columns, varying[0].values, offset)
    result = _joined(varying, np.concatenate([term.rows for term in varying]), offset)
    # A recurrence that uses its state twice would otherwise double the triplets at every step.
    repetitive = result.fan > FEW_TRIPLETS and result.fan > 2 * np.ptp(result.columns) + 2
    return result.merged() if repetitive else result


def stack(parts: Sequence[Affine]) -> Affine:
    """The functions' entries, one function after another."""
    if len(parts) == 1:
        return parts[0]
    sizes = np.array([part.size for part in parts])
    rows = np.concatenate([part.rows for part in parts])
    rows += np.repeat(np.cumsum(sizes) - sizes, [len(part.rows) for part in parts])
    return _joined(parts, rows, np.concatenate([part.offset for part in parts]))


def _joined(parts: Sequence[Affine], rows: Array, offset: Array) -> Affine:
    columns = np.concatenate([part.columns for part in parts])
    return Affine(rows, columns, np.concatenate([part.values for part in parts]), offset)
