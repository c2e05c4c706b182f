"""Kinked atoms, as support functions h(u) = max over y in Y of y·u."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Tangent, Writer
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.monotonicity import (
    Monotonicity,
)


class Support(Rule):
    """The support function of `dual_set`. With a `Cone`, the smoothed form is an augmented Lagrangian."""

    dual_set: ConvexSet

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing.CENTRED

    @property
    def finite(self) -> bool:
        return self.dual_set.bounded

    @property
    def kinked(self) -> bool:
        return self.dual_set.bounded

    def exact(self, u: Array) -> tuple[Array, Array]:
        return self.dual_set.support(u)

    def smoothed(self, u: Array, centre: Array | float, mu: Array | float) -> tuple[Array, Array]:
        work = u * (1.0 / mu)
        work += centre
        y = self.dual_set.project(work)
        move = y - centre
        move *= move
        move *= 0.5 * mu
        terms = y * u
        terms -= move
        return (terms[..., 0, :] if u.shape[-2] == 1 else np.sum(terms, axis=-2)), y

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return self.dual_set.jacobian(centre + u * (1.0 / mu)).scaled(1.0 / mu)

    @property
    def monotonicity(self) -> Monotonicity:
        return self.dual_set.monotonicity

    def footprint(self, width: int) -> Footprint:
        return self.dual_set.footprint(width)

    def conic_obstacle(self, width: int, is_priced: bool) -> str | None:
        return self.dual_set.conic_obstacle

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        return self.dual_set.conic_form(writer, u, width)

    def prefers_cones(self, width: int) -> bool:
        return True

    def tangent(self, reading: Array) -> Tangent:
        """The reading is a slope."""
        return Tangent(0.0, self.dual_set.project(reading))
