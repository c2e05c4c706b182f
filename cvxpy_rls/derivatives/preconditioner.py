"""A factor of the augmented Lagrangian's Hessian, with the diagonal alone for the terms that would cost too much.

A variable that a bound or a kink of its own holds still needs only its diagonal, so a sparse solution has a small
factor. Where no term is left out, the factor also shows the directions in which the solution is not unique.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, Matrix, random_numbers
from cvxpy_rls.derivatives.augmented import Term
from cvxpy_rls.derivatives.bordered import Bordered, Parts
from cvxpy_rls.derivatives.jacobian_rows import Rows, Structure
from cvxpy_rls.derivatives.kkt_point import KktPoint
from cvxpy_rls.derivatives.network import PERTURBATIONS, VARIABLES, Atoms, Network, Products

# Up to this many variables, a dense factor is done before SciPy has assembled a sparse one.
ALL_DENSE = 300

# A row with more entries is long. Squaring it would cost more than giving it an unknown.
LONG_ROW = 30

# A variable is pinned if its own rows make its diagonal this many times what the others do.
PINNED = 100.0

# A term is written out if that costs less than so many passes, or than a twentieth of a second. Its diagonal usually
# serves a smooth term within 30 steps, and active rows only in hundreds.
SAVED_PASSES = 30
LEAST_BUDGET = 1e8
ACTIVE_ROWS_WORTH = 10.0

# For each entry of a sparse core: assembling it, and its share of the ordering. So many for each row are free, since
# chains and grids are what the diagonal serves worst.
CORE_ENTRY = 1500.0
CHAIN_ENTRIES = 25

# A factor may have as many entries as the model, or this many.
LEAST_ENTRIES = 4e6
LAST_RESORT = 4  # times as many, once the steps without it have failed

# The first of these shares of the diagonal with which the matrix has a factor is added to it.
SHIFTS = (1e-13, 1e-11, 1e-9, 1e-6, 1e-3)

# Each power of the projection onto the null space leaves a thousandth of what rounding adds to it.
POWERS = 3

# What is left of a random vector in the null space, as a share of a typical entry, where there is one.
NULL_SHARE = 1e-3

# Along a null vector, rounding leaves at most this share of the diagonal's curvature: its square, over the first shift.
NULL_CURVATURE = 1e-19
MOST_TRIALS = 4

# The shifts along a null space are made equal, so that its projection is Euclidean, up to this ratio.
MOST_LEVELLING = 1e4


class Budget(NamedTuple):
    work: float
    entries: float

    @classmethod
    def of(cls, network: Network, generosity: float) -> "Budget":
        rows = sum(len(stage.argument.offset) for stage in network.atoms)
        links = sum(matrix.nnz for stage in network.stages for matrix in stage.argument.matrices.values())
        products = [stage for stage in network.stages if isinstance(stage, Products)]
        work = sum(stage.copies * stage.map.work for stage in products)
        work += costs.SPARSE_ENTRY * links + costs.ATOM_ENTRY * rows
        entries = sum(stage.map.bytes / 8 for stage in products) + links + costs.ATOM_ENTRY * rows
        return cls(
            generosity * max(SAVED_PASSES * work, LEAST_BUDGET),
            max(entries, LEAST_ENTRIES) * min(generosity, LAST_RESORT),
        )


class _Gram(NamedTuple):
    """sign × rows' rows, or rows' middle rows."""

    rows: Rows
    sign: float
    middle: Matrix | None = None

    @property
    def is_tall(self) -> bool:
        """Whether its dense part is better multiplied out than kept as long rows."""
        width = self.rows.spread.shape[0]
        return self.middle is None and width > 0 and (self.rows.count > width or self.rows.free <= ALL_DENSE)

    def fits(self, budget: Budget, worth: float) -> bool:
        rows = self.rows
        width = rows.spread.shape[0]
        work = rows.count * rows.work
        lengths = rows.lengths if self.is_tall else np.minimum(rows.lengths + width, rows.free)
        if self.middle is not None:
            entries = min(self.middle.size * lengths.mean() ** 2, rows.free**2)
            return work <= worth * budget.work and entries <= max(budget.entries, self.middle.size)
        is_lifted = _is_lifted(lengths, rows.free) & (not self.is_tall)
        pairs = np.sum(np.square(lengths[~is_lifted]))
        entries = min(pairs, rows.free**2) + lengths[is_lifted].sum()
        work += costs.SPARSE_ENTRY * pairs + CORE_ENTRY * max(entries - CHAIN_ENTRIES * rows.count - ALL_DENSE**2, 0.0)
        if self.is_tall:
            work += costs.DENSE_FLOP * rows.count * width**2 / 2 + costs.cholesky(width)
            entries += width**2
        return work <= worth * budget.work and entries <= budget.entries


class Plan:
    """Which variables are pinned and which terms are written out."""

    def __init__(self, point: KktPoint, terms: list[Term], budget: Budget, excluded: set[Atoms]) -> None:
        self.point = point
        self.terms = terms
        self.is_free = np.ones(len(point.x), dtype=bool)
        if len(point.x) > ALL_DENSE:
            own = sum(map(self._own_diagonal, terms), np.zeros(len(point.x)))
            self.is_free = ~(own > PINNED * (self.diagonal - own))
        structure = Structure(point, self.is_free)
        self.grams: dict[Atoms, list[_Gram]] = {}
        for term in terms:
            if term.stage not in excluded and term.blocks.exact:
                grams = list(_grams(structure, term))
                if all(gram.fits(budget, ACTIVE_ROWS_WORTH if term.stage.has_multipliers else 1.0) for gram in grams):
                    self.grams[term.stage] = grams
        self.left_out = {term.stage for term in terms} - set(self.grams)

    @cached_property
    def diagonal(self) -> Array:
        return self.point.column_squares({term.stage: term.diagonal for term in self.terms})

    @property
    def heaviest(self) -> Atoms:
        """The stage that does most to fill the factor in."""

        def pairs(gram: _Gram) -> float:
            lengths = gram.rows.lengths + gram.rows.spread.shape[0]
            return np.sum(lengths * (lengths - 1)) if gram.middle is None else gram.middle.size

        return max(self.grams, key=lambda stage: sum(map(pairs, self.grams[stage])))

    def _own_diagonal(self, term: Term) -> Array:
        rows = lone_rows(term.stage)
        if not rows.any() or not term.blocks.exact or term.blocks.matrix is not None:
            return np.zeros(len(self.point.x))
        weights = term.diagonal * rows
        if term.blocks.weights is not None:
            weights *= ~term.blocks.weights.any(axis=0)
        return term.stage.argument.squared.matrices[VARIABLES].T @ weights.reshape(-1)


class Preconditioner:
    """`is_affordable` is false, and there is no factor, if the plan's terms fill in beyond the budget."""

    def __init__(self, plan: Plan, budget: Budget, damping: float = 0.0) -> None:
        point = plan.point
        self.is_exact = not plan.left_out
        self.loose = np.zeros(len(point.x), dtype=bool)  # the variables that can move at no cost, where that is known
        self._free = np.flatnonzero(plan.is_free)
        self._pinned = None if plan.is_free.all() else np.where(plan.is_free, 1.0, plan.diagonal)
        rough = point.column_squares({term.stage: term.diagonal for term in plan.terms if term.stage in plan.left_out})
        self._added = (rough + damping * point.units.curvatures)[plan.is_free]
        self._matrix = Bordered(_summed([gram for grams in plan.grams.values() for gram in grams], len(self._added)))
        work, entries = self._matrix.core_cost
        self.is_affordable = not plan.grams or (work <= ACTIVE_ROWS_WORTH * budget.work and entries <= budget.entries)
        if self.is_affordable:
            diagonal = self._matrix.diagonal + self._added
            self._factor(np.maximum(diagonal, point.units.curvatures[plan.is_free]))

    def _factor(self, sizes: Array) -> None:
        self._sizes = sizes
        for share in SHIFTS:
            self._shift = share * sizes
            try:
                self._matrix.factor(self._added + self._shift)
            except np.linalg.LinAlgError:
                continue
            return
        raise np.linalg.LinAlgError("the Hessian at the solution has no factor")

    def solve(self, b: Array) -> Array:
        if self._pinned is None:
            return self._matrix.solve(b)
        x = b / self._pinned
        x[self._free] = self._matrix.solve(b[self._free])
        return x

    def find_null_space(self, product: Callable[[Array], Array]) -> None:
        """By inverse iteration: with S the shift, (A + S)⁻¹ S projects onto the null space of A.

        A long chain has directions that the factor cannot tell from null. The exact product with A can.
        """
        if not self.is_exact:
            return
        roots = np.sqrt(self._sizes)
        move = np.zeros(len(self.loose))
        vector = random_numbers().standard_normal(len(roots)) / roots
        for _ in range(MOST_TRIALS):
            for _ in range(POWERS):
                vector = self._matrix.solve(self._shift * vector)
            shares = np.abs(vector) * roots
            if not shares.max(initial=0.0) > NULL_SHARE:
                return
            move[self._free] = vector
            if move @ product(move) <= NULL_CURVATURE * (shares @ shares):
                self.loose[self._free] = moves = shares > NULL_SHARE**2 * shares.max()
                level = np.minimum(self._sizes[moves].max(), MOST_LEVELLING * self._sizes)
                self._factor(np.where(moves, level, self._sizes))
                return

    def in_range(self, vector: Array, is_force: bool) -> Array:
        """A move or a force without its part in the null space."""
        if not self.loose.any():
            return vector
        vector = vector.copy()
        for _ in range(POWERS):
            free = vector[self._free]
            null = self._shift * self._matrix.solve(free) if is_force else self._matrix.solve(self._shift * free)
            vector[self._free] -= null
        return vector


def lone_rows(stage: Atoms) -> Array:
    """The entries of its argument that read one variable and nothing else, (width, groups)."""
    terms = np.zeros(len(stage.argument.offset))
    for block, matrix in stage.argument.matrices.items():
        if block != PERTURBATIONS:
            terms += np.diff(matrix.indptr) * (1 if block == VARIABLES else 2)
    return (terms == 1).reshape(stage.width, -1)


def _is_lifted(lengths: Array, variables: int) -> Array:
    """Long rows get unknowns of their own, unless there are more of them than of variables."""
    is_long = lengths > LONG_ROW
    return is_long & (np.count_nonzero(is_long) <= variables)


def _grams(structure: Structure, term: Term) -> Iterator[_Gram]:
    blocks, stage = term.blocks, term.stage
    entries = blocks.diagonal.size
    weights = (term.weights * blocks.diagonal).reshape(-1)
    if len(chosen := np.flatnonzero(weights)):
        picked = sp.csr_array((np.sqrt(weights[chosen]), chosen, np.arange(len(chosen) + 1)), (len(chosen), entries))
        yield _Gram(Rows(structure, stage, picked), 1.0)
    if blocks.directions is not None and blocks.weights is not None:
        signed = term.weights * blocks.weights
        for sign in (1.0, -1.0):
            kinds, groups = np.nonzero(sign * signed > 0)
            if len(groups):
                values = blocks.directions[kinds, :, groups] * np.sqrt(sign * signed[kinds, groups])[:, None]
                columns = np.arange(stage.width) * stage.size + groups[:, None]
                starts = stage.width * np.arange(len(groups) + 1)
                combined = sp.csr_array((values.reshape(-1), columns.reshape(-1), starts), (len(groups), entries))
                combined.eliminate_zeros()
                yield _Gram(Rows(structure, stage, combined), sign)
    if blocks.matrix is not None:
        root = np.sqrt(term.weights[0] * blocks.matrix_weight)
        yield _Gram(Rows(structure, stage, root * sp.eye_array(entries, format="csr")), 1.0, blocks.matrix)


def _summed(grams: list[_Gram], size: int) -> Parts:
    written = {gram.rows: gram.rows.written_out() for gram in grams if gram.middle is not None}
    in_border = np.full(size, size <= ALL_DENSE)
    for gram in grams:
        if gram.is_tall:
            in_border[gram.rows.spread.indices] = True
        elif isinstance(gram.middle, np.ndarray):
            in_border[written[gram.rows].indices] = True
    parts = Parts(size, np.flatnonzero(in_border))
    for gram in grams:
        if gram.is_tall:
            _add_tall(parts, gram)
        elif gram.middle is None:
            _add_sparse(parts, gram)
        elif isinstance(gram.middle, np.ndarray):
            spread = written[gram.rows][:, parts.border].T
            parts.corner += spread @ (spread @ gram.middle).T
        else:
            parts.sparse += written[gram.rows].T @ gram.middle @ written[gram.rows]
    return parts


def _add_tall(parts: Parts, gram: _Gram) -> None:
    spread = gram.rows.spread[:, parts.border].T
    square = np.zeros((spread.shape[1],) * 2)
    for sparse, dense in gram.rows.strips():
        square += dense.T @ dense
        if sparse.nnz:
            parts.sparse += gram.sign * (sparse.T @ sparse)
            variables, places = np.unique(sparse.indices, return_inverse=True)
            packed = sp.csr_array((gram.sign * sparse.data, places, sparse.indptr), (len(dense), len(variables)))
            parts.crossings.append((variables, (spread @ (packed.T @ dense).T).T))
    parts.corner += gram.sign * (spread @ (spread @ square).T)


def _add_sparse(parts: Parts, gram: _Gram) -> None:
    rows = gram.rows
    if not _is_lifted(np.minimum(rows.lengths + rows.spread.shape[0], rows.free), rows.free).any():
        pieces = (strip.sparse for strip in rows.strips()) if not rows.spread.nnz else [rows.written_out()]
        for piece in pieces:
            parts.sparse += gram.sign * (piece.T @ piece)
        return
    written = rows.written_out()
    is_long = np.diff(written.indptr) > LONG_ROW
    parts.add_long(written[is_long], gram.sign)
    short = written[~is_long]
    parts.sparse += gram.sign * (short.T @ short)
