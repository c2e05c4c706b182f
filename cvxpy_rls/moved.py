"""A pickle names each class by its module. These keep earlier releases' pickles and imports working."""

import importlib
import sys
from types import ModuleType
from typing import Any

# The modules that hold something picklable, or that a release's manual imports, by their names in that release.
_MOVED = {
    "compiler.operator_atom": "compiler.rules.operator_atom",
    "interface.comparison": "extras.comparison",
    "interface.minimization": "extras.minimization",
    "interface.operators": "extras.operators",
    "interface.plotting": "extras.plotting",
    "oracles.atoms.rule": "atoms.rule",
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
