"""The homogeneous self-dual embedding, which lets the iterates change their scale, and run off along a certificate.

The constants q and b are multiplied by a new variable τ >= 0, and one more equation gives the duality gap a slack κ:

    κ + q·z - b·y + (z'P z + y' softness y) / τ = 0,    with τ κ = μ on the central path.

A solution has τ > 0, or else κ > 0 and a proof that the problem is infeasible or unbounded. Clarabel's
solver/implementations/default/kktsystem.rs solves the same equations.

Here the iterate is divided by τ after each step, so τ is always 1. A step is a Newton step at a fixed τ, plus dτ times
another such step, plus dτ times the iterate. Every right-hand side is then a residual, so none cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

from cvxpy_rls.arrays import Array
from cvxpy_rls.conic_form import Iterate
from cvxpy_rls.engine.interior_point.newton import NewtonSystem, Sides


class Direction(NamedTuple):
    z: Array
    s: Array
    y: Array
    tau: float
    kappa: float


class Aim(NamedTuple):
    """Of a corrector."""

    share: float  # of the residuals, to be removed
    correction: Array  # see `cones.cone`
    kappa: float  # the target of τ κ
    second_order: float  # what those two take from the products s·y and τ κ, beside their targets


class EmbeddedSystem:
    """The Newton system of the embedding at one iterate, over a `NewtonSystem` that is factored."""

    def __init__(
        self, newton: NewtonSystem, iterate: Iterate, kappa: float, residuals: Sides, product: float, affine_side: Array
    ) -> None:
        """`product` is s·y above its final value, and the affine side is the complementarity that would remove it."""
        self._newton, self._iterate, self._kappa = newton, iterate, kappa
        self._residuals, self._affine_side = residuals, affine_side
        # The gap's equation magnifies the errors of each solve, so where rounding is felt they are all refined.
        self._refines = newton.is_rough
        z, _, y = iterate
        pull = newton.proximal_terms(z, y)
        self._per_tau = newton.solve(Sides(residuals.dual + pull.dual, residuals.primal + pull.primal), 2 * affine_side)
        if self._refines:
            self._per_tau = newton.refined(self._per_tau, residuals)
            pull = pull.times(0.0)
        self._gap_slopes = Sides(residuals.dual - pull.dual, residuals.primal - pull.primal)
        # It is κ plus a sum of squares, but for rounding.
        self._divisor = max(kappa + product + z @ pull.dual - y @ pull.primal - self._gap_change(self._per_tau), kappa)

    def _gap_change(self, step: Iterate) -> float:
        return float(step.z @ self._gap_slopes.dual - step.y @ self._gap_slopes.primal)

    def predictor(self) -> Direction:
        """The step that would take every residual and product to zero."""
        step = self._newton.solve(self._residuals, self._affine_side)
        if self._refines:
            step = self._newton.refined(step, self._residuals)
        return self._homogeneous(*self._with_tau(step, 0.0), 0.0)

    def corrector(self, aim: Aim) -> tuple[Direction, Callable[[], Direction]]:
        """The step as the factor gives it, and the means to refine it, which may raise `Spoilt`."""
        newton, residuals = self._newton, self._residuals.times(aim.share)
        fixed = newton.solve(residuals, self._affine_side + aim.correction)
        step, dtau = self._with_tau(fixed, aim.second_order)
        whole = self._homogeneous(step, dtau, aim.kappa)

        def checked() -> Direction:
            if self._refines:
                better = newton.checked(fixed, residuals, newton.proximal_terms(fixed.z, fixed.y))
                return self._homogeneous(*self._with_tau(better, aim.second_order), aim.kappa)
            better = newton.checked(
                step, self._residuals.times(aim.share + dtau), newton.proximal_terms(whole.z, whole.y)
            )
            return whole if better is step else self._homogeneous(better, dtau, aim.kappa)

        return whole, checked

    def _with_tau(self, step: Iterate, second_order: float) -> tuple[Iterate, float]:
        """From a step at a fixed τ: the whole step less dτ times the iterate, and dτ."""
        dtau = (self._gap_change(step) - second_order) / self._divisor
        return _moved(step, dtau, self._per_tau), dtau

    def _homogeneous(self, step: Iterate, dtau: float, kappa_target: float) -> Direction:
        return Direction(*_moved(step, dtau, self._iterate), dtau, kappa_target - self._kappa * (1 + dtau))


def _moved(start: Iterate, length: float, step: Iterate) -> Iterate:
    return Iterate(start.z + length * step.z, start.s + length * step.s, start.y + length * step.y)
