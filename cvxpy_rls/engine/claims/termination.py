"""The one test of optimality, and the words for every way that a solve can end."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.batched import RegionDuals
from cvxpy_rls.protocol import Check, Duals, Scales

# A solve that can get no closer is `optimal_inaccurate` if its error is within this many tolerances.
INACCURATE_WITHIN = 100.0

# The bound holds up to the stationarity residual, so it is not reported until that is this small.
BOUND_STATIONARITY = 1e-3

# The typical slope is read at a random point, which may lie on a wall. It counts for at most this many objectives.
STEEPEST = 1e6


class Bound(NamedTuple):
    """The Lagrangian of affine minorants at one point, and what its gradient there could still be worth."""

    value: float
    uncertainty: float  # the fall in the Lagrangian that its gradient allows
    priced_violation: float  # see `Minorant`
    stationarity: float  # the gradient's norm, relative to the objective's

    @property
    def lower(self) -> float:
        return self.value - self.uncertainty if self.stationarity <= BOUND_STATIONARITY else -math.inf


NO_BOUND = Bound(-math.inf, 0.0, 0.0, math.inf)


def objective_size(objective: float, scales: Scales) -> float:
    """What the gap is relative to: 1 + |f|, where a small objective's own slope takes the place of the 1."""
    return (abs(objective) if math.isfinite(objective) else 0.0) + scales.unit


def stationarity(residual: Array, objective: float, objective_gradient: Array, scales: Scales) -> float:
    typical = min(float(scales.slopes[0]), STEEPEST * objective_size(objective, scales))
    return norm(residual * scales.variables) / max(typical, norm(objective_gradient * scales.variables))


class Answer(NamedTuple):
    """A point, judged on the user's functions, with the bound and the multipliers that speak for it."""

    check: Check
    bound: Bound
    size: float  # see `objective_size`
    multipliers: Duals | RegionDuals | None = None
    algorithm: str = ""  # whose round gave it, if one did

    @property
    def gap(self) -> float:
        """The objective may be above the optimum by its distance to the bound, or below it by the priced violation."""
        bound = self.bound
        gap = max(abs(self.check.objective - bound.value) + bound.uncertainty, bound.priced_violation) / self.size
        return math.inf if math.isnan(gap) else gap

    @property
    def error(self) -> float:
        """`optimal` means that this is at most eps."""
        return max(self.check.violation, self.gap, self.bound.stationarity)


class Ending(NamedTuple):
    status: str
    reason: str
    is_stall: bool = False  # the reason then goes on to say what was tried


OPTIMAL = Ending("optimal", "Violation, gap and stationarity are all within eps.")
INFEASIBLE = Ending(
    "infeasible",
    "The dual values combine the constraints into one that no point meets. Loosen those that are in conflict.",
)
UNBOUNDED = Ending(
    "unbounded",
    "The objective improves without end along a ray from a feasible point. "
    "Look for a missing constraint or a wrong sign.",
)
DIVERGED = Ending(
    "unbounded_inaccurate",
    "The problem is feasible and the objective kept improving as the point ran off, but along no straight ray. "
    "Bound the variables.",
)
REFUTED = Ending(
    "user_limit",
    "Some variables could still improve the objective, and no scale was found for them. Bring the variables to "
    "similar sizes, or bound them.",
)
OUT_OF_ITERATIONS = Ending("user_limit", "The solve reached max_iters. Raise max_iters, or loosen eps.")
OUT_OF_TIME = Ending("user_limit", "The solve reached time_limit. Raise time_limit, or loosen eps.")
INTERRUPTED = Ending("user_limit", "The solve was interrupted. Solve again to go on from this point.")
STOPPED = Ending("user_limit", "The callback stopped the solve. Solve again to go on from this point.")
NO_PROGRESS = Ending("user_limit", "Progress stopped before any round had ended.", is_stall=True)
LIMITS = (OUT_OF_ITERATIONS, OUT_OF_TIME, INTERRUPTED, STOPPED)

NOT_FEASIBLE = " No point that meets the inequalities exactly was found; they may leave no room between them."


def broke_down(error: Exception) -> Ending:
    return Ending(
        "user_limit",
        f"A step failed in floating point ({type(error).__name__}: {error}). Bring the data to similar scales, or "
        "remove constraints that repeat others.",
    )


def stalled(answer: Answer, eps: float) -> Ending:
    """For a method that can get no closer."""
    parts = {"violation": answer.check.violation, "gap": answer.gap, "stationarity": answer.bound.stationarity}
    worst = max(parts, key=parts.__getitem__)
    reason = (
        f"Progress stopped with the relative {worst} at {parts[worst]:.1e}, above eps. Loosen eps, bring the data to "
        "similar scales, or check that the constraints leave room between them."
    )
    return Ending(
        "optimal_inaccurate" if answer.error <= INACCURATE_WITHIN * eps else "user_limit", reason, is_stall=True
    )


def with_attempts(reason: str, steps: Mapping[str, int]) -> str:
    """For a stall, given each algorithm's steps."""
    tried = " and ".join(f"{name} for {count} step{'s' * (count != 1)}" for name, count in steps.items())
    return f'{reason} RLS tried {tried}. With CVXPY, solver_path=["RLS", "CLARABEL"] falls back on another solver.'
