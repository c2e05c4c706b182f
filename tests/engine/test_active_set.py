"""Newton steps on the last active set solve a nearby problem, and hand over where they cannot."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_rls.backoff import LONGEST_PAUSE, Backoff
from cvxpy_rls.engine import active_set
from cvxpy_rls.linalg.kkt.sparse_factor import SparseFactor
from cvxpy_rls.oracles.newton.conditions import TapeConditions
from examples.structured import control

RANDOM = np.random.default_rng(0)
DATA, TARGET, ROOT = RANDOM.normal(size=(30, 6)), 2 * RANDOM.normal(size=6), RANDOM.normal(size=(40, 36))


def spread(x):
    return cp.hstack([x] * 6) + ROOT[0]


# From a variable and its squared distance to a moving target, to an objective and constraints.
MODELS = {
    "bounds": lambda x, miss: (miss, [x >= 0, cp.sum(x) == 1]),
    "rows": lambda x, miss: (miss, [DATA @ x <= 1]),
    "kinks": lambda x, miss: (miss + 2 * cp.norm1(x), []),
    "nested kinks": lambda x, miss: (miss, [cp.norm1(x) <= 2]),
    "maximum": lambda x, miss: (miss + 5 * cp.max(DATA @ x), []),
    "tail": lambda x, miss: (miss + cp.sum_largest(DATA @ x, 4), []),
    "balls": lambda x, miss: (miss, [cp.norm(cp.reshape(x, (3, 2), order="F"), axis=0) <= 1]),
    "groups": lambda x, miss: (miss + 3 * cp.norm(x[:3]) + 30 * cp.norm(x[3:]), []),
    "cone": lambda x, miss: (miss, [cp.SOC(x[0] + x[1] / 2, x[1:])]),
    "squares in a limit": lambda x, miss: (miss, [cp.sum_squares(DATA @ x) <= 9]),
    "quadratic form": lambda x, miss: (miss + cp.quad_form(spread(x), ROOT.T @ ROOT) / 100, [x <= 0.5]),
    "logistic": lambda x, miss: (miss + cp.sum(cp.logistic(DATA @ x)), [x >= -0.3]),
    "log-sum-exp": lambda x, miss: (miss, [cp.log_sum_exp(DATA @ x) <= 4]),
    "logarithm": lambda x, miss: (miss - cp.sum(cp.log(x)), [cp.sum(x) <= 4]),
    "relative entropy": lambda x, miss: (miss + cp.sum(cp.rel_entr(x[:3] + 5, x[3:] + 5)), []),
}


def moving(name):
    x, target = cp.Variable(6), cp.Parameter(6, value=TARGET)
    objective, rows = MODELS[name](x, cp.sum_squares(x - target))
    return cp.Problem(cp.Minimize(objective), rows), x, target


def algorithm(problem):
    return problem.solver_stats.extra_stats.algorithm


@pytest.mark.parametrize("name", MODELS)
def test_a_nearby_problem_takes_a_few_steps(name):
    (problem, x, target), (twin, y, aim) = moving(name), moving(name)
    problem.solve(solver="RLS")
    for share in (1.01, 1.02, 1.04):
        target.value = aim.value = share * TARGET
        assert problem.solve(solver="RLS") == pytest.approx(twin.solve(solver="CLARABEL"), rel=1e-6)
        assert (problem.status, algorithm(problem)) == ("optimal", "active_set")
        assert problem.solver_stats.num_iters <= 5
        assert x.value == pytest.approx(y.value, abs=1e-3)
        for ours, theirs in zip(problem.constraints, twin.constraints, strict=True):
            assert np.hstack(
                [*map(np.ravel, ours.dual_value if name == "cone" else [ours.dual_value])]
            ) == pytest.approx(
                np.hstack([*map(np.ravel, theirs.dual_value if name == "cone" else [theirs.dual_value])]), abs=1e-2
            )


def test_a_small_curved_problem_needs_no_earlier_solve():
    problem, twin = moving("nested kinks")[0], moving("nested kinks")[0]
    assert problem.solve(solver="RLS") == pytest.approx(twin.solve(solver="CLARABEL"), rel=1e-6)
    assert algorithm(problem) == "active_set"


def test_damping_saves_steps_that_would_cycle(monkeypatch):
    def successes():
        random = np.random.default_rng(0)
        x, target = cp.Variable(30), cp.Parameter(30)
        rows = [random.normal(size=(20, 30)) @ x <= 1, cp.norm1(x) <= 10]
        problem, count = cp.Problem(cp.Minimize(cp.norm(x - target)), rows), 0
        for target.value in 2 * random.normal(size=(16, 30)):
            problem.solve(solver="RLS")
            count += algorithm(problem) == "active_set"
        return count

    monkeypatch.setattr(Backoff, "is_due", lambda _: True)
    damped = successes()
    monkeypatch.setattr(active_set, "UNDAMPED_STEPS", active_set.MOST_STEPS)
    assert damped > successes()


def test_one_analysis_serves_a_sweep_and_one_factor_an_active_set(monkeypatch):
    problem, first = control(30, 4, 2)
    for first.value in (np.ones(4), 1.1 * np.ones(4), 1.2 * np.ones(4)):
        problem.solve(solver="RLS")
    monkeypatch.delattr(SparseFactor, "__init__")
    first.value = -np.ones(4)
    problem.solve(solver="RLS")
    assert algorithm(problem) == "active_set"
    monkeypatch.delattr(SparseFactor, "factor")
    first.value = -1.000001 * np.ones(4)
    problem.solve(solver="RLS")
    assert (algorithm(problem), problem.solver_stats.num_iters) == ("active_set", 1)


def test_steps_that_fail_hand_over_and_the_log_says_so(monkeypatch, capsys):
    problem, _, target = moving("logistic")
    problem.solve(solver="RLS")
    monkeypatch.setattr(active_set, "MOST_STEPS", 1)
    target.value = -TARGET
    value = problem.solve(solver="RLS", verbose=True)
    log = " ".join(capsys.readouterr().out.split())
    assert "algorithm: active_set, since" in log
    assert f"algorithm: {algorithm(problem)}, since active_set can get no further" in log
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5)


def test_the_judge_does_not_take_the_steps_word(monkeypatch):
    problem, _, target = moving("rows")
    problem.solve(solver="RLS")
    first = TapeConditions.first
    monkeypatch.setattr(TapeConditions, "first", lambda *arguments: first(*arguments)._replace(error=0.0))
    target.value = -TARGET
    value = problem.solve(solver="RLS")
    assert algorithm(problem) != "active_set"
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5)


def test_a_problem_may_turn_unbounded_or_infeasible_and_back():
    x, cost, limit = cp.Variable(2), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cost * x[0] + cp.square(x[1])), [x[0] >= x[1], x[1] >= 1, x[1] <= limit])
    settings = [(1, 2), (2, 2), (-1, 2), (1, 2), (1.5, 2), (1, 0), (1, 3)]
    values = [problem.solve(solver="RLS") for cost.value, limit.value in settings]
    assert values == pytest.approx([2, 3, -np.inf, 2, 2.5, np.inf, 2], abs=1e-5)


def test_an_algorithm_that_is_named_runs_alone():
    problem, _, target = moving("bounds")
    for target.value in (TARGET, 1.01 * TARGET):
        problem.solve(solver="RLS", algorithm="interior_point")
        assert algorithm(problem) == "interior_point"
    with pytest.raises(ValueError, match="must be one of"):
        problem.solve(solver="RLS", algorithm="active_set")


def test_failures_are_tried_ever_less_often():
    attempts, tried = Backoff(), []
    for chance in range(200):
        if attempts.is_due():
            tried.append(chance)
            attempts.failed()
    assert tried[:5] == [0, 1, 3, 7, 15]
    assert tried[-1] - tried[-2] == LONGEST_PAUSE + 1
