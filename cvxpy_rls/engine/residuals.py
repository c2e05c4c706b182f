"""How far an iterate is from solving a conic form.

dual residual     P z + q + A'y
primal residual   A z + b + s - softness y
gap               s·y over the cones, plus what the two residuals could be worth
"""

import math
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.conic_form import Block, ConicForm, Iterate


class Errors(NamedTuple):
    primal: float
    dual: float
    gap: float  # relative

    @property
    def worst(self) -> float:
        return max(self) if math.isfinite(sum(self)) else math.inf


class Residuals(NamedTuple):
    primal: Array
    dual: Array
    pull: Array  # A'y
    errors: Errors


def measure(form: ConicForm, iterate: Iterate) -> Residuals:
    z, s, y = iterate
    curvature = form.quadratic @ z
    softened = form.softness * y
    pull = form.transposed @ y
    dual = curvature + form.costs + pull
    primal = form.matrix @ z + form.offsets + s - softened
    form.count_pass()

    objective = (0.5 * curvature + form.costs) @ z + 0.5 * softened @ y + form.constant
    gap = abs(primal @ y) + np.abs(dual) @ np.abs(z)
    for block in form.blocks:
        value, block_gap = _value_and_gap(block, block.of(s), block.of(y))
        objective += value
        gap += block_gap
    relative_gap = gap / (abs(objective) + form.unit)
    return Residuals(
        primal, dual, pull, Errors(np.abs(primal).max(initial=0.0), norm(dual) / math.sqrt(len(z)), relative_gap)
    )


def _value_and_gap(block: Block, s: Array, y: Array) -> tuple[float, float]:
    """What the block adds to the objective, and to the duality gap."""
    if block.smooth is not None:
        return block.smooth.derivatives(-s)[0].sum(), 0.0
    product = float(np.vdot(s, y))
    if block.cone is None:  # a kinked atom, or equalities, whose slacks are zero
        return -product, 0.0
    if block.logs is None:
        return 0.0, product
    side = math.isqrt(block.width)
    of_s, of_y = block.log_cone.log_determinants(s), block.log_cone.log_determinants(y)
    return -float(block.logs @ of_s), abs(product - block.logs @ (side + of_s + of_y - side * np.log(block.logs)))
