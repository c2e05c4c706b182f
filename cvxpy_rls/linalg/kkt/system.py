"""The linear system of a conic form's steps, in whichever form is estimated to be the cheapest.

    [P + regularisation I    A'] [z]   [top   ]
    [A                      -W ] [y] = [bottom]

W is a diagonal, plus what each cone's scaling adds: terms of low rank, small dense blocks, or the block of a matrix.
A term sign · v v' becomes one more variable, with v for its column and the sign for its diagonal, so the matrix stays
sparse. `small_cones` and `matrix_rows` deal with the others.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling
from cvxpy_rls.cones.semidefinite import MatrixScaling
from cvxpy_rls.conic_form import Block, ConicForm
from cvxpy_rls.linalg.kkt.core_factor import CoreFactor
from cvxpy_rls.linalg.kkt.matrix_rows import FewRows, FewVariables, SolveWithMatrices
from cvxpy_rls.linalg.kkt.small_cones import SmallCones
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SparseFactor
from cvxpy_rls.linalg.ldl.factor import HEAVY
from cvxpy_rls.runtime.stopwatch import stage

# A dense core cannot beat a sparse factor that costs at most this many times what it would with no fill.
LITTLE_FILL = 8.0

# Where a dense core is a rival at all, no sparse factor has cost less than this many times that.
LEAST_FILL = 4.0

# Where the analysis of a sparse factor costs more than this, a dense core is priced first, and may make it needless.
QUICK_ANALYSIS = 4e7

# In a model with rows enough for so many of them, matrices of at most so many entries are small cones.
MANY_MATRICES = 20
SMALL_MATRIX = 25

Factorisation = SparseFactor | CoreFactor | FewRows | FewVariables


class Solution(NamedTuple):
    z: Array
    y: Array
    scaled: Array  # the scalings' share of W y


class System:
    @stage("factors")
    def __init__(self, form: ConicForm, scaled: Sequence[Block], memory: float) -> None:
        """W is diagonal but on the `scaled` blocks. A factor that needs more bytes than `memory` costs infinity."""
        self._size, self._blocks, self._memory = len(form.costs), scaled, memory
        self._is_small = [_is_small(block, len(form.offsets)) for block in scaled]
        self._is_matrix = [
            bool(block.cone and block.cone.is_matrix) and not is_small
            for block, is_small in zip(scaled, self._is_small, strict=True)
        ]
        small, matrices = list(compress(scaled, self._is_small)), list(compress(scaled, self._is_matrix))
        self._small = SmallCones(form.matrix, small) if small else None
        self._matrix, self._border, self._signs = _bordered(self._small.matrix if self._small else form.matrix, scaled)
        self._is_own = self._matrix.indices < self._size if self._small else None
        quadratic = form.quadratic.copy()
        quadratic.resize((self._matrix.shape[1],) * 2)
        is_hard = np.zeros(len(form.offsets), dtype=bool)
        if scaled and form.blocks[0].is_free and not form.blocks[0].smooth:
            is_hard[form.blocks[0].rows] = form.softness[form.blocks[0].rows] == 0

        options = _options(quadratic, self._matrix, is_hard, matrices, memory)
        self.costs, self._factorisation = min(options, key=lambda option: (option[0].bytes > memory, option[0].factor))
        if self.costs.bytes > memory:
            self.costs = self.costs._replace(factor=math.inf)

        # A large matrix's rows are eliminated with their own W, and so are the variables that its entries own.
        self.regularised_rows = np.ones(len(form.offsets), dtype=bool)
        self.regularised_variables = np.ones(self._size, dtype=bool)
        for block in matrices:
            self.regularised_rows[block.rows] = False
        if isinstance(self._factorisation, FewRows):
            self.regularised_variables[self._factorisation.owned] = False

    def sharpen(self) -> bool:
        """Make later factors in a slower and more accurate way. Returns whether there is one that was not in use."""
        if not isinstance(self._factorisation, FewRows | FewVariables):
            return False
        schur = self._factorisation.schur
        if schur.is_orthogonal or schur.orthogonal_bytes > self._memory:
            return False
        schur.is_orthogonal = True
        return True

    @stage("factors")
    def factor(
        self, regularisation: float, weights: Array, scalings: Sequence[Scaling]
    ) -> Callable[[Array, Array], Solution]:
        """`weights` is the diagonal of W, and the scalings have the rest. The solver is given top and bottom."""
        if self._small:
            roots = [scaling.root for scaling in compress(scalings, self._is_small)]
            self._matrix.data[self._is_own], weights = self._small.combine(roots, weights)
        if len(self._signs):
            columns = [vector for scaling in scalings for vector in scaling.low_rank]
            self._matrix.data[self._border] = np.concatenate(columns, axis=None)
        diagonal = np.append(np.full(self._size, regularisation), self._signs)
        if isinstance(self._factorisation, FewRows | FewVariables):
            matrices = [each for each in compress(scalings, self._is_matrix) if isinstance(each, MatrixScaling)]
            return partial(self._solve, self._factorisation.factor(diagonal, weights, matrices), scalings)
        inner = self._factorisation.factor(diagonal, weights)
        return partial(self._solve, lambda top, bottom: (*inner(top, bottom), np.zeros(len(bottom))), scalings)

    def _solve(self, inner: SolveWithMatrices, scalings: Sequence[Scaling], top: Array, bottom: Array) -> Solution:
        if len(self._signs):
            top = np.append(top, np.zeros(len(self._signs)))
        z, y, scaled = inner(top, self._small.forward(bottom) if self._small else bottom)
        if self._small:
            self._small.back(y)
        for block, scaling, is_matrix in zip(self._blocks, scalings, self._is_matrix, strict=True):
            if not is_matrix:
                block.of(scaled)[:] = scaling.times(block.of(y))
        return Solution(z[: self._size], y, scaled)


def _is_small(block: Block, rows: int) -> bool:
    if block.cone is None:
        return False
    is_narrow = block.width <= SMALL_MATRIX and rows >= MANY_MATRICES * block.width
    return block.cone.is_small or (block.cone.is_matrix and is_narrow)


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
        by_variables = FewVariables(quadratic, matrix, is_hard, matrices, memory)
        return [(by_rows.costs, by_rows), (by_variables.costs, by_variables)]
    if quadratic.nnz > max(matrix.nnz, quadratic.shape[0] ** 2 / 4):  # dense, whatever the order
        core = CoreFactor(quadratic, matrix, is_hard)
        return [(core.costs, core)]
    sparse = SparseFactor(quadratic, matrix, memory)
    analysis = sparse.analysis_cost
    little_fill = LITTLE_FILL * max(sparse.least_cost, costs.SPARSE_SETUP)
    block_cost = _block_cost(matrix) if analysis <= QUICK_ANALYSIS else 0.0
    if analysis <= QUICK_ANALYSIS and 2 * block_cost <= little_fill and sparse.estimate().factor <= little_fill:
        return [(sparse.estimate(), sparse)]
    core = CoreFactor(quadratic, matrix, is_hard)
    # The first sparse factor takes as long again as the analysis.
    is_unbeaten = (
        core.costs.factor
        <= LEAST_FILL * sparse.least_cost + min(block_cost, HEAVY) + 2 * analysis / costs.INTERIOR_POINT_STEPS
    )
    if is_unbeaten and core.costs.bytes <= memory:
        return [(core.costs, core)]
    return [(sparse.estimate(), sparse), (core.costs, core)]


def _block_cost(matrix: sp.csr_array) -> float:
    """About what a factor by columns spends on the dense blocks. An entry costs the shorter of its row and column."""
    lengths = np.diff(matrix.indptr)
    uses = np.bincount(matrix.indices)
    return costs.COLUMN_FLOP * float(np.minimum(lengths.repeat(lengths), uses[matrix.indices]).sum())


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
