"""The Schur complement of semidefinite cones: the inner products <F_i, M F_j M>, as a part of a dense core.

With M = R R' it is G'G, where the columns of G are the matrices R'F_i R. Where a program has no interior, its
small eigenvalues are lost in the rounding of that product. The factors G = Q T keep them, at a higher cost. The core is
then solved for w = T x, in which the complement is the identity, and R'(Σ x_i F_i) R is Q w, with no cancellation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.semidefinite import congruence, through_root
from cvxpy_rls.conic_form import Block
from cvxpy_rls.linalg.dense import Solve, symmetric_solver
from cvxpy_rls.linalg.kkt.inner_products import InnerProducts

# Of Householder's reflections, in LAPACK's recursive QR. It takes a quarter of the time that `numpy.linalg.qr` does.
PANEL = 64


class Schur:
    def __init__(self, blocks: Sequence[Block], table: sp.csr_array) -> None:
        """The rows of the table are the blocks', one after another, and its columns are the F_i."""
        ends = np.cumsum([block.rows.stop - block.rows.start for block in blocks])
        self.blocks = [
            block._replace(rows=slice(end - (block.rows.stop - block.rows.start), end))
            for block, end in zip(blocks, ends, strict=True)
        ]
        self.members = np.unique(table.indices)  # the F_i that are not zero
        table = table[:, self.members]
        self.groups = [group for block in self.blocks for group in block.of(np.arange(table.shape[0])).T]
        self.products = [InnerProducts(table[group]) for group in self.groups]
        self.cost = sum(products.cost for products in self.products)
        self.bytes = 24.0 * len(self.members) ** 2
        self.orthogonal_bytes = 16.0 * len(self.members) * table.shape[0] + 2 * self.bytes
        self.is_orthogonal = False

    def at(self, roots: list[Array], places: Array, sign: float, regularisation: float) -> "GramFactor":
        """The core gains the sign times the complement at these places."""
        kind = OrthogonalFactor if self.is_orthogonal and len(places) else GramFactor
        return kind(self, roots, places, sign, regularisation)


class GramFactor:
    def __init__(self, schur: Schur, roots: list[Array], places: Array, sign: float, regularisation: float) -> None:
        self._schur, self._roots, self._places = schur, roots, places
        self._sign, self._regularisation = sign, regularisation

    def solver(self, core: Array) -> Solve:
        return symmetric_solver(self.added_to(core))

    def added_to(self, core: Array) -> Array:
        for products, root in zip(self._schur.products, chain(*self._roots), strict=True):
            where = self._places[products.members]
            if len(where) and np.array_equal(where, np.arange(len(core))):
                core += self._sign * products(root @ root.T)
            elif len(where):
                core[where[:, None], where] += self._sign * products(root @ root.T)
        return core

    def times(self, values: Array) -> Array:
        """M V M."""
        return self._by_block(through_root, self._roots, values)

    def times_solution(self, values: Array, rest: Array) -> Array:
        """M V M, where V is the rest plus the sign times Σ x_i F_i, for the x that the core was last solved for."""
        return self.times(values)

    def _by_block(self, function: Callable[[Array, Array], Array], matrices: list[Array], values: Array) -> Array:
        pairs = zip(matrices, self._schur.blocks, strict=True)
        return np.concatenate([function(matrix, block.of(values)) for matrix, block in pairs], axis=None)


class OrthogonalFactor(GramFactor):
    def solver(self, core: Array) -> Solve:
        places, sign = self._places, self._sign
        # The regularisation moves from the core into G, which then has full rank even where the F_i are dependent.
        core[places, places] -= sign * self._regularisation
        self._reflections = lapack.dgeqrt(min(PANEL, len(places)), self._columns(), overwrite_a=True)[:2]
        triangle = np.asfortranarray(self._reflections[0][: len(places)])
        divide = partial(solve_triangular, triangle, check_finite=False)
        core[places] = divide(core[places], trans="T")
        core[:, places] = divide(core[:, places].T, trans="T").T
        core[places, places] += sign
        solve_core = symmetric_solver(core)

        def solve(vectors: Array) -> Array:
            (right,) = vectors.copy()
            right[places] = divide(right[places], trans="T")
            (solution,) = solve_core(right[None])
            self._w = solution[places]
            solution[places] = divide(self._w)
            return solution[None]

        return solve

    def _columns(self) -> Array:
        """G, with each matrix as its upper triangle."""
        all_products, count = self._schur.products, len(self._places)
        ends = np.cumsum([products.side * (products.side + 1) // 2 for products in all_products])
        rows = np.zeros((count, ends[-1] + count))
        for products, root, end in zip(all_products, chain(*self._roots), ends, strict=True):
            packed = products.packed_images(root)
            rows[products.members, end - packed.shape[1] : end] = packed
        rows[:, ends[-1] :] = math.sqrt(self._regularisation) * np.eye(count)
        return rows.T

    def _times_q(self, w: Array) -> Array:
        padded = np.zeros((len(self._reflections[0]), 1))
        padded[: len(w), 0] = w
        return lapack.dgemqrt(*self._reflections, padded, overwrite_c=True)[0][:, 0]

    def times_solution(self, values: Array, rest: Array) -> Array:
        scaled = self._by_block(congruence, [root.swapaxes(1, 2) for root in self._roots], rest)
        packed, top = self._sign * self._times_q(self._w), 0
        for products, group in zip(self._schur.products, self._schur.groups, strict=True):
            count = products.side * (products.side + 1) // 2
            scaled[group] += products.unpacked(packed[top : top + count])
            top += count
        return self._by_block(congruence, self._roots, scaled)
