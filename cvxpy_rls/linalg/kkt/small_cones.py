"""The rows of small cones, combined so that their dense blocks of W become diagonal.

For each group, a unit triangle T gives T W T' = D. The system with the rows T A, the weights D and the right-hand side
T b has the solution T⁻ᵀ y. A row gains the pattern of those before it, so each group's rows go in order of length.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, flat_index
from cvxpy_rls.cones.small_blocks import Elimination, times, transposed_times
from cvxpy_rls.conic_form import Block


class _Groups:
    """Of one block."""

    def __init__(self, block: Block, lengths: Array) -> None:
        order = np.argsort(block.of(lengths), axis=0, kind="stable")
        self.rows = np.take_along_axis(block.of(np.arange(len(lengths))), order, axis=0)
        entries = np.arange(block.width * order.size).reshape(block.width, block.width, -1)
        self._root_entries = np.take_along_axis(entries, order[:, None], axis=0)
        self.later, self.earlier = np.tril_indices(block.width, -1)

    def eliminate(self, root: Array, weights: Array) -> Array:
        """It puts D into the weights, and returns T's entries below its diagonal."""
        root = root.take(self._root_entries)
        diagonal = np.eye(len(root))[:, :, None] * np.sqrt(weights.take(self.rows))
        self.triangle, weights[self.rows] = Elimination.of(np.concatenate([root, diagonal], axis=1))
        return self.triangle[self.later, self.earlier]


class SmallCones:
    def __init__(self, matrix: sp.csr_array, blocks: Sequence[Block]) -> None:
        """`self.matrix` has the pattern of T A. Its entries are the given ones plus a linear map of T's."""
        height, width = matrix.shape
        lengths = np.diff(matrix.indptr)
        self._groups = [_Groups(block, lengths) for block in blocks]
        sources = sp.coo_array(matrix[np.concatenate([each.rows[each.earlier] for each in self._groups], axis=None)])
        targets = np.concatenate([each.rows[each.later] for each in self._groups], axis=None)[sources.row]
        rows = np.append(np.arange(height).repeat(lengths), targets)
        distinct, places = np.unique(
            flat_index(rows, np.append(matrix.indices, sources.col), width), return_inverse=True
        )
        self._given = np.bincount(places[: matrix.nnz], matrix.data, len(distinct))
        shape = len(distinct), sources.shape[0]
        self._gains = sp.csr_array((sources.data, (places[matrix.nnz :], sources.row)), shape=shape)
        starts = np.searchsorted(distinct, np.arange(height + 1, dtype=np.int64) * width)
        self.matrix = sp.csr_array((self._given.copy(), distinct % width, starts), shape=matrix.shape)

    def combine(self, roots: Sequence[Array], weights: Array) -> tuple[Array, Array]:
        """The entries of T A and the new weights, for W = diag(weights) + R R'."""
        weights = weights.copy()
        multiples = [groups.eliminate(root, weights) for groups, root in zip(self._groups, roots, strict=True)]
        return self._given + self._gains @ np.concatenate(multiples, axis=None), weights

    def forward(self, bottom: Array) -> Array:
        combined = bottom.copy()
        for groups in self._groups:
            combined[groups.rows] = times(groups.triangle, bottom.take(groups.rows))
        return combined

    def back(self, y: Array) -> None:
        for groups in self._groups:
            y[groups.rows] = transposed_times(groups.triangle, y.take(groups.rows))
