"""What a nonlinear atom provides.

Every rule is convex (the compiler negates concave atoms) and maps each group of d entries to one number. Arguments and
gradients have shape (..., d, G) and values (..., G), as in `sets.base`. An elementwise atom has d = 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from enum import Enum, auto
from typing import Any

from cvxpy_rls.arrays import Array
from cvxpy_rls.records import Value
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.groups import squared_distances


class Smoothing(Enum):
    """How a rule gives the default method a finite, differentiable, convex minorant of itself."""

    NONE = auto()  # the atom is one already; `centre` and `mu` are ignored
    CENTRED = auto()  # a kinked atom: its dual problem gains the term -(mu / 2) |y - centre|²
    EXTENDED = auto()  # an atom that is singular at 0: exact from mu upwards, quadratic below; `centre` is ignored


class Rule(Value, ABC):
    """Equal rules compare and hash equal, which lets the compiler merge their atoms into one node."""

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing.NONE

    @property
    def finite(self) -> bool:
        """Whether `exact` is finite everywhere."""
        return True

    @property
    def kinked(self) -> bool:
        """Whether the gradient jumps inside the domain."""
        return False

    @property
    def bend(self) -> float | None:
        """The size of argument over which the atom changes its shape, if it has such a size."""
        return None

    @property
    def steep(self) -> bool:
        """Whether the atom grows exponentially past its bend."""
        return False

    @abstractmethod
    def exact(self, u: Array) -> tuple[Array, Array]:
        """The value (+inf outside the domain, never NaN) and a subgradient (merely finite where there is none)."""

    def smoothed(self, u: Array, centre: Array | float, mu: Array | float) -> tuple[Array, Array]:
        """The minorant's value and gradient. `centre` is (d, G) or a number, and `mu` is (G,) or a number."""
        return self.exact(u)

    @abstractmethod
    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        """A generalised Hessian of the minorant at u, which has no batch axes here."""

    def natural_mu(self, size: Array) -> Array:
        """The mu at which smoothing reaches across arguments whose entries are of this size."""
        return size

    # An atom that sums over data which lies elsewhere, as on a cluster, overrides the rest.

    @property
    def data_work(self) -> float:
        """What an evaluation costs beyond its argument, in dense entries read."""
        return 0.0

    @property
    def merge_family(self) -> Hashable | None:
        """Atoms of one family and width share a node whatever their sizes. Without one, small equal rules do."""
        return None

    def merged_with(self, others: Sequence[Any]) -> "Rule":
        """The rule of a node in which the others' groups follow this one's."""
        return self

    def smoothing_term(self, u: Array, y: Array, centre: Any, mu: Array | float) -> Array:
        """What centred smoothing subtracts from each group's tangent, given the gradient y at u."""
        return 0.5 * mu * squared_distances(y, centre)

    def next_centre(self, u: Array, y: Array, centre: Any, mu: Array | float) -> Any:
        return y

    def along_ray(
        self, u: Array, rate: Array | None, centre: Any, mu: Array | float
    ) -> Callable[[float], tuple[Array, Array]] | None:
        """A cheaper `smoothed` at u + length * rate, if there is one. Its gradient need be right only along the ray."""
        return None
