"""A primal-dual interior-point method: Mehrotra's predictor and corrector, on the homogeneous embedding.

It follows the central path of a conic form, on which each cone's slack and multiplier have the product μ, down to
μ = 0. The stages of a step are those of Clarabel's solver/core/solver.rs:

    scaling, factor, predictor, centring, corrector, step lengths, step.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import reciprocal
from cvxpy_rls.conic_form import Dialect, Iterate
from cvxpy_rls.engine.conic_algorithm import ConicAlgorithm, State
from cvxpy_rls.engine.interior_point.embedding import Aim, Direction, EmbeddedSystem
from cvxpy_rls.engine.interior_point.newton import NewtonSystem, Sides, Spoilt
from cvxpy_rls.engine.interior_point.product_cone import ProductCone, ProductScaling
from cvxpy_rls.engine.interior_point.starting_point import cold_start, warm_start
from cvxpy_rls.linalg.kkt.system import System
from cvxpy_rls.linalg.ldl import ZeroPivot

T = TypeVar("T")

# A step goes this share of the way to the boundary, less this share of what it falls short of a full one. Without the
# second, the public linear, quadratic and semidefinite programs take a twelfth more steps.
BOUNDARY = 0.99
CAUTION = 0.15

# Where a factor is dear, Gondzio's corrections try for steps that are this much longer: one correction for every so
# many solves that the factor costs.
ASPIRATION = 0.2
SOLVES_PER_RECENTRING = 2.0
MOST_RECENTRINGS = 3

# A step may miss its equations by this share of what would show in the error or the gap.
UNNOTICED = 0.03


class Lengths(NamedTuple):
    primal: float  # of z and s
    dual: float  # of y and κ


class InteriorPoint(ConicAlgorithm):
    name = "interior_point"
    dialect = Dialect(has_kinks=False, has_smooth_terms=True)
    usual_steps = costs.INTERIOR_POINT_STEPS
    round_steps = 5
    aim = 1e-2
    patience = 8

    def _analyse(self, memory: float, decompositions: float) -> tuple[System, float]:
        form = self._form
        self._cone = ProductCone(form)
        # A quadratic term ties the point to the multipliers, and a nonsymmetric cone needs them near the path together.
        self._has_two_lengths = self._cone.is_symmetric and not (form.quadratic.nnz or form.softness.any())
        system = System(form, self._cone.blocks, memory)
        one_more = system.costs.solve + costs.interior_point_step(len(form.offsets), 1) / costs.INTERIOR_POINT_SOLVES
        # A matrix's step lengths cost more than a correction gains.
        most = 0 if decompositions else MOST_RECENTRINGS
        self._recentrings = int(min(system.costs.factor / one_more / SOLVES_PER_RECENTRING, most))
        linear_algebra = system.costs.factor + costs.INTERIOR_POINT_SOLVES * system.costs.solve
        return system, linear_algebra + costs.interior_point_step(
            len(form.offsets), len(self._cone.blocks), decompositions
        )

    def _first_iterate(self, earlier: State | None) -> Iterate:
        self._newton = NewtonSystem(self._form, self._system)
        if earlier is None:
            first = self._with_sound_factor(partial(cold_start, self._form, self._cone, self._newton))
        else:
            first = warm_start(self._form, self._cone, earlier)
        self._kappa = self._cone.product(first.s, first.y) / self._cone.degree if self._cone.degree else 1.0
        self._tau = 1.0  # what the iterate has been divided by so far
        return first

    def _next_iterate(self, state: State) -> Iterate:
        scaling = ProductScaling(self._cone, state.iterate.s, state.iterate.y)
        direction = self._with_sound_factor(partial(self._direction, state, scaling))
        if self._newton.is_sharp:  # the last steps are no longer cheap
            self.aim = 1.0
        lengths = self._lengths(scaling, direction, BOUNDARY)
        share = 1 - CAUTION * (1 - min(lengths))
        return self._stepped(state.iterate, direction, Lengths(share * lengths.primal, share * lengths.dual))

    def _direction(self, state: State, scaling: ProductScaling) -> Direction:
        iterate, cone = state.iterate, self._cone
        product = cone.product(iterate.s, iterate.y)
        residuals = Sides(state.residuals.dual, state.residuals.primal)
        self._newton.factor(scaling, _tolerances(state, product))
        gap = product + cone.log_excess(iterate.s, iterate.y)
        system = EmbeddedSystem(self._newton, iterate, self._kappa, residuals, gap, scaling.affine_side())

        predictor = system.predictor()
        reach = self._lengths(scaling, predictor, 1.0)
        sigma = self._centring(iterate, predictor, reach)
        target = sigma * self._mu(iterate)

        correction = scaling.correction(target, predictor.s, predictor.y, predictor.tau)
        of_tau = predictor.tau * predictor.kappa
        aim = Aim(1 - sigma, correction, target - of_tau, cone.product(predictor.s, predictor.y) + of_tau)
        return self._recentred(system, scaling, aim, target, iterate.y)()

    def _recentred(
        self, system: EmbeddedSystem, scaling: ProductScaling, aim: Aim, target: float, y: Array
    ) -> Callable[[], Direction]:
        """The corrector, with as many of Gondzio's corrections as lengthen it."""
        direction, checked = system.corrector(aim)
        if not self._recentrings:
            return checked
        lengths = self._lengths(scaling, direction, BOUNDARY)
        for _ in range(self._recentrings):
            if min(lengths) > 1 - ASPIRATION / 2:
                break
            primal, dual = (min(length + ASPIRATION, 1.0) for length in lengths)
            change = scaling.recentring(target, primal * direction.s, dual * direction.y)
            aim = aim._replace(correction=aim.correction + change, second_order=aim.second_order - y @ change)
            direction, checked_trial = system.corrector(aim)
            if not sum(longer := self._lengths(scaling, direction, BOUNDARY)) > sum(lengths) + ASPIRATION / 10:
                break
            checked, lengths = checked_trial, longer
        return checked

    def _centring(self, iterate: Iterate, predictor: Direction, reach: Lengths) -> float:
        """Mehrotra's σ: the cube of the share of μ that the predictor would leave."""
        s, tau = iterate.s + reach.primal * predictor.s, 1 + reach.primal * predictor.tau
        y, kappa = iterate.y + reach.dual * predictor.y, self._kappa + reach.dual * predictor.kappa
        mu = (self._cone.product(s, y) + tau * kappa) / (self._cone.degree + 1)
        return min(max(mu / self._mu(iterate), 0.0), 1.0) ** 3

    def _lengths(self, scaling: ProductScaling, direction: Direction, share: float) -> Lengths:
        """This share of the way to the boundary, but at most a full step."""
        of_s, of_y = scaling.longest_steps(direction.s, direction.y)
        of_tau, of_kappa = reciprocal(-direction.tau), reciprocal(-direction.kappa / self._kappa)
        primal = min(share * min(of_s, of_tau), 1.0)
        dual = min(share * min(of_y, of_tau, of_kappa), 1.0)
        return Lengths(primal, dual) if self._has_two_lengths else Lengths(min(primal, dual), min(primal, dual))

    def _stepped(self, iterate: Iterate, direction: Direction, lengths: Lengths) -> Iterate:
        """Each side is divided by the τ of its own length."""
        primal_tau = 1 + lengths.primal * direction.tau
        dual_tau = 1 + lengths.dual * direction.tau
        z = (iterate.z + lengths.primal * direction.z) / primal_tau
        s = (iterate.s + lengths.primal * direction.s) / primal_tau
        y = (iterate.y + lengths.dual * direction.y) / dual_tau
        self._kappa = (self._kappa + lengths.dual * direction.kappa) / dual_tau
        self._tau *= math.sqrt(primal_tau * dual_tau)
        return Iterate(z, s, self._cone.with_slopes(s, y))

    def _mu(self, iterate: Iterate) -> float:
        return (self._cone.product(iterate.s, iterate.y) + self._kappa) / (self._cone.degree + 1)

    def _merit(self, state: State) -> float:
        """The embedding's own residuals and μ, which fall whether the end is a solution or a certificate."""
        errors = state.residuals.errors
        return max(errors.primal, errors.dual) * self._tau + self._mu(state.iterate) * self._tau**2

    def _with_sound_factor(self, attempt: Callable[[], T]) -> T:
        while True:
            try:
                return attempt()
            except (ZeroPivot, Spoilt):
                if not self._newton.mend():
                    raise


def _tolerances(state: State, product: float) -> tuple[float, float]:
    """The dual residual and the primal one, or where those are smaller, the ones that would begin to show."""
    (z, _, y), errors = state.iterate, state.residuals.errors
    dual, primal = (UNNOTICED * min(errors.worst, (product or math.inf) / np.abs(v).sum()) for v in (z, y))
    return max(errors.dual, dual), max(errors.primal, primal)
