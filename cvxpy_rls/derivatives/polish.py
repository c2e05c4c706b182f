"""Making a solution accurate enough for its active set to be known.

Semismooth Newton steps on the optimality conditions do it in one or two steps when the solver's multipliers point to
the right active set. They can cycle when not. Then a round of the augmented Lagrangian method, whose Newton steps have
a line search on a convex function, brings the point nearer, as in QPALM (Hermans, Themelis and Patrinos, 2019,
https://pypi.org/project/qpalm).
"""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.derivatives.augmented import hessian_product, is_idle
from cvxpy_rls.derivatives.kkt_point import KktPoint
from cvxpy_rls.derivatives.minres import minres
from cvxpy_rls.derivatives.network import Atoms
from cvxpy_rls.derivatives.newton_system import EFFORTS, NewtonSystem, Step, planned
from cvxpy_rls.derivatives.preconditioner import Budget
from cvxpy_rls.derivatives.steep_atoms import is_steep, next_anchors

# The residual at which a point is polished, in natural units.
POLISHED = 1e-10

# Newton steps go on while the best residual halves within this many.
PATIENCE = 2
MOST_NEWTON_STEPS = 30

# At a flat minimum such as that of x⁴, each step leaves about a third of the residual. So many in a row show one.
SLOW = 0.2
SLOW_STEPS = 3

# A step's system is solved to this share of its right-hand side, or less closely if that is enough to finish with
# this share to spare.
STEP_TOLERANCES = (1e-6, 1e-2)
SPARE = 0.01

# A round of the augmented Lagrangian method takes μ / compliance as this many infeasibilities, so that they can carry a
# multiplier across its range. It stays between these limits, and falls by this factor at least.
SOFTNESS = 30.0
SOFTNESS_LIMITS = (1e-9, 1e-2)
SOFTNESS_FALL = 0.3
MOST_ROUNDS = 12
ROUND_PATIENCE = 3  # rounds that may pass with no better point

# A round goes on from the last one, unless Newton steps have reached a residual this many times smaller.
AHEAD = 100.0

MOST_DESCENT_STEPS = 50
ALL_DESCENT_STEPS = 120  # in all the rounds; hinge losses that start with no multipliers take about 30
DESCENT_TOLERANCE = 1e-3

# A round ends when the gradient is this share of the infeasibility.
ROUND_TOLERANCE = 1e-2

# A line search ends when the slope is this share of the first.
FLAT_SLOPE = 0.1
MOST_TRIALS = 30
SHORTEST = 1e-4  # share of the bracket, so that an overflow shortens the step a hundredfold


class Polished(NamedTuple):
    system: NewtonSystem  # at the best point that was found
    is_flat: bool  # whether the steps converged only linearly, as they do where the Hessian vanishes


class _Run(NamedTuple):
    point: KktPoint  # the best
    system: NewtonSystem | None  # the last
    slow_steps: int  # in a row, at its end


def polish(point: KktPoint) -> Polished:
    run = best = _newton_steps(point)
    softness = 1.0
    idle_rounds = 0
    steps_left = ALL_DESCENT_STEPS
    for _ in range(MOST_ROUNDS):
        if best.point.residual <= POLISHED or idle_rounds > ROUND_PATIENCE or not steps_left:
            break
        point = best.point if best.point.residual < point.residual / AHEAD else point
        softness = float(np.clip(min(SOFTNESS * point.residual, SOFTNESS_FALL * softness), *SOFTNESS_LIMITS))
        point, steps = _augmented_round(point, softness, min(MOST_DESCENT_STEPS, steps_left))
        steps_left -= steps
        run = _newton_steps(point)
        idle_rounds = 0 if run.point.residual < best.point.residual else idle_rounds + 1
        best = run if run.point.residual < best.point.residual else best._replace(system=None)
    system = best.system
    if system is None or system.point is not best.point:
        system = NewtonSystem(best.point, system)
    return Polished(system, best.slow_steps >= SLOW_STEPS)


def _newton_steps(point: KktPoint) -> _Run:
    best = point
    system = None
    failures = 0
    slow_steps = 0
    for _ in range(MOST_NEWTON_STEPS):
        if best.residual <= POLISHED or failures > PATIENCE or not np.isfinite(point.residual):
            break
        system = NewtonSystem(point, system)
        tolerance = float(np.clip(SPARE * POLISHED / point.residual, *STEP_TOLERANCES))
        step = system.solve(point.gradient, point.misfits, tolerance)
        point = _stepped(point, step)
        failures = 0 if point.residual <= best.residual / 2 else failures + 1
        slow_steps = slow_steps + 1 if not failures and point.residual > SLOW * best.residual else 0
        best = min(best, point, key=lambda each: each.residual)
        if failures and step.is_least:  # too many rows are active, and another step would release none
            break
    return _Run(best, system, slow_steps)


def _stepped(point: KktPoint, step: Step) -> KktPoint:
    centres = {}
    for stage in point.network.atoms:
        if stage.has_multipliers:
            centres[stage] = _slopes(point, stage) + step.dy.get(stage, 0.0)
        elif is_steep(stage.rule, stage.width):
            u = point.arguments[stage] + step.du[stage]
            centres[stage] = next_anchors(stage.rule, point.fitting_argument(stage), u, point.floor(stage))
    return KktPoint(point.network, point.units, point.x + step.dx, centres)


def _slopes(point: KktPoint, stage: Atoms) -> Array:
    """No equation holds an idle atom's slope, so it gets the one that gives it its exact value."""
    idle = is_idle(point, stage)
    if not idle.any():
        return point.slopes[stage]
    return np.where(idle, stage.rule.exact(point.arguments[stage])[1], point.slopes[stage])


def _augmented_round(start: KktPoint, softness: float, most_steps: int) -> tuple[KktPoint, int]:
    """Minimise the augmented Lagrangian, and take its slopes as the next multipliers. It counts its steps."""
    network, units = start.network, start.units
    centres = {stage: start.slopes[stage] for stage in network.atoms if stage.has_multipliers}
    point = KktPoint(network, units, start.x, centres, softness)
    budget = Budget.of(network, 1.0)
    steps = 0
    while steps < most_steps:
        if not max(POLISHED / 10, ROUND_TOLERANCE * point.infeasibility) < point.stationarity < np.inf:
            break
        steps += 1
        moved = _line_search(point, _descent_direction(point, budget), softness)
        if moved is point:
            break
        point = moved
    return KktPoint(network, units, point.x, {stage: point.slopes[stage] for stage in centres}), steps


def _descent_direction(point: KktPoint, budget: Budget) -> Array:
    # Along a direction with no curvature, this keeps the step within the variables' own sizes.
    damping = point.stationarity
    terms, preconditioner, _ = planned(point, budget, None, damping)

    def product(dx: Array) -> Array:
        return hessian_product(point, terms, dx) + damping * point.units.curvatures * dx

    return minres(product, preconditioner.solve, -point.gradient, DESCENT_TOLERANCE, EFFORTS[0].rough_steps).solution


def _line_search(start: KktPoint, direction: Array, softness: float) -> KktPoint:
    """Towards a zero of the slope, which rises along the line. The values would differ only by rounding."""
    first = float(start.gradient @ direction)
    low, low_slope, best = 0.0, first, start
    high, high_slope = 1.0, np.inf
    length = 1.0
    for trial in range(MOST_TRIALS if first < 0 else 0):
        point = KktPoint(start.network, start.units, start.x + length * direction, start.centres, softness)
        slope = float(point.gradient @ direction)
        if abs(slope) <= FLAT_SLOPE * -first or (slope < 0 and length == 1.0):
            return point
        if slope < 0:
            low, low_slope, best = length, slope, point
        else:
            high, high_slope = length, slope
        secant: float = low + (high - low) * low_slope / (low_slope - high_slope) if np.isfinite(high_slope) else low
        # The slope is convex beyond a new kink, so the secant falls short. Its mean with the far end makes up for that.
        length = secant if trial % 2 == 0 and secant > low else np.sqrt(max(secant, SHORTEST * high) * high)
    return best
