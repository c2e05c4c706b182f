"""The product of a map that CVXPY cannot see into with an expression."""

from typing import Any

import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.error import SolverError

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import NotFiniteError, dense
from cvxpy_rls.compiler.rules.affine_atoms import transposed
from cvxpy_rls.compiler.walker import Walker
from cvxpy_rls.oracles.maps.linear import LinearMap


class OperatorProduct(AffAtom):
    """map @ x, for a vector or a matrix x. Nothing is known of the map's signs, so x must be affine for DCP."""

    def __init__(self, x: Any, matrix: LinearMap) -> None:
        self.map = matrix
        super().__init__(x)

    def __deepcopy__(self, memo: dict[Any, Any]) -> Any:
        """A copy shares the map, whose data may be larger than memory."""
        memo[id(self.map)] = self.map
        return super().__deepcopy__(memo)

    def get_data(self) -> list[Any]:
        return [self.map]

    def name(self) -> str:
        return f"operator({self.map.shape[0]} x {self.map.shape[1]}) @ ({self.args[0].name()})"

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.map.shape[0], *self.args[0].shape[1:])

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> Array:
        return self.map.forward(dense(values[0]).T).T

    def graph_implementation(self, *_: Any) -> Any:
        raise SolverError(
            "This problem uses cvxpy_rls.operator, and this solver needs the entries of every matrix. "
            'Solve it with solver="RLS".'
        )

    def _grad(self, values: list[Any]) -> Any:
        raise NotImplementedError("The gradient of operator(A) @ x is A written out, which cvxpy_rls.operator avoids.")


def prepare(matrix: LinearMap) -> None:
    """Make a map ready for this solve, and check its numbers."""
    matrix.prepare()
    # The scaling needs the columns' norms anyway, and they are finite only if every entry is.
    if not np.isfinite(matrix.column_squares).all():
        raise NotFiniteError(
            "NaN" if np.isnan(matrix.column_squares).any() else "an infinity, or squares that overflow"
        )


def operator_product(walk: Walker, atom: OperatorProduct) -> Affine:
    prepare(atom.map)
    height, width = atom.map.shape
    copies = atom.size // height
    product = walk.through(atom.map, transposed(walk.function(atom.args[0]), (width, copies)))
    return transposed(product, (copies, height))
