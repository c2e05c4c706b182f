"""The bisection's subproblems, its start and its ends. Its answers on each atom are in `test_rewritten.py`."""

import signal

import cvxpy as cp
import numpy as np
import pytest
from judges import needs
from numpy.testing import assert_array_equal

import cvxpy_rls
from cvxpy_rls.interface import compiling


def cost_per_unit(hours=500, shift=0.0):
    """With its optimum, from a search along the one variable."""
    supply, x = np.random.default_rng(0).random(hours), cp.Variable(pos=True)
    ratio = (10 + 5 * x) / cp.mean(cp.minimum(supply * x, 1))
    grid = np.linspace(0.5, 5, 2000)
    optimum = np.min((10 + 5 * grid) / np.minimum(np.outer(grid, supply), 1).mean(axis=1))
    return cp.Problem(cp.Minimize(ratio + shift if shift else ratio), [x <= 5]), optimum + shift


@pytest.mark.parametrize("shift", [0.0, 3.0, -100.0])
def test_the_subproblems_get_no_variable_for_each_row(shift, monkeypatch):
    original, sizes = compiling.build_model, []

    def build(problem, matrices):
        sizes.append(sum(variable.size for variable in problem.variables()))
        return original(problem, matrices)

    monkeypatch.setattr(compiling, "build_model", build)
    problem, optimum = cost_per_unit(shift=shift)
    assert problem.solve(solver="RLS", qcp=True) == pytest.approx(optimum, rel=1e-5)
    assert problem.status == "optimal"
    assert max(sizes) <= 3


def test_a_cold_start_is_repeatable_and_a_warm_one_is_used():
    x = cp.Variable(2)
    problem, points = cp.Problem(cp.Minimize(cp.ceil(x[0])), [x[0] >= 1.5]), []
    for x.value, warm_start in [([3.0, 3.0], False), ([-7.0, -7.0], False), ([-7.0, -7.0], True)]:
        assert problem.solve(solver="RLS", qcp=True, warm_start=warm_start, presolve=False) == 2
        points.append(x.value)
    assert_array_equal(points[0], points[1])
    assert (points[1][1], points[2][1]) == (0, -7)


# Before CVXPY 1.9, `floor` jumps for a point that misses a whole number by rounding.
@pytest.mark.parametrize("least", [0.5, 11.8, pytest.param(12.0, marks=needs(1, 9))])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("atom", "rounded"), [(cp.floor, np.floor), (cp.ceil, np.ceil)])
def test_steps(atom, rounded, sign, least):
    x = cp.Variable()
    objective = cp.Minimize(atom(x)) if sign > 0 else cp.Maximize(atom(x))
    problem = cp.Problem(objective, [sign * x >= least, sign * x <= 17])
    assert problem.solve(solver="RLS", qcp=True) == rounded(sign * least)
    assert problem.status == "optimal"


def test_a_start_where_the_ratio_is_infinite_does_not_make_it_infeasible():
    x = cp.Variable(nonneg=True, value=0.0)
    problem = cp.Problem(cp.Minimize((cp.square(x) + 1) / x), [(x + 1) / x <= 5])
    assert problem.solve(solver="RLS", qcp=True) == pytest.approx(2, rel=1e-5)


def test_the_arguments_of_solve_are_cvxpys(capsys):
    problem, optimum = cost_per_unit(20)
    options = {"use_quad_obj": False, "solver_verbose": True, "ignore_dpp": True}
    assert problem.solve("RLS", qcp=True, eps=1e-2, **options) == pytest.approx(optimum, rel=2e-2)
    assert "status:" in capsys.readouterr().out
    with pytest.raises(ValueError, match="At most one"):
        problem.solve(solver="RLS", qcp=True, gp=True)
    with pytest.raises(ValueError, match="no option 'tol'"):
        problem.solve(solver="RLS", qcp=True, tol=1)
    x = cp.Variable()
    with pytest.raises(cp.error.ParameterError, match="floor"):
        cp.Problem(cp.Minimize(cp.ceil(x)), [x >= cp.Parameter(name="floor")]).solve(solver="RLS", qcp=True)
    with pytest.raises(cp.error.DQCPError):
        cp.Problem(cp.Minimize(cp.ceil(x) + cp.floor(x))).solve(solver="RLS", qcp=True)


@pytest.mark.parametrize("where", ["solve", "instance"])
def test_the_time_limit_is_for_all_the_subproblems_together(where, clock):
    def tick(_):
        clock.now += 1

    problem, optimum = cost_per_unit()
    options = {"time_limit": 40, "callback": tick}
    request = {"solver": "RLS", **options} if where == "solve" else {"solver": cvxpy_rls.RLS(**options)}
    with pytest.warns(UserWarning, match="reached time_limit"):
        problem.solve(qcp=True, **request)
    assert (problem.status, clock.now) == ("user_limit", 40)
    assert optimum - 1e-4 <= problem.value < np.inf


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_keeps_the_best_point_and_ends_a_solver_path():
    problem, rounds = cost_per_unit()[0], []

    def interrupt(_):
        rounds.append(None)
        if len(rounds) == 40:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="interrupted"):
        problem.solve(solver_path=[("RLS", {"callback": interrupt}), "CLARABEL"], qcp=True)
    assert (problem.status, len(rounds)) == ("user_limit", 40)
    assert np.isfinite(problem.value)
