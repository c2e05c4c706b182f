"""Memory stays in proportion to the data, and a problem that cannot fit is refused."""

import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from fits import classified, passes

import cvxpy_rls  # noqa: F401
from cvxpy_rls.interface import session


@pytest.mark.parametrize(
    "loss", [lambda fit, y: cp.sum_squares(fit - y), lambda fit, y: cp.sum(cp.pos(1 - cp.multiply(y, fit)))]
)
def test_tall_data_takes_memory_in_proportion(loss, monkeypatch):
    monkeypatch.setattr(session, "ALLOCATOR_HINT", 0)  # it is never written to, but would be counted
    features, labels = classified(200_000, 10)
    x, radius = cp.Variable(10), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(loss(features @ x, labels)), [cp.norm(x) <= radius])
    tracemalloc.start()
    try:
        problem.solve(solver="RLS")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problem.status == "optimal"
    assert peak <= 3 * features.nbytes
    assert passes(problem) <= 40
    radius.value = 0.2
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats.algorithm != "active_set"  # which would copy the data


def test_two_thousand_nonlinear_constraints():
    centres, _ = classified(2000, 5)
    x, radius = cp.Variable(5), cp.Variable()
    looped = cp.Problem(cp.Minimize(radius), [cp.norm(x - centre) <= radius for centre in centres])
    looped.solve(solver="RLS")
    assert looped.status == "optimal"
    assert looped.value == pytest.approx(np.linalg.norm(x.value - centres, axis=1).max(), rel=1e-5)
    # The duals of the smallest enclosing ball average the points on its rim to its centre.
    duals = np.array([constraint.dual_value for constraint in looped.constraints]).ravel()
    assert duals.sum() == pytest.approx(1, abs=1e-4)
    assert duals @ centres == pytest.approx(x.value, abs=1e-3)


UNDER_A_CAP = """
import resource, cvxpy as cp, cvxpy_rls
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600_000_000,) * 2)
column, long = cp.Variable((60_000, 1)), cp.Variable(1_500_000)
for objective, constraints in [
    (cp.sum_squares(cp.Variable(10**9, name="vast")), []),
    (cp.max(cp.abs(column - column.T)), []),
    (cp.norm1(long - 1), [cp.norm(long) <= 1, long >= 0]),
    (cp.square(cp.Variable() - 1), []),
]:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        problem.solve(solver="RLS")
        print(problem.status)
    except cp.SolverError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on address space is enforced on Linux")
def test_under_a_memory_cap_large_problems_are_refused_and_a_small_one_is_then_solved():
    output = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, check=True).stdout
    variable, expression, late, small = output.splitlines()
    assert "The variable vast in the objective has 1,000,000,000 entries" in variable
    assert "abs in the objective has 3,600,000,000 entries" in expression
    assert late.startswith("The problem does not fit in memory.")
    assert small == "optimal"
