"""The time limit counts from the user's call, and holds before the first iteration too."""

import threading

import cvxpy as cp
import kinds
import numpy as np
import pytest
from fits import classified
from scipy.sparse.linalg import LinearOperator

import cvxpy_rls
from cvxpy_rls import costs
from cvxpy_rls.compiler.walker import Walker
from cvxpy_rls.interface import rewriting
from cvxpy_rls.linalg.kkt.system import System
from cvxpy_rls.oracles.conic.writer import ConicWriter

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture
def slow(clock, monkeypatch):
    """Makes each call of a method take a second."""

    def patch(owner, name):
        original = getattr(owner, name)

        def method(*args, **options):
            clock.now += 1
            return original(*args, **options)

        monkeypatch.setattr(owner, name, method)

    return patch


def assert_out_of_time(problem):
    assert problem.status == "user_limit"
    assert "time_limit" in problem.solver_stats.extra_stats.reason
    assert all(np.isfinite(variable.value).all() for variable in problem.variables())


@pytest.mark.parametrize(
    ("owner", "name", "kind"),
    [
        (Walker, "require", "real"),
        (rewriting.Dgp2Dcp, "canonicalize_expr", "geometric"),
        (rewriting.Complex2Real, "canonicalize_expr", "complex"),
    ],
)
def test_compilation_is_cut_short(owner, name, kind, clock, slow):
    x, unset = cp.Variable(30, pos=True, value=np.full(30, 7.0)), cp.Variable(pos=True)
    rows = [(cp.abs(1j * x[i]) if kind == "complex" else x[i]) <= unset for i in range(30)]
    problem = cp.Problem(cp.Minimize(unset), [*rows, x >= 2])
    slow(owner, name)
    problem.solve(solver="RLS", gp=kind == "geometric", time_limit=5)
    assert clock.now == 6
    assert_out_of_time(problem)
    assert (x.value == 7).all()
    assert problem.solve(solver="RLS", gp=kind == "geometric") == pytest.approx(2, rel=1e-5)


def test_cvxpys_checks_count(clock, slow):
    slow(cp.Problem, "is_dcp")
    problem = cp.Problem(cp.Minimize(cp.norm(cp.Variable(2) - 1)))
    problem.solve(solver="RLS", time_limit=0.9)
    assert_out_of_time(problem)


def with_slow_products(clock):
    features, labels = classified(200, 40)
    matrix = LinearOperator(features.shape, features.__matmul__, features.__rmatmul__, dtype=float)

    def tick(product):
        clock.now += 1
        return product

    counted = LinearOperator(matrix.shape, lambda v: tick(matrix @ v), lambda w: tick(w @ matrix), dtype=float)
    x = cp.Variable(40)
    problem = cp.Problem(cp.Minimize(cp.norm1(cvxpy_rls.operator(counted) @ x - labels)), [cp.norm(x) <= 0.5])
    clock.now = 0
    return problem


@pytest.mark.parametrize("limit", [2, 5])
def test_the_products_that_measure_an_operator_are_cut_short(limit, clock):
    problem = with_slow_products(clock)
    problem.solve(solver="RLS", time_limit=limit)
    assert clock.now <= limit + 2  # CVXPY makes one for the objective's value
    assert_out_of_time(problem)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"


@pytest.mark.parametrize("fom", ["quasi_newton", "subgradient"])
@pytest.mark.parametrize("limit", [30, 100, 200])
def test_a_step_of_many_products_is_cut_short(fom, limit, clock):
    problem = with_slow_products(clock)
    problem.solve(solver="RLS", fom=fom, time_limit=limit, eps=1e-10)
    assert clock.now <= limit + 3  # the one under way, one to check the best point, and CVXPY's
    assert_out_of_time(problem)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"


@pytest.mark.parametrize(("owner", "name"), [(ConicWriter, "finish"), (System, "__init__"), (System, "factor")])
def test_writing_out_the_rows_estimating_the_fill_and_the_first_factor_are_not_waited_for(
    owner, name, clock, monkeypatch
):
    plain, let_go, finished = getattr(owner, name), threading.Event(), threading.Event()

    def stuck(*args):
        monkeypatch.setattr(owner, name, plain)
        clock.now = 100
        let_go.wait(30)
        finished.set()
        return plain(*args)

    monkeypatch.setattr(costs, "LONG_STEP", 0.0)
    monkeypatch.setattr(owner, name, stuck)
    problem = kinds.inpainting(np.random.default_rng(0), 20)
    try:
        problem.solve(solver="RLS", time_limit=50)
        assert_out_of_time(problem)
        problem.solve(solver="RLS")
        assert (problem.status, finished.is_set()) == ("optimal", False)
    finally:
        let_go.set()
