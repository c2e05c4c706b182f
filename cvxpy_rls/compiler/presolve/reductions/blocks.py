"""A model in standard form, G @ z <= h, keeps its slacks in the thin columns of one large sparse matrix.

Those columns are written out, where the other reductions can see them. The rest stays a product.
"""

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.forms.linker import DENSE_ABOVE
from cvxpy_rls.compiler.presolve.table.flat import LEAST_SHARE, Flat, marked
from cvxpy_rls.oracles.maps.linear import Dense, LinearMap, Sparse

# The most entries in a slack's column: its rows, its bound and a sum.
THIN = 4


def thin_columns(matrix: LinearMap) -> Array | None:
    """By column of the matrix, if many are thin."""
    if not isinstance(matrix, Sparse) or matrix.shape[1] < LEAST_SHARE * matrix.shape[0] / THIN:
        return None
    data = matrix.matrix
    counts = np.diff(data.indptr) if data.format == "csc" else np.bincount(data.indices, minlength=data.shape[1])
    return counts <= THIN if np.mean((counts > 0) & (counts <= THIN)) >= LEAST_SHARE else None


def write_out_thin_columns(flat: Flat) -> bool:
    if not flat.has(lambda kind: isinstance(kind.action, Sparse)):
        return False
    # A row that reads variables of its own shows its slacks already.
    is_plain = (flat.is_inequality | flat.is_equality) & ~marked(flat.on_variables.rows, flat.forms.size)
    makers = flat.maker[flat.forms.columns[is_plain[flat.forms.rows]]]
    groups = np.flatnonzero(flat.where(lambda kind: isinstance(kind.action, Sparse)) & marked(makers, len(flat.kind)))
    changed = False
    for kind, part in flat.sorted_by_kind(groups):
        if (thin := thin_columns(kind.action)) is not None:
            _write_out(flat, part, kind.action.matrix, thin)
            changed = True
    return changed


def _write_out(flat: Flat, groups: Array, matrix: sp.csr_array, thin: Array) -> None:
    (height, width), copies = matrix.shape, np.arange(len(groups))[:, None]
    slots, outputs = flat.first[groups, None] + np.arange(width), flat.output[groups, None] + np.arange(height)
    terms, rest = sp.coo_array(matrix[:, thin]), sp.csr_array(matrix[:, ~thin])
    values: Affine = flat.read(slots[:, thin]).transformed(
        terms.row + height * copies, terms.col + terms.shape[1] * copies, np.tile(terms.data, len(groups)), outputs.size
    )
    if len(rows := np.flatnonzero(np.diff(rest.indptr))):
        rest = sp.csr_array(
            (rest.data, rest.indices, np.append(rest.indptr[rows], rest.nnz)), (len(rows), rest.shape[1])
        )
        stored = Dense(rest.toarray()) if rest.nnz > DENSE_ABOVE * len(rows) * rest.shape[1] else Sparse(rest)
        product = flat.add_outputs(stored, flat.read(slots[:, ~thin]), flat.origin[groups], rest.shape[1])
        values += product.summed(rows + height * copies, outputs.size)
    flat.substitute(outputs.reshape(-1), values)
