"""Products that are read without the large matrix in the middle: diag(w) as a factor, and the diagonal of a product.

Each is a shortcut of the walk, and declines with None.
"""

from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import require_finite
from cvxpy_rls.compiler.walker import Table, Walker


def _is(expression: Any, name: str) -> bool:
    """With no offset, if it is a diagonal."""
    return type(expression).__name__ == name and not getattr(expression, "k", 0)


def _constant_factor(walk: Walker, product: Any) -> tuple[Array, Array, Array]:
    """The triplets of the constant one of two matrices: the index that stays, the one summed over, and the values."""
    left, right = product.args
    matrix = sp.coo_array(walk.value(left) if left.is_constant() else walk.value(right).T)
    require_finite(matrix.data)
    return matrix.row.astype(np.intp), matrix.col.astype(np.intp), matrix.data.astype(float)


def _varying_factor(product: Any) -> Any:
    """Of a constant matrix and one with variables; otherwise None."""
    if not _is(product, "MulExpression") or any(side.ndim != 2 or 0 in side.shape for side in product.args):
        return None
    left, right = product.args
    return right if left.is_constant() else left if right.is_constant() else None


def _scaled_by_diagonal(walk: Walker, product: Any) -> Affine | None:
    if not _is(diagonal := _varying_factor(product), "diag_vec"):
        return None
    outer, inner, values = _constant_factor(walk, product)
    width = product.shape[1]
    targets = outer * width + inner if diagonal is product.args[1] else inner * width + outer
    return walk.select(walk.function(diagonal.args[0]), inner).scaled(values).summed(targets, prod(product.shape))


def _diagonal_of_product(walk: Walker, atom: Any) -> Affine | None:
    product = atom.args[0]
    if getattr(atom, "k", 0) or (other := _varying_factor(product)) is None:
        return None
    outer, inner, values = _constant_factor(walk, product)
    width = other.shape[1]
    entries = inner * width + outer if other is product.args[1] else outer * width + inner
    return walk.function(other).transformed(outer % atom.size, entries, values, atom.size)


PRODUCT_SHORTCUTS: Table = {
    "MulExpression": _scaled_by_diagonal,
    **dict.fromkeys(("Trace", "trace", "diag_mat"), _diagonal_of_product),
}
