"""The system of an unfolded problem's steps, in whichever form is estimated to be the cheapest."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.linear import Free, SecondOrder, Semidefinite
from cvxpy_rls.cones.scaling import Lorentz, Pair, Spectral
from cvxpy_rls.conic_form import Span, Unfolded
from cvxpy_rls.linalg.kkt.core_factor import CoreFactor
from cvxpy_rls.linalg.kkt.matrix_rows import FewRows, FewVariables
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SolveBoth, SparseFactor
from cvxpy_rls.linalg.plans import SPARSE_OVERHEAD

# A dense core cannot beat a sparse factor that costs at most this many times what it would with no fill.
LITTLE_FILL = 8.0


class System:
    def __init__(self, form: Unfolded, cones: Sequence[Span], memory: float) -> None:
        """W is diagonal but on the `cones`. A second-order cone's two bumps are the columns of two more variables."""
        self._size, self._cones = len(form.costs), cones
        self._matrix, self._bumps, self._signs = _bordered(
            form.matrix, [s for s in cones if s.dual_set == SecondOrder()]
        )
        quadratic, is_hard = form.quadratic.copy(), np.zeros(len(form.offsets), dtype=bool)
        quadratic.resize((self._matrix.shape[1],) * 2)
        if cones and form.spans[0].dual_set == Free() and not form.spans[0].curve:
            is_hard[form.spans[0].rows] = form.softness[form.spans[0].rows] == 0
        arguments = quadratic, self._matrix, is_hard
        self._form: Any
        if matrices := [span for span in cones if span.dual_set == Semidefinite()]:
            options = [
                (option.costs, option) for option in (FewRows(*arguments, matrices), FewVariables(*arguments, matrices))
            ]
        else:
            options = _without_matrices(*arguments)
        self.costs, self._form = min(options, key=lambda option: (option[0].bytes > memory, option[0].factor))
        if self.costs.bytes > memory:
            self.costs = self.costs._replace(factor=math.inf)

    def factor(self, damping: float, weights: Array, pairs: Sequence[Pair]) -> SolveBoth:
        """`weights` is the diagonal of W, and each cone's pair has the rest."""
        bumps = [bump * np.sqrt(pair.diagonal) for pair in pairs if isinstance(pair, Lorentz) for bump in pair.bumps]
        spectral = [pair for pair in pairs if isinstance(pair, Spectral)]
        if bumps:
            self._matrix.data[self._bumps] = np.concatenate(bumps, axis=None)
        diagonal = np.append(np.full(self._size, damping), self._signs)
        inner = self._form.factor(diagonal, weights, *([spectral] if spectral else []))
        if not bumps:
            return inner

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            z, y = inner(np.append(top, 0 * self._signs), bottom)
            return z[: self._size], y

        return solve


def _without_matrices(quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array) -> list[tuple[Costs, Any]]:
    if quadratic.nnz > max(matrix.nnz, quadratic.shape[0] ** 2 / 4):  # dense, whatever the order
        core = CoreFactor(quadratic, matrix, is_hard)
        return [(core.costs, core)]
    sparse = SparseFactor(quadratic, matrix)
    if (guess := sparse.costs()).factor <= LITTLE_FILL * max(sparse.least_cost, SPARSE_OVERHEAD):
        return [(guess, sparse)]
    core = CoreFactor(quadratic, matrix, is_hard)
    return [(guess, sparse), (core.costs, core)]


def _bordered(matrix: sp.csr_array, spans: list[Span]) -> tuple[sp.csr_array, Array, Array]:
    """The matrix with the bumps' columns, the places of their entries, and their variables' own diagonal."""
    if not spans:
        return matrix, np.zeros(0, dtype=np.intp), np.zeros(0)
    everything, rows, columns, signs = np.arange(matrix.shape[0]), [], [], list[float]()
    for span in spans:
        for sign in (1.0, -1.0):
            grid = span.of(everything)
            rows.append(grid.ravel())
            columns.append(np.tile(len(signs) + np.arange(grid.shape[1]), span.width))
            signs += [sign] * grid.shape[1]
    places = np.concatenate(rows), np.concatenate(columns)
    border = sp.csr_array((np.arange(1.0, len(places[0]) + 1), places), shape=(matrix.shape[0], len(signs)))
    whole = sp.hstack([matrix, border], format="csr")
    bumps = np.flatnonzero(whole.indices >= matrix.shape[1])
    return whole, bumps[np.argsort(whole.data[bumps])], np.array(signs)
