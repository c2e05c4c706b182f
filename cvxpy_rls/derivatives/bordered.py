"""A positive semidefinite matrix that is summed from parts, and its factor.

The variables under dense data are a dense border, and the others a sparse core. A long row r is not multiplied out: it
becomes an unknown of the core, whose Schur complement in [[A, r'], [r, -1]] is A + r'r. The core has a sparse LDL'
factor, and the border's Schur complement a Cholesky factor.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl import SparseLDL
from cvxpy_rls.linalg.ldl.pattern import Triangle

# The border's columns pass through the core's factor this many at a time, which bounds the memory that they take.
BATCH = 16


class Parts:
    """Σ signs_i long_i' long_i + sparse + corner on the border + each crossing, from some variables to the border, and
    its transpose."""

    def __init__(self, size: int, border: Array) -> None:
        self.border = border
        self.sparse = sp.csr_array((size, size))
        self.corner = np.zeros((len(border), len(border)))
        self.crossings: list[tuple[Array, Array]] = []
        self.long = sp.csr_array((0, size))
        self.signs = np.zeros(0)

    def add_long(self, rows: sp.csr_array, sign: float) -> None:
        self.long = sp.vstack([self.long, rows], format="csr")
        self.signs = np.append(self.signs, np.full(rows.shape[0], sign))


class Bordered:
    """It takes the parts over. `factor` may be called again, and raises `LinAlgError` where it needs a larger shift."""

    def __init__(self, parts: Parts) -> None:
        size = parts.sparse.shape[0]
        border = self._border = parts.border
        core = self._core = np.setdiff1d(np.arange(size), border, assume_unique=True)
        self.diagonal = parts.sparse.diagonal() + parts.long.power(2).T @ parts.signs
        self.diagonal[border] += parts.corner.diagonal()
        self._corner = parts.corner
        self._corner += parts.sparse[border][:, border].toarray() if len(core) else parts.sparse.toarray()
        self._unknowns = 0
        if len(core):
            self._assemble_core(parts)
        else:
            long = parts.long.toarray()
            self._corner += (long.T * parts.signs) @ long
            self._add_crossings(parts, np.zeros(size, dtype=np.intp))

    def _assemble_core(self, parts: Parts) -> None:
        core, border = self._core, self._border
        size = parts.sparse.shape[0]
        rows = sp.vstack([parts.sparse[core], parts.long], format="csr")
        self._unknowns = rows.shape[0]
        lower = sp.tril(rows[:, core], format="csr")
        lower.resize((self._unknowns, self._unknowns))
        self._pivots = np.append(np.maximum(lower.diagonal()[: len(core)], 0.0), -parts.signs)
        # Every diagonal entry is stored, as the last of its row.
        self._lower = sp.csr_array(sp.tril(lower, -1) + sp.eye_array(self._unknowns))
        self._lower.sort_indices()
        self._ldl = SparseLDL(Triangle(self._lower.indptr, self._lower.indices), self._pivots < 0)
        coupling = rows[:, border]
        is_touched = np.diff(coupling.indptr) > 0
        places = np.full(size, -1)
        places[core] = np.arange(len(core))
        for variables, _ in parts.crossings:
            is_touched[places[variables][places[variables] >= 0]] = True
        self._touched = np.flatnonzero(is_touched)
        self._coupling = coupling[self._touched].toarray()
        places[core] = (np.cumsum(is_touched) - 1)[: len(core)]
        self._add_crossings(parts, places)

    def _add_crossings(self, parts: Parts, places: Array) -> None:
        """`places` gives a variable of the core its row of the coupling."""
        in_border = np.full(len(places), -1)
        in_border[self._border] = np.arange(len(self._border))
        while parts.crossings:
            variables, block = parts.crossings.pop()
            inside = in_border[variables] >= 0
            self._corner[in_border[variables[inside]]] += block[inside]
            self._corner[:, in_border[variables[inside]]] += block[inside].T
            if not inside.all():
                self._coupling[places[variables[~inside]]] += block[~inside]

    @property
    def core_cost(self) -> tuple[float, float]:
        """The work of the core's factor and of the border's way through it, and the numbers that the factor holds."""
        if not self._unknowns:
            return 0.0, 0.0
        costs = self._ldl.costs
        return costs.factor + len(self._border) * costs.solve * (len(self._touched) > 0), costs.bytes / 8

    def factor(self, shift: Array) -> None:
        """Of the matrix plus diag(shift)."""
        schur = self._corner + np.diag(shift[self._border])
        if self._unknowns:
            pivots = self._pivots.copy()
            pivots[: len(self._core)] += shift[self._core]
            self._lower.data[self._lower.indptr[1:] - 1] = pivots
            self._ldl.factor(self._lower.data)
            self._ldl.solve(np.ones(self._unknowns))  # a zero pivot may show only now
            for first in range(0, len(self._border) if len(self._touched) else 0, BATCH):
                columns = self._coupling[:, first : first + BATCH].T
                solved = np.array([self._ldl.solve(self._spread(column))[self._touched] for column in columns])
                schur[first : first + BATCH] -= solved @ self._coupling
        if len(schur):
            self._cholesky = cho_factor(schur.T, overwrite_a=True, check_finite=False)

    def _spread(self, touched: Array) -> Array:
        vector = np.zeros(self._unknowns)
        vector[self._touched] = touched
        return vector

    def solve(self, b: Array) -> Array:
        if not self._unknowns:
            return cho_solve(self._cholesky, b, check_finite=False) if len(b) else b
        x = np.empty(len(b))
        right = np.zeros(self._unknowns)
        right[: len(self._core)] = b[self._core]
        solved = self._ldl.solve(right)
        if len(self._border):
            reduced = b[self._border] - solved[self._touched] @ self._coupling
            x[self._border] = on_border = cho_solve(self._cholesky, reduced, check_finite=False)
            solved = self._ldl.solve(right - self._spread(self._coupling @ on_border))
        x[self._core] = solved[: len(self._core)]
        return x
