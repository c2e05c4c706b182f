"""The Restarting Level Set method as a CVXPY solver. Importing this makes `problem.solve(solver="RLS")` work."""

import importlib
from typing import Any

from cvxpy_rls import moved
from cvxpy_rls.engine.progress import Progress, Stats
from cvxpy_rls.interface import hooks
from cvxpy_rls.interface.solver import RLS

__all__ = ["RLS", "Progress", "Stats", "compare", "minimize", "operator", "plot"]

# These load on first use, so that importing the solver stays quick.
_HOMES = {"compare": "comparison", "minimize": "minimization", "operator": "operators", "plot": "plotting"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.extras.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


hooks.install(RLS())
moved.forward_old_names()
