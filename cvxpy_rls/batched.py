"""What the paper's two methods ask of a problem: exact values and subgradients, at many points at once."""

from typing import NamedTuple, Protocol

from cvxpy_rls.arrays import Array
from cvxpy_rls.protocol import Check, Scales
from cvxpy_rls.sets.region import Region


class Batched(Protocol):
    """min f_0 subject to f_1, ..., f_m <= 0 over a region. An equality is two of the f_i, of opposite sign.

    Points are the rows of a (K, n) array. Outside the functions' domain f_0 is infinite.
    """

    region: Region
    equalities: Array  # (m + 1,) which of the functions are one side of an equality

    @property
    def passes(self) -> int:
        """Each point counts, although a batch reads the data once."""

    def scale_constraints(self, factor: float) -> None: ...

    def values(self, points: Array) -> Array:
        """f_0 to f_m, (K, m + 1)."""

    def linearise(self, points: Array) -> tuple[Array, Array]:
        """The values, and a subgradient of each, (K, m + 1, n)."""

    def subgradients(self, points: Array, shifts: Array) -> tuple[Array, Array]:
        """The three parts of P, (K, 3), and a subgradient of max(parts - shifts), (K, n).

        The parts are f_0, the largest inequality and the largest residual of an equality, or -inf where there is none.
        From outside the domain, the subgradient points away from it.
        """


class RegionDuals(NamedTuple):
    """The multipliers at one point of a problem whose simple constraints are a region to project on."""

    x: Array
    functions: Array  # of f_1 to f_m
    normal: Array  # the region's share of the Lagrangian's gradient


class ExactFunctions(Protocol):
    """The user's own functions, on which every claim is checked. See `protocol.Smoothed`."""

    scales: Scales
    constant_objective: bool

    def settle(self, x: Array) -> Check: ...

    def recedes(self, x: Array, direction: Array) -> bool: ...
