"""Importing the package after another one has wrapped Problem's methods."""

import functools
import inspect

import cvxpy as cp
import pytest

from cvxpy_rls import RLS
from cvxpy_rls.interface import hooks


@pytest.fixture(autouse=True)
def cvxpy_as_installed(monkeypatch):
    for name, method in list(vars(cp.Problem).items()):
        if hasattr(method, "_rls_original"):
            monkeypatch.setattr(cp.Problem, name, method._rls_original)


def plain(inner, calls):
    def wrapper(self, *args, **kwargs):
        calls.append(kwargs.get("solver"))
        return inner(self, *args, **kwargs)

    return wrapper


def decorated(inner, calls):
    return functools.wraps(inner)(plain(inner, calls))


def twice(inner, calls):
    return plain(decorated(inner, []), calls)


def with_its_own_options(inner, calls):
    def wrapper(problem, solver=None, tag=None, **kwargs):
        calls.append(solver)
        return inner(problem, solver, verbose=False, **kwargs)

    return wrapper


@pytest.mark.parametrize("wrap", [plain, decorated, twice, with_its_own_options])
def test_the_wrapper_and_the_solver_both_work(wrap):
    calls = []
    cp.Problem._solve = wrap(cp.Problem._solve, calls)
    hooks.install(RLS())
    problem = cp.Problem(cp.Minimize(cp.abs(cp.Variable()) + 1))
    for solver in ("RLS", "CLARABEL"):
        assert problem.solve(solver=solver) == pytest.approx(1, abs=1e-5)
        assert problem.solver_stats.solver_name == solver
    assert calls == ["RLS", "CLARABEL"]


def test_derivatives_pass_through_wrappers():
    for name in ("_solve", "backward"):
        setattr(cp.Problem, name, plain(getattr(cp.Problem, name), []))
    hooks.install(RLS())
    p = cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.square(cp.Variable() - 2 * p)))
    problem.solve(solver="RLS", requires_grad=True)
    problem.backward()
    assert p.gradient == pytest.approx(2, rel=1e-4)


def test_a_wrapper_that_takes_no_options_is_named():
    inner = cp.Problem._solve

    def narrow(self, solver=None):
        return inner(self, solver)

    cp.Problem._solve = narrow
    with pytest.raises(ImportError, match=r"Another package .*\._solve with .*narrow in .*test_wrappers") as caught:
        hooks.install(RLS())
    assert cp.__version__ not in str(caught.value)
    assert inspect.unwrap(cp.Problem._construct_chain) is cp.Problem._construct_chain
