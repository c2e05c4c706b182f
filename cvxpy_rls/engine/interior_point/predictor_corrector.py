"""Barrier steps: Newton's method on the point and the multipliers together, with Mehrotra's predictor and corrector."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling
from cvxpy_rls.conic_form import Dialect, Iterate
from cvxpy_rls.engine.conic_algorithm import ConicAlgorithm, State
from cvxpy_rls.engine.interior_point.smooth_terms import SmoothScaling
from cvxpy_rls.engine.residuals import measure
from cvxpy_rls.linalg.kkt.sparse_factor import SolveBoth
from cvxpy_rls.linalg.kkt.system import System
from cvxpy_rls.linalg.ldl import ZeroPivot

# Quadratic terms around the last point and multipliers keep the factor stable. Their weight starts here, and then
# moves within this range to where they spoil a step as much as rounding does, once either is this share of a residual.
FIRST_DAMPING = 1e-8
DAMPING = (1e-14, 1e-6)
NOTICEABLE = 1e-3

# A step that misses its equations by this share of the residuals is refined; at this multiple it is factored again.
ROUGH = 0.1
SPOILT = 10.0
MOST_REFINEMENTS = 3

# A predictor that can go less far than this is mostly error, so the corrector sees it shortened in proportion.
TRUSTED = 0.3

# A step goes this share of the way to the boundary, less this share of what it falls short of a full one. Without the
# second, semidefinite programs took up to three times the steps.
BOUNDARY = 0.99
CAUTION = 0.15

# A limit further off than this many typical moves pulls the start no harder than one at that distance.
FAR = 100.0

# Steps this short, with multipliers this many times their first size, show that the start was too near the boundary.
# The iterate is then moved inside again, which takes a maximum drawdown from 54 steps or a stall to about 30.
SHORT = 0.4
OUTGROWN = 10.0


class InteriorPoint(ConicAlgorithm):
    name = "interior_point"
    dialect = Dialect(has_kinks=False, has_smooth_terms=True)
    usual_steps, round_steps, aim, patience = costs.INTERIOR_POINT_STEPS, 5, 1e-2, 8

    def _analyse(self, memory: float, decompositions: float) -> tuple[System, float]:
        self.form = form = self._form
        self._transposed = form.transposed
        self._cones = [span for span in form.blocks if span.cone]
        self._curves = [(span, span.smooth) for span in form.blocks if span.smooth]
        self._spans = self._cones + [span for span, _ in self._curves]
        system, count = System(form, self._spans, memory), len(form.offsets)
        self._axis, self._is_inside, self._is_damped = np.zeros(count), np.zeros(count, bool), np.ones(count, bool)
        for span in self._cones:
            assert span.cone
            span.of(self._axis)[:] = -span.cone.inward(span.width)
            self._is_inside[span.rows], self._is_damped[span.rows] = True, not span.cone.is_matrix
        self._degree = max(sum(self._axis[cone.rows].sum() for cone in self._cones if cone.logs is None), 1.0)
        self._is_linear = not (form.quadratic.nnz or form.softness.any() or self._curves)
        cost = system.costs.factor + 2 * system.costs.solve
        return system, cost + costs.interior_point_step(count, len(self._spans), decompositions)

    def _first_iterate(self, earlier: State | None) -> Iterate:
        """A new iterate, or the last one moved inside the cones as far as the problem has changed."""
        self._damping, self._short_steps, self._first_size = FIRST_DAMPING, 0, math.inf
        if earlier is None:
            return self._damped_enough(self._cold_start)
        z, s, y = earlier.iterate
        now, before = measure(self.form, earlier.iterate).errors, earlier.residuals.errors
        change = min(max(now.primal - before.primal, now.dual - before.dual, 0.0), 1.0)
        return self._on_curves(Iterate(z, s + change * self._axis, y + change * self._axis))

    def _damped_enough(self, attempt: Callable[[], Iterate | None]) -> Iterate:
        """Try again with more damping while a pivot is zero, or the attempt finds its factor spoilt by rounding."""
        while True:
            try:
                if (result := attempt()) is not None:
                    return result
            except ZeroPivot:
                if self._damping >= DAMPING[1]:
                    raise
            self._damping = min(100 * self._damping, DAMPING[1])

    def _cold_start(self) -> Iterate:
        """A least-squares point and multipliers, moved well inside the cones."""
        form, axis = self.form, self._axis
        far = np.maximum(-form.offsets * axis / FAR, 1.0)
        s, is_term = axis * far, form.softness > 0
        for span, curve in self._curves:
            s[span.rows], is_term[span.rows] = -float(curve.is_singular), True
        _, first, slopes = self._on_curves(Iterate(form.costs, s * is_term, 0 * s))
        pairs = self._pairs(s, axis / far)
        solve = self._factor(pairs)
        z, pulls = solve(0 * form.costs, -form.offsets - first - self._weighed(pairs, slopes))
        pulls = np.where(form.softness > 0, pulls, slopes)
        y = pulls + solve(-form.costs - form.quadratic @ z - self._transposed @ pulls, 0 * axis)[1]
        s = first - (form.matrix @ z + form.offsets) * self._is_inside
        for v in (s, y):
            depth = max((cone.dual_set.support(-cone.of(v))[0].max() for cone in self._cones), default=0.0)
            v += max(1.5 * depth, 1 / FAR) * axis
        if (product := (s * (self._is_inside & (far == 1))) @ y) > 0:
            near = axis * (far == 1)
            s, y = s + 0.5 * product / (y @ near) * axis, y + 0.5 * product / (s @ near) * axis
        self._first_size = np.abs(y * axis).max(initial=0.0)
        return self._on_curves(Iterate(z, s, y))

    def _on_curves(self, iterate: Iterate) -> Iterate:
        """It sets the curves' multipliers to their slopes."""
        for span, curve in self._curves:
            span.of(iterate.y)[:] = curve.derivatives(-span.of(iterate.s))[1]
        return iterate

    def _pairs(self, s: Array, y: Array) -> list[Scaling]:
        pairs: list[Scaling] = [cone.cone.scaling(cone.of(s), cone.of(y)) for cone in self._cones if cone.cone]
        return pairs + [SmoothScaling(curve, span.of(s)) for span, curve in self._curves]

    def _merit(self, state: State) -> float:
        """The relative gap may rise for a while, as the objective comes down from afar."""
        errors = state.residuals.errors
        return max(errors.primal, errors.dual) + self._product(*state.iterate[1:]) / self._degree

    def _product(self, s: Array, y: Array) -> float:
        return sum(float(s[cone.rows] @ y[cone.rows]) for cone in self._cones if cone.logs is None)

    def _factor(self, pairs: list[Scaling]) -> SolveBoth:
        weights = self.form.softness + self._damping
        for cone, pair in zip(self._spans, pairs, strict=True):
            cone.of(weights)[:] += pair.diagonal
        return self._system.factor(self._damping, weights, pairs)

    def _weighed(self, pairs: list[Scaling], dy: Array) -> Array:
        result = np.zeros(len(dy))
        for cone, pair in zip(self._spans, pairs, strict=True):
            cone.of(result)[:] = pair.times(cone.of(dy))
        return result

    def _lengths(self, pairs: list[Scaling], ds: Array, dy: Array, share: float) -> tuple[float, float]:
        """For the point and for the multipliers. A quadratic term ties the two."""
        limits = [pair.longest_steps(cone.of(ds), cone.of(dy)) for cone, pair in zip(self._spans, pairs, strict=True)]
        primal, dual = (min(share * min(each), 1.0) for each in zip((math.inf, math.inf), *limits, strict=True))
        return (primal, dual) if self._is_linear else (min(primal, dual),) * 2

    def _next_iterate(self, state: State) -> Iterate:
        self.iterate, (self._primal, self._dual, self.errors) = state
        z, s, y = self.iterate
        pairs = self._pairs(s, y)
        step = self._damped_enough(partial(self._direction, pairs))
        primal, dual = self._lengths(pairs, step.s, step.y, BOUNDARY)
        share = 1 - CAUTION * (1 - min(primal, dual))
        primal, dual = share * primal, share * dual
        z, s, y = z + primal * step.z, s + primal * step.s, y + dual * step.y
        self._short_steps = self._short_steps + 1 if max(primal, dual) < SHORT else 0
        size = np.abs(y * self._axis).max(initial=0.0)
        if self._short_steps > 1 and size > OUTGROWN * self._first_size:
            self._first_size, self._least_merit = size, math.inf
            s, y = s + np.median(s[self._axis > 0]) * self._axis, y + size * self._axis
        return self._on_curves(Iterate(z, s, y))

    def _direction(self, pairs: list[Scaling]) -> Iterate | None:
        """None if rounding has spoilt the factor, and more damping is possible."""
        _, s, y = self.iterate
        solve, product = self._factor(pairs), self._product(s, y)
        # The barrier waits for curves whose slopes have fallen behind.
        mean, waits = product / self._degree, bool(self._curves) and self.errors.dual > self.errors.gap
        wanted = self._wanted(pairs, mean if waits else None, 0 * s, 0 * y)
        if self._cones and not waits:
            dy = solve(-self._dual, -self._primal - wanted)[1]
            ds = wanted - self._weighed(pairs, dy)
            primal, dual = self._lengths(pairs, ds, dy, 1.0)
            fall = min(self._product(s + primal * ds, y + dual * dy) / (product or 1.0), 1.0)
            ds, dy = ds * min(primal / TRUSTED, 1.0), dy * min(dual / TRUSTED, 1.0)
            wanted = self._wanted(pairs, fall**2 * mean, ds, dy)
        dz, dy = solve(-self._dual, -self._primal - wanted)
        step = Iterate(dz, wanted - self._weighed(pairs, dy), dy)
        misses, tolerances = self._misses(step), self._tolerances(product)

        def size(of_variables: Array, of_rows: Array) -> float:
            return max(np.abs(of_variables).max() / tolerances[0], np.abs(of_rows).max(initial=0.0) / tolerances[1])

        damping, pulls = self._damping, (self._damping * dz, self._damping * dy * self._is_damped)
        bias, rounding = size(*pulls), size(misses[0] + pulls[0], misses[1] - pulls[1])
        if not rounding < max(SPOILT, bias) and damping < DAMPING[1]:
            return None
        if max(bias, rounding) > NOTICEABLE:
            self._damping = float(np.clip(damping * np.clip(np.sqrt(rounding / bias), 0.1, 100), *DAMPING))
        miss = size(*misses)
        for _ in range(MOST_REFINEMENTS):
            if miss <= ROUGH:
                break
            ez, ey = solve(-misses[0], -misses[1])
            refined = Iterate(step.z + ez, step.s - self._weighed(pairs, ey), step.y + ey)
            if not (less := size(*(misses := self._misses(refined)))) < miss:
                break
            step, miss = refined, less
        return step

    def _wanted(self, pairs: list[Scaling], target: float | None, ds: Array, dy: Array) -> Array:
        """What ds + W dy must be. The predictor has no target, but for the logarithms' own weights."""
        wanted = -self.iterate.s
        for cone, pair in zip(self._spans, pairs, strict=True):
            if target is not None or cone.logs is not None or cone.smooth:
                own = 0.0 if cone.logs is None else cone.logs
                cone.of(wanted)[:] += pair.correction(own + (target or 0.0), cone.of(ds), cone.of(dy))
        return wanted

    def _misses(self, step: Iterate) -> tuple[Array, Array]:
        """The residuals that a full step would leave."""
        form, (dz, ds, dy) = self.form, step
        form.count_pass()
        return (
            self._dual + form.quadratic @ dz + self._transposed @ dy,
            self._primal + form.matrix @ dz + ds - form.softness * dy,
        )

    def _tolerances(self, product: float) -> list[float]:
        """The residuals, or where those are smaller, the ones that would begin to show in the error or the gap."""
        (z, _, y), errors = self.iterate, self.errors
        return [
            max(residual, 0.03 * min(max(errors), (product or math.inf) / np.abs(v).sum()))
            for residual, v in [(errors.dual, z), (errors.primal, y)]
        ]
