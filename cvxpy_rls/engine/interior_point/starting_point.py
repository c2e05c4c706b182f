"""The first iterate, which lies well inside the cones."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.conic_form import ConicForm, Iterate
from cvxpy_rls.engine.conic_algorithm import State
from cvxpy_rls.engine.interior_point.newton import NewtonSystem, Sides
from cvxpy_rls.engine.interior_point.product_cone import ProductCone, ProductScaling
from cvxpy_rls.engine.residuals import measure

# Rows and costs are of unit size, and a first iterate is at least this far inside.
LEAST_SHIFT = 0.01


def warm_start(form: ConicForm, cone: ProductCone, earlier: State) -> Iterate:
    """The last solve's iterate, moved inside the cones as far as the problem has changed."""
    z, s, y = earlier.iterate
    now, before = measure(form, earlier.iterate).errors, earlier.residuals.errors
    change = min(max(now.primal - before.primal, now.dual - before.dual, 0.0), 1.0)
    s = s + change * cone.centre
    return Iterate(z, s, cone.with_slopes(s, y + change * cone.centre))


def cold_start(form: ConicForm, cone: ProductCone, newton: NewtonSystem) -> Iterate:
    """Mehrotra's: least-squares slacks and multipliers, shifted along the centre. Nonsymmetric cones start on it."""
    centre, zeros = cone.centre, np.zeros(len(form.offsets))
    is_cone, is_symmetric = np.zeros((2, len(zeros)), dtype=bool)
    of_terms = zeros.copy()  # the smooth terms' slacks
    for block in cone.blocks:
        is_cone[block.rows] = block.cone is not None
        is_symmetric[block.rows] = block.cone is not None and block.cone.is_symmetric
        if block.smooth and block.smooth.is_singular:
            of_terms[block.rows] = -1.0
    slopes = cone.with_slopes(of_terms, zeros.copy())
    scaling = ProductScaling(cone, of_terms + centre, centre)
    newton.factor(scaling)

    z, _, of_squares = newton.solve(Sides(0 * form.costs, form.offsets + of_terms), scaling.times(slopes))
    s = of_terms - (form.matrix @ z + form.offsets) * is_cone
    known = np.where(form.softness > 0, of_squares, slopes)
    y = known + newton.solve(Sides(form.costs + form.quadratic @ z + form.transposed @ known, zeros), zeros).y

    # The central path comes down to the logarithms' weights from above.
    heaviest = max((float(block.logs.max()) for block in cone.blocks if block.logs is not None), default=0.0)
    for v in (s, y):
        shift = max(1.5 * _depth(cone, v), LEAST_SHIFT, heaviest**0.5)
        v[is_cone & ~is_symmetric] = 0.0
        v += shift * centre
    if (product := (s * is_cone) @ y) > 0:  # each side moves further in, so that no product is far below the mean
        s, y = s + 0.5 * product / (y @ centre) * centre, y + 0.5 * product / (s @ centre) * centre
    return Iterate(z, s, cone.with_slopes(s, y))


def _depth(cone: ProductCone, v: Array) -> float:
    return max((block.cone.depth(block.of(v)) for block in cone.blocks if block.cone), default=0.0)
