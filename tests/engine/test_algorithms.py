"""The three algorithms as a user sees them: asking for one, and learning which one ran."""

import re

import cvxpy as cp
import kinds
import numpy as np
import pytest
from fits import error_limited
from judges import algorithms, assert_agrees
from scipy.sparse.linalg import aslinearoperator

import cvxpy_rls
from cvxpy_rls.atoms.smooth import Logistic
from cvxpy_rls.engine import strategy
from cvxpy_rls.engine.interior_point.predictor_corrector import InteriorPoint

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

ALGORITHMS = ["level_set", "interior_point", "admm"]
STAGES = ["compile", "presolve", "scales", "factors", "steps", "checks"]


def flow():
    return kinds.flow(np.random.default_rng(0), 8)


def projection():
    x = cp.Variable(5)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(5))), [cp.norm(x) <= 2, cp.sum(x) == 1])


@pytest.fixture
def failing_factor(monkeypatch):
    def advance(self, state, plain=InteriorPoint._next_iterate):
        if self._steps >= 2:
            raise np.linalg.LinAlgError
        return plain(self, state)

    monkeypatch.setattr(InteriorPoint, "_next_iterate", advance)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_one_that_is_asked_for_runs_alone_and_is_named(algorithm):
    problem = projection()
    assert_agrees(problem, algorithm=algorithm)
    assert algorithms(problem) == [algorithm]
    assert problem.solver_stats.extra_stats.algorithm == algorithm


@pytest.mark.parametrize("first", ALGORITHMS)
@pytest.mark.parametrize("second", [*ALGORITHMS, "auto"])
def test_each_goes_on_from_what_another_has_left(first, second):
    problem = projection()
    expected = projection().solve(solver="CLARABEL")
    problem.solve(solver="RLS", algorithm=first, max_iters=3)
    assert problem.solve(solver="RLS", algorithm=second) == pytest.approx(expected, rel=1e-5)
    assert problem.status == "optimal"


def test_one_that_is_asked_for_and_fails_is_not_rescued(failing_factor):
    problem = flow()
    problem.solve(solver="RLS", algorithm="interior_point")
    assert (problem.status, algorithms(problem)) == ("user_limit", ["interior_point"])


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_a_refusal_names_an_operator(algorithm):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cvxpy_rls.operator(aslinearoperator(np.eye(3))) @ x - 1)))
    with pytest.raises(cp.SolverError, match=f"algorithm='{algorithm}' cannot.*an operator"):
        problem.solve(solver="RLS", algorithm=algorithm)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"


def test_a_refusal_names_the_atom(monkeypatch):
    monkeypatch.delattr(Logistic, "conic_form")  # as in an atom that a user has added
    x = cp.Variable(3)
    loss = cp.sum(cp.logistic(x))
    with pytest.raises(cp.SolverError, match="the atom logistic has no projection"):
        cp.Problem(cp.Minimize(loss + cp.norm1(x))).solve(solver="RLS", algorithm="admm")
    with pytest.raises(cp.SolverError, match="the atom logistic has a conic form only as a term of the objective"):
        cp.Problem(cp.Minimize(cp.norm1(x)), [loss <= 1]).solve(solver="RLS", algorithm="interior_point")


def test_a_refusal_names_the_size(monkeypatch):
    monkeypatch.setattr(strategy, "available_bytes", lambda: 2e3)
    with pytest.raises(cp.SolverError, match=r"factor would take .* GB, and may take 1e-06 GB"):
        kinds.max_cut(np.random.default_rng(0), 30).solve(solver="RLS", algorithm="interior_point")


def test_a_refusal_names_the_users_own_functions():
    with pytest.raises(cp.SolverError, match="only by calling them"):
        cvxpy_rls.minimize(lambda x: (x @ x, 2 * x), np.ones(2), algorithm="interior_point")


@pytest.mark.parametrize("option", [{"fom": "subgradient"}, {"fom": "prox_linear"}, {"initial_level": 0.0}])
@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_an_option_of_the_level_set_method_cannot_go_with_another(option, algorithm):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.* is for the level-set method"):
        projection().solve(solver="RLS", algorithm=algorithm, **option)


def test_the_papers_methods_are_the_level_set_method():
    problem = projection()
    problem.solve(solver="RLS", algorithm="level_set", fom="subgradient", max_iters=300)
    assert algorithms(problem) == ["level_set"]


def tables(log):
    """Each turn's algorithm, and the titles of its columns."""
    turns = re.findall(r"(?ms)^algorithm: (\w+), since \w.*?^( +iter .*?)$", log)
    return [(name, set(titles.replace("|", " ").split())) for name, titles in turns]


def test_the_log_names_each_turn_and_shows_only_its_columns(failing_factor, capsys):
    problem = flow()
    problem.solve(solver="RLS", verbose=True)
    log = capsys.readouterr().out
    assert [name for name, _ in tables(log)] == algorithms(problem) == ["interior_point", "level_set"]
    assert all(not titles & {"level", "restarts", "copies"} for _, titles in tables(log))
    assert "interior_point can get no further" in log
    assert not re.search(r"-?\binf\b|quasi_newton", log)


def test_the_log_shows_a_level_where_there_is_one_and_ends_with_the_time_by_stage(capsys):
    error_limited(rows=20_000, columns=30).solve(solver=cvxpy_rls.RLS(verbose=True))
    log = capsys.readouterr().out
    ((name, titles),) = tables(log)
    assert (name, {"level", "restarts"} <= titles) == ("level_set", True)
    total, stages = re.search(r"(?s)([\d.]+) s\nseconds: (.*?)\n-", log).groups()
    seconds = dict(re.findall(r"(\w+)\s+([\d.]+)", stages))
    assert list(seconds) == STAGES
    assert sum(map(float, seconds.values())) == pytest.approx(float(total), abs=0.004)


def test_compare_and_plot_show_it(failing_factor):
    table = cvxpy_rls.compare(projection(), [cvxpy_rls.RLS(algorithm="admm"), "CLARABEL"])
    assert [row.algorithm for row in table] == ["admm", ""]
    assert "admm" in repr(table) and "<td>admm</td>" in table._repr_html_()
    problem = flow()
    problem.solve(solver="RLS")
    figure = cvxpy_rls.plot(problem)
    assert "by level_set" in figure.texts[0].get_text()
    assert [text.get_text() for text in figure.axes[0].texts] == ["interior_point", "level_set"]
