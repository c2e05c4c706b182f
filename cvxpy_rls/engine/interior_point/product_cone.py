"""All the blocks of a conic form that have a scaling, as one cone. Vectors have an entry for every row of the form."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling
from cvxpy_rls.conic_form import Block, ConicForm
from cvxpy_rls.engine.interior_point.smooth_terms import SmoothScaling
from cvxpy_rls.sets.groups import dot

# A logarithm's product s·y is steered to its weight, but up by at most this factor in a step. A Newton step that aims
# much higher is cut short by the boundary, and leaves the product lower than it was.
LARGEST_RISE = 4.0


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

    def log_products(self, block: Block, s: Array, y: Array) -> Array:
        """For each group of a block with `logs`: s·y for each unit of its degree. At a solution that is the weight."""
        return dot(block.of(s), block.of(y)) / dot(block.of(self.centre), block.of(self.centre))

    def log_excess(self, s: Array, y: Array) -> float:
        """How far the logarithms' products lie above their weights. It is a part of the gap, as `product` is."""
        excess = 0.0
        for block in self.blocks:
            if block.logs is not None:
                degrees = dot(block.of(self.centre), block.of(self.centre))
                excess += float(degrees @ np.maximum(self.log_products(block, s, y) - block.logs, 0.0))
        return excess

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
        self._logs = [
            None if block.logs is None else np.minimum(block.logs, LARGEST_RISE * cone.log_products(block, s, y))
            for block in self._blocks
        ]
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
        for block, part, logs in zip(self._blocks, self.parts, self._logs, strict=True):
            if block.smooth:
                side[block.rows] = 0.0
            elif logs is not None:
                zero = np.zeros(block.of(side).shape)
                block.of(side)[:] += part.correction(logs, zero, zero)
        return side

    def correction(self, target: float, ds: Array, dy: Array, dtau: float) -> Array:
        """The embedding multiplies a logarithm's weight by τ², whose second-order term comes in here."""
        result = np.zeros(len(ds))
        for block, part, logs in zip(self._blocks, self.parts, self._logs, strict=True):
            own = target if logs is None else target + logs * dtau**2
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
