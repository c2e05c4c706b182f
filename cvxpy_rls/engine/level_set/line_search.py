"""A nearly exact search along a convex function of one variable, from its values and slopes."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

MOST_TRIALS = 30

# One trial goes at most this many times further than the last.
GROWTH = 10.0


class Trial(NamedTuple, Generic[T]):
    length: float
    value: float
    slope: float
    point: T


def search(along: Callable[[float], Trial[T]], start: Trial[T], flatness: float, longest: float) -> Trial[T]:
    """A trial no higher than the start whose slope is within `flatness` of the start's, or else the last descent.

    Decisions rest on slopes, which stay accurate long after differences of values have drowned in rounding.
    """
    low, high, length = start, None, 1.0
    rounding = 1e-14 * abs(start.value)
    for count in range(MOST_TRIALS):
        trial = along(length)
        if abs(trial.slope) <= -flatness * start.slope and (trial.slope <= 0 or trial.value <= start.value + rounding):
            return trial
        # A point is several arrays of the data's height, so only one that may yet be returned is kept.
        if trial.slope < 0 and np.isfinite(trial.value):
            before, low = low._replace(point=start.point), trial
        else:
            high = trial._replace(point=start.point)
        del trial
        if high is None:
            if length >= longest:
                break
            rise = low.slope - before.slope
            ahead = -low.slope * (low.length - before.length) / rise if rise > 0 else np.inf
            length = min(length + max(ahead, 0.1 * length), GROWTH * length, longest)
        elif high.length - low.length <= 1e-9 * high.length:
            break
        else:
            length = _between(low, high, cautious=count % 3 == 2 and count > 2)
    return low


def _between(low: Trial[T], high: Trial[T], cautious: bool) -> float:
    """The minimum of the function that is straight up to some bend and quadratic after it, and fits both ends.

    That is the shape around a smoothed kink, and with the bend at the lower end it is the secant step.
    """
    span, rise = high.length - low.length, high.slope - low.slope
    if not np.isfinite(rise + high.value):
        return low.length + span / GROWTH
    if cautious:
        return float(np.sqrt(max(low.length, 1e-2 * high.length) * high.length))
    curved = 2 * (high.value - low.value - low.slope * span) / rise
    if not 0 < curved < span:
        curved = span
    return (
        min(high.length - curved * high.slope / rise, high.length - 1e-3 * span) if rise > 0 else low.length + span / 2
    )
