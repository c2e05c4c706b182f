"""Solves on several threads leave the process as they found it: its signals, its warnings and its BLAS threads."""

import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cvxpy as cp
import osqp
import pytest
import scipy.sparse as sp
from fits import error_limited
from threadpoolctl import threadpool_info, threadpool_limits

import cvxpy_rls
from cvxpy_rls.interface import compiling
from cvxpy_rls.oracles.maps import strips
from cvxpy_rls.runtime.quiet import without_warnings

PATIENCE = 60  # seconds after which a test that would hang fails instead


class Paused:
    """A solve on another thread, which waits in its first round until it is told to finish."""

    def __init__(self, solve):
        self._inside, self._go_on, self._pool = threading.Event(), threading.Event(), ThreadPoolExecutor(1)
        self._result = self._pool.submit(solve, self._pause)
        assert self._inside.wait(PATIENCE), self._result.result(0)

    def _pause(self, _=None):
        self._inside.set()
        self._go_on.wait(PATIENCE)

    def finish(self):
        """The thread lives on, as a server's would."""
        self._go_on.set()
        return self._result.result(PATIENCE)


def test_calls_of_osqp_never_overlap(monkeypatch):
    """Overlapping calls leave OSQP's handler of SIGINT in place for good."""
    original, inside, company, second = osqp.OSQP.solve, [], [], threading.Event()

    def solve(*args, **options):
        inside.append(None)
        company.append(len(inside))
        if len(company) > 1:
            second.set()
        second.wait(1)  # the first call leaves room for the other thread's
        try:
            return original(*args, **options)
        finally:
            inside.pop()

    monkeypatch.setattr(osqp.OSQP, "solve", solve)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda problem: problem.solve(solver="RLS"), [error_limited(), error_limited()]))
    assert len(company) > 1
    assert max(company) == 1


@pytest.mark.usefixtures("interruptible")
def test_a_ctrl_c_that_osqp_takes_on_another_thread_reaches_the_programs_handler(monkeypatch):
    original, signals = osqp.OSQP.solve, []
    results = [SimpleNamespace(info=SimpleNamespace(status_val=osqp.SolverStatus.OSQP_SIGINT))]
    monkeypatch.setattr(osqp.OSQP, "solve", lambda *a, **options: results.pop() if results else original(*a, **options))
    signal.signal(signal.SIGINT, lambda number, _: signals.append(number))
    problem = error_limited()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(problem.solve, solver="RLS").result()
    assert (signals, problem.status) == ([signal.SIGINT], "optimal")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("when", ["compiling", "iterating"])
def test_ctrl_c_ends_a_solver_path(when, monkeypatch):
    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    if when == "compiling":
        monkeypatch.setattr(compiling, "penalise", interrupt)
    problem = error_limited()
    assert problem.solve(solver_path=[("RLS", {"callback": interrupt}), "CLARABEL"]) == problem.objective.value
    assert (problem.status, problem.solver_stats.solver_name) == ("user_limit", "RLS")
    assert "interrupted" in problem.solver_stats.extra_stats.reason


def bisect(pause):
    x = cp.Variable()
    cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 1.5]).solve(solver="RLS", qcp=True, callback=pause)


def compare(pause):
    cvxpy_rls.compare(error_limited(), {"RLS": {"callback": pause, "max_iters": 20}})


def hush(pause):
    with without_warnings("Solution"):
        pause()
        warnings.warn("Solution of this thread", stacklevel=1)


@pytest.mark.parametrize("work", [bisect, compare, hush])
def test_other_threads_keep_their_warnings(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        first, second = Paused(work), Paused(work)
        warnings.warn("Solution may be inaccurate", stacklevel=1)
        first.finish()
        second.finish()
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["Solution may be inaccurate"]


def blas_threads():
    """Some solvers bring a BLAS of their own, which has only ever one."""
    return max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")


@pytest.fixture
def sparse_solve(monkeypatch):
    """With two threads for its products and three for BLAS, however many cores there are."""
    monkeypatch.setattr(strips, "thread_count", lambda: 2)
    monkeypatch.setattr(strips, "LEAST_STRIP", 1000)
    matrix = sp.random_array((20_000, 50), density=0.12, format="csr", random_state=0)

    def solve(pause):
        return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ cp.Variable(50) - 1))).solve(solver="RLS", callback=pause)

    # Set on a thread that ends, so that no thread controls the setting.
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpool_limits, 3, "blas").result()
    if blas_threads() != 3:
        pytest.skip("this BLAS has no setting for the whole process")
    yield solve
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limits.restore_original_limits).result()


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_overlapping_sparse_solves_give_blas_back(order, sparse_solve):
    solves = [Paused(sparse_solve), Paused(sparse_solve)]
    assert blas_threads() == 1
    for index in order:
        solves[index].finish()
    assert blas_threads() == 3
    with threadpool_limits(2, "blas"):
        assert blas_threads() == 2


def test_a_users_limit_that_ends_during_a_solve_is_not_put_back(sparse_solve):
    with threadpool_limits(1, "blas"):
        solve = Paused(sparse_solve)
    solve.finish()
    assert blas_threads() == 3


AFTER_THE_MAIN_THREAD = """
import importlib.util, threading
import cvxpy as cp, numpy as np, scipy.sparse as sp
import cvxpy_rls
from cvxpy_rls.linalg import plans
from cvxpy_rls.oracles.maps import strips

plans.SLOW_COST, strips.LEAST_STRIP, strips.thread_count = 0.0, 1000, lambda: 2
sparse = sp.random_array((20_000, 50), density=0.12, format="csr", random_state=0)
matrices = [sparse, sparse.toarray()[:300]]
if importlib.util.find_spec("dask"):
    import dask.array
    matrices.append(cvxpy_rls.operator(dask.array.from_array(matrices[1], chunks=(100, -1))))

def solve():
    threading.main_thread().join()
    for matrix in matrices:
        problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(matrix @ cp.Variable(50) - 1))))
        problem.solve(solver="RLS")
        print(problem.status)

threading.Thread(target=solve).start()
"""


def test_a_solve_may_outlive_the_main_thread():
    result = subprocess.run([sys.executable, "-c", AFTER_THE_MAIN_THREAD], capture_output=True, text=True, check=True)
    assert result.stderr == ""
    assert set(result.stdout.split()) == {"optimal"}
