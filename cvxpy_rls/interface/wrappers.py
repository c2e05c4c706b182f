"""CVXPY's own methods, under whatever another package has wrapped around them."""

import gc
import inspect
import sys
from typing import Any

import cvxpy as cp

from cvxpy_rls.compiler.internals import unsupported


def cvxpys_own(name: str, method: Any, parameters: list[str]) -> Any:
    """The function that `Problem.<name>`, which is now `method`, ends in. Both must take these parameters."""
    wanted = f"Problem.{name}({', '.join(parameters)})"
    if not callable(method):
        raise ImportError(unsupported(wanted))
    own = inspect.unwrap(method)
    if not _is_cvxpys(own):
        own = _hidden(name)
    if own is None or not (method is own or _passes_on(method, parameters)):
        code = getattr(method, "__code__", None)
        culprit = f"{code.co_qualname} in {code.co_filename}" if code else repr(method)
        raise ImportError(
            f"Another package has replaced CVXPY's Problem.{name} with {culprit}, through which cvxpy_rls cannot call "
            f"{wanted}. Import cvxpy_rls before that package, or have its wrapper pass on *args and **kwargs."
        )
    if not set(parameters) <= set(inspect.signature(own).parameters):
        raise ImportError(unsupported(wanted))
    return own


def _is_cvxpys(function: Any) -> bool:
    return inspect.isfunction(function) and function.__globals__.get("__name__", "").startswith("cvxpy.")


def _hidden(name: str) -> Any:
    """A wrapper may keep the function anywhere, but the function still refers to its module's namespace."""
    functions = filter(inspect.isfunction, gc.get_referrers(vars(sys.modules[cp.Problem.__module__])))
    return next((each for each in functions if each.__code__.co_qualname == f"Problem.{name}"), None)


def _passes_on(wrapper: Any, parameters: list[str]) -> bool:
    taken = inspect.signature(wrapper, follow_wrapped=False).parameters
    return set(parameters) <= set(taken) or any(each.kind is each.VAR_KEYWORD for each in taken.values())
