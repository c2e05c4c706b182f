"""Limits, interrupts, the callback, exact feasibility, threads and global state."""

import copy
import pickle
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from fits import error_limited, logistic, passes
from judges import solve_with_clarabel
from threadpoolctl import threadpool_info

import cvxpy_rls
from cvxpy_rls import costs
from cvxpy_rls.linalg import metric as lbfgs
from cvxpy_rls.oracles.tape import Tape

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

METHODS = ["quasi_newton", "subgradient", "prox_linear"]


def stats(problem):
    return problem.solver_stats.extra_stats


def on_each_sweep(monkeypatch, action):
    original = Tape._first_layers

    def sweep(tape, *args, **options):
        action(tape)
        return original(tape, *args, **options)

    monkeypatch.setattr(Tape, "_first_layers", sweep)


@pytest.mark.parametrize("limit", [8, 15, 22])
def test_time_limit_is_kept_to_a_pass(limit, clock, monkeypatch):
    """On a clock that counts passes."""
    on_each_sweep(monkeypatch, lambda _: setattr(clock, "now", clock.now + 1))
    problem = error_limited()
    problem.solve(solver="RLS", time_limit=limit, eps=1e-12)
    assert problem.status == "user_limit"
    assert "time_limit" in stats(problem).reason
    assert limit <= clock.now <= limit + 1
    assert np.isfinite(problem.value)


@pytest.mark.parametrize("fom", METHODS)
def test_max_iters(fom):
    problem = error_limited(logistic)
    problem.solve(solver="RLS", fom=fom, max_iters=2)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 2)
    assert "Raise max_iters" in stats(problem).reason


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("fom", METHODS)
def test_ctrl_c_keeps_the_best_point_and_a_new_solve_goes_on(fom, monkeypatch):
    problem, sweeps = error_limited(logistic), []

    def interrupt(_):
        sweeps.append(None)
        if len(sweeps) == (9 if fom == "quasi_newton" else 3000):
            signal.raise_signal(signal.SIGINT)

    on_each_sweep(monkeypatch, interrupt)
    problem.solve(solver="RLS", fom=fom, eps=1e-12)
    assert problem.status == "user_limit"
    assert "interrupted" in stats(problem).reason
    reached = problem.value
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert reached == pytest.approx(problem.value, rel=0.1)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("cause", ["interrupted", "time_limit"])
def test_a_solve_ends_without_waiting_for_a_factorisation(cause, clock, monkeypatch):
    monkeypatch.setattr(costs, "LONG_METRIC", 0.0)
    original, calls, let_go, finished = lbfgs.dense_solver, [], threading.Event(), threading.Event()

    def stuck_at_the_fifth(*args):
        calls.append(None)
        if len(calls) == 5:
            if cause == "interrupted":
                signal.raise_signal(signal.SIGINT)
            else:
                clock.now = 100
            let_go.wait(30)
            finished.set()
        return original(*args)

    monkeypatch.setattr(lbfgs, "dense_solver", stuck_at_the_fifth)
    problem, reference = error_limited(logistic), error_limited(logistic)
    try:
        reached = problem.solve(solver="RLS", time_limit=50)
        assert problem.status == "user_limit"
        assert cause in stats(problem).reason
        assert reached == pytest.approx(problem.objective.value)
        problem.solve(solver="RLS")
        assert not finished.is_set()
    finally:
        let_go.set()
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(reference.solve(solver="CLARABEL"), rel=1e-5)
    assert reached == pytest.approx(problem.value, rel=0.1)


def test_factorising_on_another_thread_changes_nothing_and_leaves_no_thread(monkeypatch):
    here, there = error_limited(), error_limited()
    here.solve(solver="RLS")
    monkeypatch.setattr(costs, "LONG_METRIC", 0.0)
    before = set(threading.enumerate())
    there.solve(solver="RLS")
    assert (there.value, passes(there)) == (here.value, passes(here))
    assert set(threading.enumerate()) <= before


def test_the_callback_sees_every_round_and_can_stop_the_solve():
    problem, seen = error_limited(), []
    problem.solve(solver="RLS", callback=seen.append)
    assert seen == stats(problem).history
    assert all(isinstance(record, cvxpy_rls.Progress) for record in seen)
    problem.solve(solver="RLS", warm_start=False, callback=lambda record: record.iteration >= seen[1].iteration)
    assert (problem.status, len(stats(problem).history)) == ("user_limit", 2)
    assert "callback" in stats(problem).reason


def test_a_callback_that_raises_leaves_the_problem_fit_to_solve():
    problem = error_limited()
    with pytest.raises(ZeroDivisionError):
        problem.solve(solver="RLS", callback=lambda _: 1 / 0)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"


def tight_problems():
    generator = np.random.default_rng(0)
    matrix, x, square = generator.standard_normal((30, 6)), cp.Variable(6), cp.Variable((3, 3), symmetric=True)
    far = cp.Minimize(cp.sum_squares(x - 5))
    return {
        "error rate": error_limited(),
        "smooth": error_limited(logistic),
        "affine rows": cp.Problem(far, [matrix @ x <= 1, 3 * x <= 0.7]),
        "infeasible start": cp.Problem(far, [cp.norm(x + 4) <= 1, cp.sum(x) >= -23]),
        "with an equality": cp.Problem(far, [cp.sum(x) == 1, x >= 0, cp.norm(matrix @ x) <= 2.5]),
        "vector": cp.Problem(far, [cp.square(matrix @ x) <= 1]),
        "cone": cp.Problem(far, [cp.SOC(1 - x[0], matrix @ x)]),
        "semidefinite": cp.Problem(cp.Minimize(cp.sum_squares(square + matrix[:3, :3])), [square >> 0]),
    }


def holds(problem):
    inequalities = [c for c in problem.constraints if not isinstance(c, cp.constraints.Equality)]
    return all(np.all(constraint.violation() == 0) for constraint in inequalities)


@pytest.mark.parametrize("name", tight_problems())
def test_feasible_meets_the_inequalities_exactly(name):
    problem = tight_problems()[name]
    expected = solve_with_clarabel(problem).value
    problem.solve(solver="RLS", feasible=True, warm_start=False)
    assert problem.status == "optimal"
    assert holds(problem)
    assert problem.value == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", tight_problems())
def test_feasible_holds_at_any_limit_or_says_that_it_does_not(name):
    problem, held = tight_problems()[name], []
    for limit in (1, 2, 3, 5, 8, 12):
        problem.solve(solver="RLS", feasible=True, warm_start=False, max_iters=limit)
        held.append(holds(problem))
        assert held[-1] or "No point that meets the inequalities exactly" in stats(problem).reason
    assert held[-1]


def test_feasible_says_so_where_the_inequalities_leave_no_room():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[1]), [cp.norm(x - [1, 0]) <= 1, cp.norm(x + np.array([1, 0])) <= 1])
    problem.solve(solver="RLS", feasible=True, eps=1e-4)
    assert holds(problem) or (problem.status != "optimal" and "No point that meets" in stats(problem).reason)


def test_solves_in_threads_give_what_they_give_alone():
    def solve(limit):
        problem = error_limited(limit=limit)
        return problem.solve(solver="RLS"), passes(problem)

    limits = np.linspace(0.1, 0.5, 8)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, limits)) == list(map(solve, limits))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
@pytest.mark.parametrize("asked", ["RLS", cvxpy_rls.RLS(eps=1e-7)])
def test_a_solved_problem_can_be_copied_and_solved_again(clone, asked):
    problem = error_limited()
    problem.solve(solver=asked, callback=lambda _: None)
    twin = clone(problem)
    assert twin.objective.value == problem.objective.value
    assert twin.solve(solver=asked) == pytest.approx(problem.value, abs=1e-5)


def test_no_global_state_is_left_changed():
    def state():
        return np.geterr(), np.random.get_state()[1].tolist(), random.getstate(), threadpool_info()

    matrix = sp.random_array((40_000, 500), density=0.05, format="csr", random_state=np.random.default_rng(0))
    x = cp.Variable(500)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(matrix @ x - 300)) - cp.sum(cp.log(x))), [cp.sum(x) <= 1])
    with np.errstate(all="raise"):
        before = state()
        problem.solve(solver="RLS", max_iters=5)
        assert state() == before
