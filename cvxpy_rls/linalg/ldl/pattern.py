"""What a factor is given once, and what it tells of itself before it is made."""

from typing import NamedTuple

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


class Costs(NamedTuple):
    factor: float
    solve: float
    bytes: float

    @property
    def step(self) -> float:
        return self.factor + costs.SOLVES_PER_FACTOR * self.solve
