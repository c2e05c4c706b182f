"""`minimize`: the engine for functions that CVXPY cannot express."""

import math
import time
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from cvxpy.error import SolverError
from scipy.optimize import Bounds, OptimizeResult

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import RegionDuals
from cvxpy_rls.engine.driver import Driver, Result
from cvxpy_rls.engine.paper.bundle import Bundle
from cvxpy_rls.engine.paper.lockstep import Lockstep, solve_batched
from cvxpy_rls.engine.settings import read_settings
from cvxpy_rls.engine.solve import solve_smoothed
from cvxpy_rls.engine.strategy import Refused
from cvxpy_rls.oracles.callables.functions import Callables, Function
from cvxpy_rls.oracles.callables.oracle import KinkFound, SmoothedCallables
from cvxpy_rls.runtime.stopwatch import timing
from cvxpy_rls.sets.balls import Ball
from cvxpy_rls.sets.region import Piece, Region
from cvxpy_rls.sets.simplex import Simplex


def minimize(
    fun: Function,
    x0: Any,
    *,
    constraints: Function | Sequence[Function] = (),
    bounds: Any = None,
    ball: float | None = None,
    simplex: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a convex function, subject to convex constraints `c(x) <= 0`, over a simple set.

    `fun(x)` and each constraint take an array shaped like `x0` and return `(value, subgradient)`. A constraint's value
    may be an array, with one subgradient for each entry. Outside its domain a function returns the value `inf`.

    The set is at most one of `bounds` (a pair `(lower, upper)` of numbers or arrays, or a `scipy.optimize.Bounds`),
    `ball` (the radius of a Euclidean ball around zero) and `simplex` (the sum of a nonnegative x). The options are
    those of `problem.solve(solver="RLS")`.

    The result has `x`, `fun`, `success`, `status` (in CVXPY's words), `message`, `maxcv`, `multipliers` (one entry for
    each constraint, or None), `lower_bound`, `nit`, `nfev` and `history`.
    """
    began, settings, start = time.perf_counter(), read_settings(options), _start(x0)
    functions = [fun, *(constraints if isinstance(constraints, Sequence) else [constraints])]
    region, errors = _region(start.shape, bounds, ball, simplex), dict(np.geterr())
    with np.errstate(all="ignore"), timing(began):
        callables = Callables(functions, start, region, errors)
        sizes = f"{start.size} variables, {len(callables.factors) - 1} constraints"
        driver = Driver(settings, began, {"problem": sizes})
        result = _solve(callables, driver)
    answer, stats = result.answer, result.stats
    duals = None if answer.multipliers is None else answer.multipliers.functions
    if isinstance(answer.multipliers, RegionDuals):
        duals = answer.multipliers.functions * callables.factors[1:]
    return OptimizeResult(
        x=answer.check.x.reshape(start.shape),
        fun=answer.check.objective,
        success=result.status == "optimal",
        status=result.status,
        message=stats.reason,
        maxcv=stats.violation,
        multipliers=None if duals is None else callables.by_constraint(duals),
        lower_bound=stats.lower_bound,
        nit=result.iterations,
        nfev=callables.passes,
        history=stats.history,
    )


def _solve(callables: Callables, driver: Driver) -> Result:
    smoothed, x, by_default = SmoothedCallables(callables), callables.start, driver.settings.fom == "quasi_newton"
    if by_default:
        try:
            return solve_smoothed(smoothed, x, driver, None)[0]
        except KinkFound as kink:
            x = kink.x
        except Refused as refusal:
            raise SolverError(str(refusal)) from None
    callables.factors = smoothed.scales.slopes[0] / smoothed.scales.slopes
    tolerance = driver.settings.eps * float((callables.factors[1:] * smoothed.sizes).min(initial=np.inf))
    return solve_batched(Bundle if by_default else Lockstep, callables, smoothed, x, driver, tolerance)


def _numbers(name: str, value: Any) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ValueError(f"{name} must hold real numbers, with no NaN or None, not {value!r:.80}.")
    return array.astype(float)


def _start(x0: Any) -> Array:
    start = _numbers("x0", x0)
    if start.size == 0 or np.isinf(start).any():
        raise ValueError("x0 must have at least one entry, and only finite ones.")
    return start


def _region(shape: tuple[int, ...], bounds: Any, ball: float | None, simplex: float | None) -> Region:
    if sum(choice is not None for choice in (bounds, ball, simplex)) > 1:
        raise ValueError("Give at most one of bounds, ball and simplex, and write the others as constraints.")
    size, pieces = math.prod(shape), list[Piece]()
    for name, radius, unit_set in (("ball", ball, Ball()), ("simplex", simplex, Simplex())):
        if radius is not None:
            if not (isinstance(radius, Real) and 0 < float(radius) < math.inf):
                raise ValueError(f"{name} must be a positive number, not {radius!r:.80}.")
            pieces.append(Piece(np.arange(size), unit_set, np.zeros(size), float(radius)))
    return Region(*_box(shape, (None, None) if bounds is None else bounds), pieces)


def _box(shape: tuple[int, ...], bounds: Any) -> tuple[Array, Array]:
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    # With two variables, SciPy's list of pairs would otherwise pass for a pair of sides.
    if not isinstance(sides, tuple) or len(sides) != 2 or any(isinstance(side, tuple) for side in sides):
        raise ValueError(
            "bounds must be a tuple (lower, upper) of numbers or arrays, or a scipy.optimize.Bounds; "
            "a pair for each variable is not accepted."
        )
    limits = []
    for side, unbounded in zip(sides, (-np.inf, np.inf), strict=True):
        limit = _numbers("bounds", unbounded if side is None else side)
        if limit.size != 1 and limit.shape != shape:
            raise ValueError(f"bounds has a side of shape {limit.shape}, but x0 has shape {shape}.")
        limits.append(np.broadcast_to(limit.reshape(-1), math.prod(shape)))
    lower, upper = limits
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        entry = empty.argmax()
        raise ValueError(f"bounds leave no room for entry {entry}: from {lower[entry]} to {upper[entry]}.")
    return lower, upper
