"""The linear system of a conic form's steps, in whichever form is estimated to be the cheapest.

    [P + regularisation I    A'] [z]   [top   ]
    [A                      -W ] [y] = [bottom]

W is a diagonal, plus what each cone's scaling adds: terms of low rank, or the dense block of a matrix. A term
sign · v v' becomes one more variable, with v for its column and the sign for its diagonal, so the matrix stays sparse.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling
from cvxpy_rls.cones.semidefinite import MatrixScaling
from cvxpy_rls.conic_form import Block, ConicForm
from cvxpy_rls.linalg.kkt.core_factor import CoreFactor
from cvxpy_rls.linalg.kkt.matrix_rows import FewRows, FewVariables
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SolveBoth, SparseFactor
from cvxpy_rls.runtime.stopwatch import stage

# A dense core cannot beat a sparse factor that costs at most this many times what it would with no fill.
LITTLE_FILL = 8.0

# Where a dense core is a rival at all, no sparse factor has cost less than this many times that.
LEAST_FILL = 4.0

# Where the analysis of a sparse factor costs more than this, a dense core is priced first, and may make it needless.
QUICK_ANALYSIS = 4e7

Factorisation = SparseFactor | CoreFactor | FewRows | FewVariables


class System:
    @stage("factors")
    def __init__(self, form: ConicForm, scaled: Sequence[Block], memory: float) -> None:
        """W is diagonal but on the `scaled` blocks. A factor that needs more bytes than `memory` costs infinity."""
        self._size = len(form.costs)
        self._matrix, self._border, self._signs = _bordered(form.matrix, scaled)
        quadratic = form.quadratic.copy()
        quadratic.resize((self._matrix.shape[1],) * 2)
        is_hard = np.zeros(len(form.offsets), dtype=bool)
        if scaled and form.blocks[0].is_free and not form.blocks[0].smooth:
            is_hard[form.blocks[0].rows] = form.softness[form.blocks[0].rows] == 0
        matrices = [block for block in scaled if block.cone and block.cone.is_matrix]
        options = _options(quadratic, self._matrix, is_hard, matrices, memory)
        self.costs, self._factorisation = min(options, key=lambda option: (option[0].bytes > memory, option[0].factor))
        if self.costs.bytes > memory:
            self.costs = self.costs._replace(factor=math.inf)

    @stage("factors")
    def factor(self, regularisation: float, weights: Array, scalings: Sequence[Scaling]) -> SolveBoth:
        """`weights` is the diagonal of W, and the scalings have the rest."""
        if len(self._signs):
            columns = [vector for scaling in scalings for vector in scaling.low_rank]
            self._matrix.data[self._border] = np.concatenate(columns, axis=None)
        diagonal = np.append(np.full(self._size, regularisation), self._signs)
        if isinstance(self._factorisation, FewRows | FewVariables):
            matrices = [scaling for scaling in scalings if isinstance(scaling, MatrixScaling)]
            bordered = self._factorisation.factor(diagonal, weights, matrices)
        else:
            bordered = self._factorisation.factor(diagonal, weights)
        if not len(self._signs):
            return bordered

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            z, y = bordered(np.append(top, np.zeros(len(self._signs))), bottom)
            return z[: self._size], y

        return solve


def cheapest_factor(
    quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array, memory: float
) -> tuple[Costs, SparseFactor | CoreFactor]:
    """For a diagonal W, which is next to zero on the hard rows."""
    options = _options(quadratic, matrix, is_hard, [], memory)
    estimate, factorisation = min(options, key=lambda option: option[0].factor)
    assert isinstance(factorisation, SparseFactor | CoreFactor)
    return estimate, factorisation


def _options(
    quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array, matrices: list[Block], memory: float
) -> list[tuple[Costs, Factorisation]]:
    if matrices:
        by_rows = FewRows(quadratic, matrix, is_hard, matrices)
        by_variables = FewVariables(quadratic, matrix, is_hard, matrices)
        return [(by_rows.costs, by_rows), (by_variables.costs, by_variables)]
    if quadratic.nnz > max(matrix.nnz, quadratic.shape[0] ** 2 / 4):  # dense, whatever the order
        core = CoreFactor(quadratic, matrix, is_hard)
        return [(core.costs, core)]
    sparse = SparseFactor(quadratic, matrix, memory)
    analysis = sparse.analysis_cost
    little_fill = LITTLE_FILL * max(sparse.least_cost, costs.SPARSE_SETUP)
    if analysis <= QUICK_ANALYSIS and sparse.estimate().factor <= little_fill:
        return [(sparse.estimate(), sparse)]
    core = CoreFactor(quadratic, matrix, is_hard)
    # The first sparse factor takes as long again as the analysis.
    is_unbeaten = core.costs.factor <= LEAST_FILL * sparse.least_cost + 2 * analysis / costs.INTERIOR_POINT_STEPS
    if is_unbeaten and core.costs.bytes <= memory:
        return [(core.costs, core)]
    return [(sparse.estimate(), sparse), (core.costs, core)]


def _bordered(matrix: sp.csr_array, blocks: Sequence[Block]) -> tuple[sp.csr_array, Array, Array]:
    """The matrix with a column for each term of low rank, the places of those columns' entries, and their signs."""
    everything = np.arange(matrix.shape[0])
    rows, columns, signs = list[Array](), list[Array](), list[float]()
    for block in blocks:
        grid = block.of(everything)
        for sign in block.cone.low_rank_signs if block.cone else ():
            rows.append(grid.ravel())
            columns.append(np.tile(len(signs) + np.arange(grid.shape[1]), block.width))
            signs += [sign] * grid.shape[1]
    if not signs:
        return matrix, np.zeros(0, dtype=np.intp), np.zeros(0)
    places = np.concatenate(rows), np.concatenate(columns)
    numbers = np.arange(1.0, len(places[0]) + 1)  # which show where stacking has put each entry
    whole = sp.hstack([matrix, sp.csr_array((numbers, places), shape=(matrix.shape[0], len(signs)))], format="csr")
    border = np.flatnonzero(whole.indices >= matrix.shape[1])
    return whole, border[np.argsort(whole.data[border])], np.array(signs)
