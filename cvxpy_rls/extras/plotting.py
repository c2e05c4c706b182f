"""A picture of a solve's history."""

from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.progress import Progress, Stats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"passes": "data passes", "seconds": "seconds", "iteration": "iterations"}

# Past this many rounds, markers would hide the lines.
_MOST_MARKERS = 60


def plot(problem: cp.Problem, against: str = "passes") -> "Figure":
    """Draw the problem's last solve by RLS: objective, bound, levels and restarts, and beside them gap and violation.

    `against` is "passes", "seconds" or "iteration". The figure is pyplot's, so `plt.show()` displays it.
    """
    if against not in _AXES:
        raise ValueError(f"against must be one of {', '.join(map(repr, _AXES))}, not {against!r}.")
    history = _history(problem)
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("cvxpy_rls.plot needs matplotlib: pip install matplotlib") from error

    columns = np.array(history, dtype=float).T
    series = dict(zip(Progress._fields, np.where(np.isfinite(columns), columns, np.nan), strict=True))
    style = {"marker": "." if len(history) <= _MOST_MARKERS else ""}
    figure, (values, errors) = plt.subplots(1, 2, figsize=(10, 4), sharex=True, layout="constrained")
    _draw_values(values, series[against], series, isinstance(problem.objective, cp.Maximize), style)
    _draw_errors(errors, series[against], series, style)
    for axes in (values, errors):
        _mark_handovers(axes, series[against], [row.algorithm for row in history])
        axes.set_xlabel(_AXES[against])
        axes.locator_params(axis="x", nbins=6)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    stats = problem.solver_stats.extra_stats
    author = f" by {stats.algorithm}" if stats.algorithm else ""
    restarts = f" and {stats.restarts:,} restarts" if stats.restarts else ""
    figure.suptitle(f"RLS: {problem.status}{author} after {stats.passes:,} passes{restarts}")
    return figure


def _history(problem: cp.Problem) -> list[Progress]:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"plot needs a cvxpy.Problem, not {type(problem).__name__}.")
    stats = problem.solver_stats and problem.solver_stats.extra_stats
    if not isinstance(stats, Stats):
        raise ValueError('The last solve of this problem was not by RLS. Call problem.solve(solver="RLS") first.')
    if not stats.history:
        raise ValueError(f"The solve ended before its first round, so there is nothing to draw. {stats.reason}")
    return stats.history


def _mark_handovers(axes: Any, x: Array, algorithms: list[str]) -> None:
    """Where more than one algorithm ran, each is named at its first round."""
    if len(set(algorithms)) == 1:
        return
    for place, algorithm, before in zip(x, algorithms, [None, *algorithms], strict=False):
        if algorithm != before:
            axes.axvline(place, color="0.6", linestyle=":")
            axes.text(place, 0.98, algorithm, rotation=90, va="top", color="0.4", transform=axes.get_xaxis_transform())


def _draw_values(axes: Any, x: Array, series: dict[str, Array], maximise: bool, style: dict[str, str]) -> None:
    sign = -1.0 if maximise else 1.0
    axes.plot(x, sign * series["objective"], color="C0", label="objective", **style)
    if np.isfinite(series["lower_bound"]).any():
        label = "upper bound" if maximise else "lower bound"
        axes.plot(x, sign * series["lower_bound"], color="C2", label=label, **style)
    # Successive rounds may report the levels of different copies, so the points are not joined.
    if np.isfinite(series["level"]).any():
        axes.plot(x, sign * series["level"], "o", color="C1", label="level", zorder=1, ms=7 if style["marker"] else 2)
    restarted = np.diff(series["restarts"], prepend=0) > 0
    if restarted.any():
        # Along the foot of the axes, where any number of them leaves the curves clear.
        foot = np.full(restarted.sum(), 0.02)
        axes.plot(x[restarted], foot, "|", color="0.4", label="restarts", transform=axes.get_xaxis_transform())
    axes.set_ylabel("value")


def _draw_errors(axes: Any, x: Array, series: dict[str, Array], style: dict[str, str]) -> None:
    for name, label, color in [("gap", "relative gap", "C4"), ("violation", "violation", "C3")]:
        positive = series[name] > 0
        if positive.any():
            axes.semilogy(x[positive], series[name][positive], color=color, label=label, **style)
    axes.set_ylabel("error")
