"""All the blocks of a conic form that have a scaling, as one cone. Vectors have an entry for every row of the form."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling
from cvxpy_rls.conic_form import ConicForm
from cvxpy_rls.engine.interior_point.smooth_terms import SmoothScaling


class ProductCone:
    def __init__(self, form: ConicForm) -> None:
        self.blocks = [block for block in form.blocks if block.cone or block.smooth]
        self.centre = np.zeros(len(form.offsets))
        self.is_constraint = np.zeros(len(form.offsets), dtype=bool)  # in a cone whose product s·y goes to zero
        for block in self.blocks:
            if block.cone:
                block.of(self.centre)[:] = block.cone.centre(block.width)
                self.is_constraint[block.rows] = block.logs is None
        self.degree = float(np.square(self.centre) @ self.is_constraint)
        self.is_symmetric = all(block.cone and block.cone.is_symmetric for block in self.blocks)

    def product(self, s: Array, y: Array) -> float:
        return float((s * self.is_constraint) @ y)

    def with_slopes(self, s: Array, y: Array) -> Array:
        """It sets the smooth terms' multipliers to their slopes."""
        for block in self.blocks:
            if block.smooth:
                block.of(y)[:] = block.smooth.derivatives(-block.of(s))[1]
        return y


class ProductScaling:
    """See `cones.cone.Scaling`."""

    def __init__(self, cone: ProductCone, s: Array, y: Array) -> None:
        self._blocks, self._s = cone.blocks, s
        self.parts: list[Scaling] = []
        self.diagonal = np.zeros(len(s))
        for block in self._blocks:
            if block.cone:
                self.parts.append(block.cone.scaling(block.of(s), block.of(y)))
            elif block.smooth:
                self.parts.append(SmoothScaling(block.smooth, block.of(s)))
            block.of(self.diagonal)[:] = self.parts[-1].diagonal

    def times(self, dy: Array) -> Array:
        result = np.zeros(len(dy))
        for block, part in zip(self._blocks, self.parts, strict=True):
            block.of(result)[:] = part.times(block.of(dy))
        return result

    def affine_side(self) -> Array:
        """What ds + W dy must be to take every product to zero, or to a logarithm's own weight."""
        side = -self._s
        for block, part in zip(self._blocks, self.parts, strict=True):
            if block.smooth:
                side[block.rows] = 0.0
            elif block.logs is not None:
                zero = np.zeros(block.of(side).shape)
                block.of(side)[:] += part.correction(block.logs, zero, zero)
        return side

    def correction(self, target: float, ds: Array, dy: Array, dtau: float) -> Array:
        """The embedding multiplies a logarithm's weight by τ², whose second-order term comes in here."""
        result = np.zeros(len(ds))
        for block, part in zip(self._blocks, self.parts, strict=True):
            own = target if block.logs is None else target + block.logs * dtau**2
            block.of(result)[:] = part.correction(own, block.of(ds), block.of(dy))
        return result

    def recentring(self, target: float, ds: Array, dy: Array) -> Array:
        result = np.zeros(len(ds))
        for block, part in zip(self._blocks, self.parts, strict=True):
            if block.logs is None:
                block.of(result)[:] = part.recentring(target, block.of(ds), block.of(dy))
        return result

    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        of_s = of_y = math.inf
        for block, part in zip(self._blocks, self.parts, strict=True):
            limits = part.longest_steps(block.of(ds), block.of(dy))
            of_s, of_y = min(of_s, limits[0]), min(of_y, limits[1])
        return of_s, of_y
