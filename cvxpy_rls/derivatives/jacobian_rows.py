"""Weighted rows of J, written out a strip at a time. What comes through a dense matrix stays dense."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.derivatives.network import PERTURBATIONS, VARIABLES, Atoms, Linearisation, Products, Reading
from cvxpy_rls.oracles.maps.external import Tiled
from cvxpy_rls.oracles.maps.linear import Dense, RunningSum, Sparse

# A strip has about this many entries: it stays in cache, and outweighs the calls to SciPy.
STRIP_ENTRIES = 1 << 19


class Strip(NamedTuple):
    """The rows are sparse + dense @ `Rows.spread`."""

    sparse: sp.csr_array
    dense: Array


class Structure:
    """What the rows of J are like on the free variables, found without writing any out."""

    def __init__(self, point: Linearisation, is_free: Array) -> None:
        self.point = point
        self.selection = sp.eye_array(len(is_free), format="csr")[:, np.flatnonzero(is_free)]
        self.lengths: dict[Atoms, Array] = {}  # of each entry's row, without what stays dense
        self.sources: dict[int, set[int]] = {}  # the blocks of the products that each stage reads, however indirectly
        self.spreads: dict[int, tuple[Array, sp.csr_array]] = {}  # a dense product's columns, and their map to x
        free = self.selection.shape[1]
        counts = {VARIABLES: is_free.astype(float)}
        for stage in point.network.stages:
            inner = [block for block in stage.argument.matrices if block > PERTURBATIONS]
            self.sources[stage.block] = set().union(*(self.sources[block] for block in inner))
            lengths = np.minimum(_counted(stage.argument, counts), free)
            if isinstance(stage, Atoms):
                self.lengths[stage] = lengths
                counts[stage.block] = np.sum(lengths.reshape(stage.width, -1) * (point.slopes[stage] != 0), axis=0)
                continue
            self.sources[stage.block].add(stage.block)
            if not inner and VARIABLES in stage.argument.matrices and not isinstance(stage.map, Sparse):
                spread = stage.argument.matrices[VARIABLES] @ self.selection
                columns = np.flatnonzero(np.diff(spread.indptr))
                self.spreads[stage.block] = columns, spread[columns]
            else:
                density = stage.map.entries / np.prod(stage.map.shape, dtype=float)
                counts[stage.block] = density * lengths.reshape(stage.copies, -1).sum(axis=1).repeat(stage.map.shape[0])


class Rows:
    """weights @ J, for weights on the entries of one stage's argument."""

    def __init__(self, structure: Structure, stage: Atoms, weights: sp.csr_array) -> None:
        self._structure = structure
        self._stage = stage
        self._weights = weights
        self._sources = sorted(structure.sources[stage.block], reverse=True)
        self.count = weights.shape[0]
        self.free = structure.selection.shape[1]
        self.lengths = np.minimum(_pattern(weights) @ structure.lengths[stage], self.free)

    @cached_property
    def spread(self) -> sp.csr_array:
        spreads = [self._structure.spreads[block][1] for block in self._sources if block in self._structure.spreads]
        return sp.vstack(spreads, format="csr") if spreads else sp.csr_array((0, self.free))

    @cached_property
    def _products(self) -> list[Products]:
        stages = map(self._structure.point.network.stage, self._sources)
        return [stage for stage in stages if isinstance(stage, Products)]

    @property
    def work(self) -> float:
        """To fetch a row from the data. A matrix that is not in memory gives one only by a product."""
        in_memory = (Dense, Sparse, Tiled)
        return sum(
            stage.map.work / (stage.map.shape[0] if isinstance(stage.map, in_memory) else 1) for stage in self._products
        )

    def strips(self) -> Iterator[Strip]:
        widths = [_fetched_width(stage) for stage in self._products]
        height = max(1, int(STRIP_ENTRIES / (1 + sum(widths) + self.lengths.mean())))
        for top in range(0, self.count, height):
            yield self._strip(self._weights[top : top + height] if height < self.count else self._weights)

    def written_out(self) -> sp.csr_array:
        strips = [
            strip.sparse + sp.csr_array(strip.dense) @ self.spread if strip.dense.size else strip.sparse
            for strip in self.strips()
        ]
        return strips[0] if len(strips) == 1 else sp.vstack(strips, format="csr")

    def _strip(self, weights: sp.csr_array) -> Strip:
        structure = self._structure
        point = structure.point
        pending: dict[int, sp.csr_array] = {}
        dense = []

        def scatter(reading: Reading, weights: sp.csr_array) -> None:
            for block, matrix in reading.matrices.items():
                if block != PERTURBATIONS:
                    share = weights @ matrix
                    pending[block] = pending[block] + share if block in pending else share

        scatter(self._stage.argument, weights)
        while (block := max(pending, default=VARIABLES)) != VARIABLES:
            stage = point.network.stage(block)
            outer = pending.pop(block)
            if isinstance(stage, Atoms):
                scatter(stage.argument, outer @ _tangents(point.slopes[stage]))
            elif block in structure.spreads:
                columns = structure.spreads[block][0]
                rows = _dense_rows(stage, outer)
                dense.append(rows if len(columns) == rows.shape[1] else rows[:, columns])
            else:
                scatter(stage.argument, _sparse_rows(stage, outer))
        count = weights.shape[0]
        sparse = pending.get(VARIABLES, sp.csr_array((count, len(point.x))))
        if self.free < len(point.x):
            sparse = sparse @ structure.selection
        return Strip(sparse, dense[0] if len(dense) == 1 else np.hstack([np.zeros((count, 0)), *dense]))


def _fetched_width(stage: Products) -> float:
    height, width = stage.map.shape
    if isinstance(stage.map, Sparse):
        return stage.copies * stage.map.entries / height
    return stage.copies * (width if isinstance(stage.map, Dense | Tiled | RunningSum) else height + width)


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _counted(reading: Reading, counts: dict[int, Array]) -> Array:
    shares = (_pattern(matrix) @ counts[block] for block, matrix in reading.matrices.items() if block in counts)
    return sum(shares, np.zeros(len(reading.offset)))


def _tangents(slopes: Array) -> sp.csr_array:
    """From a stage's argument to its values."""
    width, groups = slopes.shape
    entries = np.arange(slopes.size).reshape(width, groups).T.reshape(-1)
    return sp.csr_array((slopes.T.reshape(-1), entries, width * np.arange(groups + 1)), shape=(groups, slopes.size))


def _by_copy(stage: Products, weights: sp.csr_array) -> tuple[Array, sp.csr_array]:
    """A row for each row and copy that has weights, and the places of those among all."""
    triplets = weights.tocoo()
    copy, columns = np.divmod(triplets.col, stage.map.shape[0])
    places, rows = np.unique(triplets.row.astype(np.int64) * stage.copies + copy, return_inverse=True)
    return places, sp.csr_array((triplets.data, (rows, columns)), shape=(len(places), stage.map.shape[0]))


def _dense_rows(stage: Products, weights: sp.csr_array) -> Array:
    def combined(weights: sp.csr_array) -> Array:
        rows = stage.map.combine_rows(weights)
        return rows.toarray() if sp.issparse(rows) else rows

    if stage.copies == 1 and weights.nnz:
        return combined(weights)
    rows = np.zeros((weights.shape[0] * stage.copies, stage.map.shape[1]))
    if weights.nnz:
        places, weights = _by_copy(stage, weights)
        rows[places] = combined(weights)
    return rows.reshape(-1, stage.copies * stage.map.shape[1])


def _sparse_rows(stage: Products, weights: sp.csr_array) -> sp.csr_array:
    width = stage.map.shape[1]
    shape = weights.shape[0], stage.copies * width
    if not weights.nnz:
        return sp.csr_array(shape)
    if stage.copies == 1:
        return sp.csr_array(stage.map.combine_rows(weights))
    places, weights = _by_copy(stage, weights)
    triplets = sp.coo_array(stage.map.combine_rows(weights))
    rows, copy = np.divmod(places[triplets.row], stage.copies)
    return sp.csr_array((triplets.data, (rows, copy * width + triplets.col)), shape=shape)
