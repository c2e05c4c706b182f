"""Kinked atoms, as support functions h(u) = max over y in Y of y·u."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.sets.base import Blocks, ConvexSet


class Support(Rule):
    """The support function of `dual_set`. With a `MultiplierCone`, the smoothed form is an augmented Lagrangian."""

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
