"""What a nonlinear atom provides.

Every rule is convex (the compiler negates concave atoms) and maps each group of d entries to one number. Arguments and
gradients have shape (..., d, G) and values (..., G), as in `sets.base`. An elementwise atom has d = 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.records import Value
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Tangent, Writer
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.groups import dot, squared_distances
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    Monotonicity,
)


class Smoothing(Enum):
    """How a rule gives the level-set method a finite, differentiable, convex minorant of itself."""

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

    @property
    def monotonicity(self) -> Monotonicity:
        """Presolve leaves alone the slack variables under an atom that does not give it."""
        return NOT_MONOTONE

    # The conic form. By default, an elementwise atom that only the objective reads stays there as a smooth term.

    @property
    def is_smooth_term(self) -> bool:
        """Whether its conic form is that default."""
        return type(self).conic_form is Rule.conic_form

    def conic_obstacle(self, width: int, is_priced: bool) -> str | None:
        """Why it has no conic form, as the end of a sentence on the atom; None if it has one.

        An atom is priced if only the objective reads it.
        """
        if not self.is_smooth_term:
            return None
        if width > 1 or self.smoothing is Smoothing.CENTRED:
            return "has no conic form"
        return None if is_priced else "has a conic form only as a term of the objective"

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        """Given `prices`, its weights in the objective, it may add itself to that and have the value zero."""
        assert prices is not None
        return Epigraph(writer.constant(np.zeros(len(prices))), writer.add_smooth(self, u, prices))

    def prefers_cones(self, width: int) -> bool:
        """Whether the interior-point method takes it in cones even in the objective, where ADMM keeps it whole."""
        return False

    def tangent(self, reading: Array) -> Tangent:
        """From the reading of its conic form, which by default is the argument at which the tangent touches.

        The judge's bound rests on it, so it must lie below the atom whatever the reading.
        """
        value, slope = self.exact(reading)
        return Tangent(value - dot(slope, reading), slope)

    def footprint(self, width: int) -> Footprint:
        return Footprint()

    @property
    def is_singular(self) -> bool:
        return self.smoothing is Smoothing.EXTENDED

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """The values, slopes and curvatures of an elementwise atom."""
        return *self.exact(u), self.curvature(u, 0.0, 0.0).diagonal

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
