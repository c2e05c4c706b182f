"""The interval behind pos, abs and their relatives."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.epigraph import Epigraph, Writer, group_sizes, share, summed
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.groups import dot
from cvxpy_rls.sets.monotonicity import (
    EVEN,
    NOT_MONOTONE,
    RISING_FROM_ZERO,
    Monotonicity,
    Pieces,
)


class Box(ConvexSet):
    """{lower <= y <= upper} in every entry, with finite ends."""

    lower: float
    upper: float

    def project(self, z: Array) -> Array:
        return z.clip(self.lower, self.upper)

    def jacobian(self, z: Array) -> Blocks:
        return Blocks(((z > self.lower) & (z < self.upper)).astype(float))

    def support(self, u: Array) -> tuple[Array, Array]:
        y = np.sign(u)  # a tie gives 0, which clips to the nearest point
        y *= max(-self.lower, self.upper)
        y.clip(self.lower, self.upper, out=y)
        return dot(y, u), y

    @property
    def monotonicity(self) -> Monotonicity:
        if (self.lower, self.upper) == (0.0, 1.0):
            return RISING_FROM_ZERO._replace(pieces=Pieces((1.0,), has_zero=True))
        if (self.lower, self.upper) == (-1.0, 1.0):
            return EVEN._replace(pieces=Pieces((1.0, -1.0), has_zero=False))
        return NOT_MONOTONE

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """lower · u + (upper - lower) · t, with t >= u and t >= 0."""
        span = self.upper - self.lower
        excess = writer.variables(group_sizes(u, 1))
        of_u = writer.at_most_zero(u - excess)
        of_zero = writer.at_most_zero(-excess)
        value = summed(span * excess + self.lower * u if self.lower else span * excess, width)
        return Epigraph(value, lambda y: (self.lower + span * share(of_u(y), of_u(y) + of_zero(y))).reshape(width, -1))
