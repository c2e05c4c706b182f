"""A pickle names each class by its module. These keep the pickles of earlier releases opening."""

import importlib
import sys
from types import ModuleType
from typing import Any

# The modules that hold something picklable, by their names in release 0.1.
_MOVED = {
    "compiler.operator_atom": "compiler.rules.operator_atom",
    "interface.comparison": "extras.comparison",
    "interface.minimization": "extras.minimization",
    "interface.operators": "extras.operators",
    "interface.plotting": "extras.plotting",
    "oracles.external": "oracles.maps.external",
    "oracles.linear": "oracles.maps.linear",
    "oracles.strips": "oracles.maps.strips",
}


class _Forwarding(ModuleType):
    """It imports the new module only when a name is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that scan `sys.modules` ask for such names
            raise AttributeError(name)
        return getattr(importlib.import_module(f"cvxpy_rls.{_MOVED[self.__name__.removeprefix('cvxpy_rls.')]}"), name)


def forward_old_names() -> None:
    for old in _MOVED:
        sys.modules[f"cvxpy_rls.{old}"] = _Forwarding(f"cvxpy_rls.{old}")
