"""What a factor is given once, and what it tells of itself before it is made."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array


class Triangle(NamedTuple):
    """The pattern of a symmetric matrix's lower triangle in CSR form. Each row ends with its diagonal entry."""

    starts: Array
    columns: Array

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def diagonal(self) -> Array:
        """The places of its entries."""
        return self.starts[1:] - 1

    def ones(self) -> sp.csr_matrix:
        return sp.csr_matrix((np.ones(len(self.columns)), self.columns, self.starts), shape=(self.size, self.size))

    def degrees(self) -> Array:
        """Each unknown's number of neighbours."""
        return np.diff(self.starts) + np.bincount(self.columns) - 2

    def renumbered(self, places: Array) -> tuple[Array, Array]:
        """For each entry, the earlier and the later of the places of its two unknowns."""
        rows = np.repeat(places, np.diff(self.starts))
        columns = places[self.columns]
        return np.minimum(rows, columns), np.maximum(rows, columns)


class Costs(NamedTuple):
    factor: float
    solve: float
    bytes: float

    @property
    def step(self) -> float:
        return self.factor + costs.SOLVES_PER_FACTOR * self.solve
