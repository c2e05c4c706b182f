"""The solver's options, each with its default, validated once."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from cvxpy_rls.engine.progress import AlgorithmName, Progress

# Active-set steps need an earlier solution, and another algorithm behind them.
ALGORITHMS = ("auto", *(name for name in get_args(AlgorithmName) if name != "active_set"))
METHODS = ("quasi_newton", "subgradient", "prox_linear")


@dataclass(frozen=True)
class Settings:
    algorithm: str = "auto"  # one that is named runs alone
    fom: str = "quasi_newton"  # the level-set method's steps: the default, or one of the paper's two
    eps: float = 1e-6  # relative tolerance on violation, gap and stationarity
    max_iters: int = 10_000  # steps; in the paper's methods each moves every copy that is awake
    time_limit: float = math.inf  # seconds, compilation included
    verbose: bool = False
    callback: Callable[[Progress], Any] | None = None  # called after every round; a true result stops the solve
    feasible: bool = False  # return a point that meets the inequalities exactly
    presolve: bool = True  # take slack variables, named residuals and the like out of a CVXPY model first
    # Quasi-Newton steps read only `initial_level` of the rest.
    level_step: float = 0.5  # the paper's α: each level is the one below plus this share of its P
    restart_factor: float = 0.9  # the paper's B: a copy restarts when its P has fallen to this share
    initial_level: float | None = None  # the paper's r_ini, meant to be below the optimum; None finds one
    copies: int | None = None  # the paper's K + 1; None takes its formula
    step_size: float | None = None  # prox_linear: the paper's η_ini, the longest step; None measures one
    step_decrease: float = 0.8  # prox_linear: β_dec
    step_increase: float = 1.2  # prox_linear: β_inc


def _number(low: float, high: float) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


def _count(value: Any) -> bool:
    return _number(0, math.inf)(value) and (isinstance(value, Integral) or float(value).is_integer())


def _flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_ | Integral) and value in (0, 1)


def _one_of(names: tuple[str, ...]) -> tuple[Callable[[Any], bool], str]:
    return lambda value: isinstance(value, str) and value in names, "one of " + ", ".join(map(repr, names))


_SHARE = (_number(0, 1), "a number between 0 and 1")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "algorithm": _one_of(ALGORITHMS),
    "fom": _one_of(METHODS),
    "eps": _SHARE,
    "max_iters": (_count, "a whole number of at least 1"),
    "time_limit": (_number(0, math.inf), "a positive number of seconds"),
    "verbose": (_flag, "True or False"),
    "callback": (callable, "a function of one argument"),
    "feasible": (_flag, "True or False"),
    "presolve": (_flag, "True or False"),
    "level_step": _SHARE,
    "restart_factor": _SHARE,
    "initial_level": (_number(-math.inf, math.inf), "a finite number"),
    "copies": (_count, "a whole number of at least 1"),
    "step_size": (_number(0, math.inf), "a positive number"),
    "step_decrease": _SHARE,
    "step_increase": (_number(1, math.inf), "a number above 1"),
}

# What other solvers, and the paper, call our options.
_SYNONYMS = {
    "eps": "eps_abs eps_rel abstol reltol feastol tol tolerance tol_gap_abs tol_gap_rel tol_feas epsilon "
    "abstol_inacc reltol_inacc feastol_inacc eps_infeas eps_prim_inf eps_dual_inf optimalitytol feasibilitytol",
    "max_iters": "max_iter maxiter maxiters maxit max_iterations iteration_limit iterationlimit i",
    "time_limit": "time_limit_secs time_limit_sec timelimit max_time maxtime timeout max_seconds",
    "presolve": "presolve_enable",
    "level_step": "alpha",
    "restart_factor": "b",
    "initial_level": "r_ini r0",
    "copies": "k",
    "step_size": "eta eta_ini",
    "step_decrease": "beta_dec",
    "step_increase": "beta_inc",
}


def read_settings(options: Mapping[str, Any]) -> Settings:
    """None stands for an option's default."""
    given: dict[str, Any] = {}
    for name, value in options.items():
        if name not in _RULES:
            raise ValueError(_unknown(name))
        if value is None or (name == "time_limit" and isinstance(value, Real) and value == math.inf):
            continue
        accepts, expected = _RULES[name]
        if not accepts(value):
            raise ValueError(f"The RLS option {name} must be {expected}, not {value!r}.")
        given[name] = int(value) if accepts is _count else value
    settings = Settings(**given)
    if settings.level_step >= settings.restart_factor:
        raise ValueError(
            f"The RLS option level_step ({settings.level_step}) must be below "
            f"restart_factor ({settings.restart_factor})."
        )
    if settings.algorithm not in ("auto", "level_set"):
        for name in ("fom", "initial_level"):
            if getattr(settings, name) != getattr(Settings, name):
                raise ValueError(
                    f"The RLS option {name}={given[name]!r} is for the level-set method, and cannot go with "
                    f"algorithm={settings.algorithm!r}. Leave one of them out."
                )
    return settings


def _unknown(name: str) -> str:
    names = [option.name for option in fields(Settings)]
    for ours, theirs in _SYNONYMS.items():
        if name.lower() in theirs.split():
            return f"RLS has no option {name!r}: here it is called {ours!r}."
    if close := difflib.get_close_matches(name.lower(), names, n=1):
        return f"RLS has no option {name!r}. Did you mean {close[0]!r}?"
    return f"RLS has no option {name!r}. Its options are {', '.join(names)}."
