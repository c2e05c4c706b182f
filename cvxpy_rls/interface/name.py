"""`cvxpy.RLS`: the solver's name, which brings the solver along when it is sent to another process."""

import sys

import cvxpy as cp


class SolverName(str):
    """A pickle names this class, so reading it imports the package, and that registers the solver."""

    __slots__ = ()


def publish_name() -> None:
    vars(cp)["RLS"] = SolverName("RLS")
    # A function whose body says `cp.RLS` is sent without the value. But cloudpickle, which joblib and Dask use, has the
    # worker import each submodule that a function seems to name, and by that module's own name.
    sys.modules["cvxpy.RLS"] = sys.modules[__name__]
