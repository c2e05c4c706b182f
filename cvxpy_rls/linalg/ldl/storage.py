"""Where each entry of a supernodal factor is stored, and where each entry of a supernode's update goes.

All the panels lie in one array, batch after batch. The unknowns are numbered in that order too, padding included, and
one more number, the last, pads the boundaries. A supernode's boundary is what its own rows of the matrix and its
children's boundaries reach beyond its pivots.
"""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, flat_index
from cvxpy_rls.linalg.ldl.pattern import Triangle
from cvxpy_rls.linalg.ldl.supernodes import Batch, Supernodes
from cvxpy_rls.runtime.waiting import checkpoint

# An update is formed in strips of at most this many rows, which leaves out most of its lower triangle.
STRIP = 64


class Strip(NamedTuple):
    """Some rows of the updates of a stack, from the diagonal on."""

    rows: slice
    is_used: Array  # the upper triangle, less the padding
    targets: Array  # of the used entries, in the storage


class Stack(NamedTuple):
    """The panels of a batch."""

    storage: slice
    leading: int
    height: int
    unknowns: Array  # of each panel's columns: its pivots, then its boundary
    strips: list[Strip]


class Layout:
    def __init__(self, triangle: Triangle, supernodes: Supernodes) -> None:
        batches = supernodes.batches
        members = np.concatenate([batch.members for batch in batches])
        numbers = np.empty(len(members) + 1, dtype=np.intp)  # of the supernodes, in the order of the batches
        numbers[np.append(members, len(members))] = np.arange(len(numbers))
        counts = [len(batch.members) for batch in batches]
        self._heights = np.repeat([batch.height for batch in batches], counts)
        self._leading = np.repeat([batch.leading for batch in batches], counts)
        self._firsts = np.append(0, self._heights.cumsum())
        self._owners = np.repeat(np.arange(len(members)), self._heights)
        self.size = len(self._owners) + 1
        self.places = np.empty(triangle.size, dtype=np.intp)  # of the matrix's unknowns
        self.places[supernodes.order] = self._numbered(numbers[supernodes.owners], supernodes.is_trailing)

        earlier, later = triangle.renumbered(self.places)
        self._keys = self._boundaries(self._owners[earlier], later, numbers[supernodes.parents[members]], batches)
        self._key_starts = np.searchsorted(self._keys, np.arange(len(numbers), dtype=np.int64) * self.size)

        bounds = np.append(0, np.cumsum(counts))
        widths = self._heights + np.repeat(np.maximum.reduceat(np.diff(self._key_starts), bounds[:-1]), counts)
        self._row_starts = np.append(0, widths[self._owners].cumsum(dtype=np.int64))
        self.entries = int(self._row_starts[-1])
        self.targets = self._row_starts[earlier] + self._columns(
            self._owners[earlier], later
        )  # of the matrix's entries
        padding = np.delete(np.arange(self.size - 1), self.places)
        self.padded_pivots = self._row_starts[padding] + padding - self._firsts[self._owners[padding]]
        self.stacks = [self._stack(first, end, widths[first]) for first, end in pairwise(bounds)]

    def _numbered(self, owners: Array, is_trailing: Array) -> Array:
        parts = 2 * owners + is_trailing
        sizes = np.bincount(parts)
        firsts = np.column_stack([self._firsts[:-1], self._firsts[:-1] + self._leading]).ravel()
        places = np.empty(len(owners), dtype=np.intp)
        places[np.argsort(parts, kind="stable")] = np.arange(len(owners)) + np.repeat(
            firsts + sizes - sizes.cumsum(), sizes
        )
        return places

    def _boundaries(self, owners: Array, unknowns: Array, parents: Array, batches: list[Batch]) -> Array:
        """Sorted keys, supernode * size + unknown, from the entries that the supernodes have in the matrix."""
        levels = groupby(batches, key=lambda batch: batch.level)
        ends = np.cumsum([sum(len(batch.members) for batch in level) for _, level in levels], dtype=np.int64)
        waiting = [[np.zeros(0, dtype=np.int64)] for _ in ends]

        def hand_to(owners: Array, unknowns: Array) -> None:
            is_beyond = unknowns >= self._firsts[owners + 1]
            keys = np.sort(flat_index(owners[is_beyond], unknowns[is_beyond], self.size))
            cuts = np.append(0, np.searchsorted(keys, ends * self.size))
            for level in np.flatnonzero(np.diff(cuts)):
                waiting[level].append(keys[cuts[level] : cuts[level + 1]])

        hand_to(owners, unknowns)
        found = []
        for parts in waiting:
            checkpoint()
            keys = np.sort(np.concatenate(parts))
            found.append(keys[np.diff(keys, prepend=-1) > 0])
            owners, unknowns = np.divmod(found[-1], self.size)
            hand_to(parents[owners], unknowns)
        return np.concatenate(found)

    def _columns(self, owners: Array, unknowns: Array) -> Array:
        """Where these unknowns stand in these supernodes' panels."""
        columns = unknowns - self._firsts[owners]
        beyond = np.flatnonzero(columns >= self._heights[owners])
        owners = owners[beyond]
        found = np.searchsorted(self._keys, flat_index(owners, unknowns[beyond], self.size))
        columns[beyond] = self._heights[owners] + found - self._key_starts[owners]
        return columns

    def _stack(self, first: int, end: int, width: int) -> Stack:
        checkpoint()
        height = int(self._heights[first])
        unknowns = np.full((end - first, width), self.size - 1)
        unknowns[:, :height] = np.arange(self._firsts[first], self._firsts[end]).reshape(-1, height)
        boundaries = unknowns[:, height:]
        is_real = np.arange(width - height) < np.diff(self._key_starts[first : end + 1])[:, None]
        boundaries[is_real] = self._keys[self._key_starts[first] : self._key_starts[end]] % self.size
        storage = slice(self._row_starts[self._firsts[first]], self._row_starts[self._firsts[end]])
        strips = [self._strip(boundaries[:, top:], is_real[:, top:], top) for top in range(0, width - height, STRIP)]
        return Stack(storage, int(self._leading[first]), height, unknowns, strips)

    def _strip(self, boundaries: Array, is_real: Array, top: int) -> Strip:
        count, width = boundaries.shape
        rows = boundaries[:, :STRIP]
        is_used = (np.arange(rows.shape[1])[:, None] <= np.arange(width)) & is_real[:, None, :]
        # Successive rows that go to one supernode share the places of their columns.
        owners = self._owners[np.minimum(rows, self.size - 2)]
        starts_run = np.diff(owners, prepend=-1) != 0
        panels, firsts = np.nonzero(starts_run)
        is_needed = is_used[panels, firsts]
        columns = np.zeros(is_needed.shape, dtype=np.int64)
        run_owners = np.repeat(owners[starts_run], is_needed.sum(axis=1))
        columns[is_needed] = self._columns(run_owners, boundaries[panels][is_needed])
        targets = columns[starts_run.cumsum().reshape(count, -1) - 1]
        targets += self._row_starts[rows][:, :, None]
        return Strip(slice(top, top + STRIP), is_used, targets[is_used])
