"""Where each term of the Newton system lies in its matrix.

The columns are x, the values of the atoms that rows read, and the borders. The rows are those of `Rows`, and then one
for each of those values, which ties it to its atom's tangent.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.active_system import Pattern
from cvxpy_rls.arrays import Array, flat_index
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.free import Free
from cvxpy_rls.oracles.newton.node_rows import Rows, Sizes
from cvxpy_rls.oracles.tape import Tape
from cvxpy_rls.sets.base import Blocks


class Border(NamedTuple):
    """A node's own columns: one for each group and term of low rank, or one for each entry of a quadratic form."""

    columns: slice
    roots: Array | None  # of the form's diagonal


class Assembly:
    def __init__(self, tape: Tape, rows: Rows, blocks: dict[int, Blocks]) -> None:
        """`blocks` has each node's curvature at any point, of which only the shapes and the matrices are read."""
        size, last = tape.variables, rows.spans[len(tape.stages)]
        self.height = last.rows.stop  # of `Rows`
        self.group_of_row = np.concatenate([_groups_of_rows(*span) for span in rows.spans.values()])
        row_of, column_of = rows.pattern()
        self.named = np.unique(column_of[column_of >= size]) - size  # the groups whose values have columns
        names = np.full(last.groups.stop, -1)
        names[self.named] = np.arange(len(self.named))
        column_of = np.append(np.arange(size), size + names)[column_of]

        name_of = names[self.group_of_row[row_of]]
        self._tangent_terms = np.flatnonzero(name_of >= 0)
        self._tangent_rows = row_of[self._tangent_terms]
        ties = np.arange(len(self.named))
        all_rows = [row_of, self.height + name_of[self._tangent_terms], self.height + ties]
        all_columns = [column_of, column_of[self._tangent_terms], size + ties]

        self.borders: dict[int, Border] = {}
        width, forms = size + len(ties), []
        for index, each in blocks.items():
            node, own_rows = tape.nodes[index], np.arange(self.height)[rows.spans[index].rows]
            if each.matrix is not None:
                form = sp.coo_array(each.matrix)
                roots = np.sqrt(np.where(form.diagonal() > 0, form.diagonal(), 1.0))
                forms.append((form.data / roots[form.row] / roots[form.col], form.row + width, form.col + width))
                all_rows.append(own_rows)
                all_columns.append(width + np.arange(node.width))
                self.borders[index] = Border(slice(width, width + node.width), roots)
            elif each.directions is not None:
                columns = width + np.arange(len(each.directions) * node.groups).reshape(-1, 1, node.groups)
                all_rows.append(np.tile(own_rows, len(each.directions)))
                all_columns.append(np.broadcast_to(columns, each.directions.shape).reshape(-1))
                self.borders[index] = Border(slice(width, width + columns.size), None)
            else:
                continue
            width = self.borders[index].columns.stop

        places = flat_index(np.concatenate(all_rows), np.concatenate(all_columns), width)
        places, self._targets = np.unique(places, return_inverse=True)
        height = self.height + len(ties)
        starts = np.searchsorted(places, width * np.arange(height + 1, dtype=np.int64))
        matrix = sp.csr_array((np.zeros(len(places)), places % width, starts), shape=(height, width))
        is_equality = np.arange(height) >= self.height
        for index, node in tape.nodes.items():
            is_equality[rows.spans[index].rows] = node.rule == Support(Free()) or blocks[index].matrix is not None
        self.pattern = Pattern(_quadratic(forms, width), matrix, is_equality)

    @property
    def is_constant(self) -> bool:
        """Whether the entries are the same at every point."""
        return not self.borders and not len(self.named)

    def entries(self, sizes: Sizes, slopes: Array | None, borders: list[Array]) -> Array:
        """Given the slope in each row, where some values have columns, and the borders' entries."""
        parts = [sizes.entries]
        if slopes is not None:
            factors = slopes * sizes.rows / sizes.values[self.group_of_row]
            parts += [sizes.entries[self._tangent_terms] * factors[self._tangent_rows], np.full(len(self.named), -1.0)]
        entries = np.bincount(self._targets, np.concatenate([*parts, *borders]), self.pattern.matrix.nnz)
        return entries.astype(float, copy=False)


def _groups_of_rows(rows: slice, groups: slice) -> Array:
    return groups.start + np.arange(rows.stop - rows.start) % max(groups.stop - groups.start, 1)


def _quadratic(forms: list[tuple[Array, Array, Array]], size: int) -> sp.csr_array:
    if not forms:
        return sp.csr_array((size, size))
    values, rows, columns = map(np.concatenate, zip(*forms, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=(size, size))
