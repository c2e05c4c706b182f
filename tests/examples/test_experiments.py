"""The paper's comparison methods converge, and the command draws its figures."""

import cvxpy as cp
import numpy as np
import pytest
from PIL import Image

from examples import models
from examples.batching import __main__ as batching
from examples.data import generated
from examples.experiments import contest, methods
from examples.experiments.__main__ import main
from examples.experiments.panels import panels

TARGET = np.array([2.0, 1.0, -3.0])


def known(smooth):
    """The nearest point to TARGET with x_0 + x_1 <= 1 and x >= -1, which is (1, 0, -1), and its distance."""
    x = cp.Variable(3, bounds=[-1, np.inf])
    distance = cp.sum_squares(x - TARGET) / 6 if smooth else cp.norm(x - TARGET) / np.sqrt(6)
    return cp.Problem(cp.Minimize(distance), [x[0] + x[1] <= 1]), 1.0


@pytest.mark.parametrize(
    ("method", "smooth", "setting", "passes", "tolerance"),
    [
        (
            methods.restarting_level_set,
            False,
            {"smooth": False, "eps": 1e-3, "alpha": 0.5, "restart_factor": 0.9},
            60000,
            2e-3,
        ),
        (
            methods.restarting_level_set,
            True,
            {"smooth": True, "eps": 1e-3, "alpha": 0.5, "restart_factor": 0.9},
            9000,
            1e-3,
        ),
        (methods.feasible_level_set, False, {"smooth": False, "alpha": 100}, 2000, 1e-3),
        (methods.feasible_level_set, True, {"smooth": True, "alpha": 100}, 500, 1e-7),
        (methods.virtual_queues, False, {"iterations": 4000}, 4000, 3e-2),
        (methods.switching_subgradient, False, {"eps": 1e-2}, 2000, 1e-2),
        (methods.constraint_extrapolation, True, {"eta": 2, "tau": 2}, 2000, 2e-3),
    ],
)
def test_each_method_converges_to_a_known_optimum(method, smooth, setting, passes, tolerance):
    problem, optimum = known(smooth)
    oracle = methods.oracle_of(problem)
    points = contest.trace(method(oracle, **setting), oracle, methods.oracle_of(problem), optimum, passes)
    errors = points[:, 1:].max(axis=1)
    assert -1e-12 <= errors[-1] <= tolerance < errors[0] / 5
    assert points[-1, 0] == oracle.passes
    if method is methods.feasible_level_set:
        assert points[:, 2].max() <= 0


def test_fls_goes_on_where_the_simple_set_binds():
    problem = models.neyman_pearson(generated.documents(60, 40), radius=3)
    optimum, oracle = problem.solve(solver="CLARABEL"), methods.oracle_of(problem)
    assert problem.constraints[1].dual_value > 1e-2
    shown = methods.feasible_level_set(oracle, smooth=False, alpha=100)
    _, gap, violation = contest.trace(shown, oracle, methods.oracle_of(problem), optimum, 3000)[-1]
    assert violation <= 0
    assert gap <= 1e-4


def test_a_model_with_no_room_is_refused():
    problem = models.neyman_pearson(generated.documents(20, 30), radius=0.1)
    with pytest.raises(ValueError, match="no strictly feasible point"):
        methods.strictly_feasible(methods.oracle_of(problem))


def test_the_command_draws_a_figure_and_resumes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("examples.experiments.panels.GROUPED_ROWS", 400)
    monkeypatch.setitem(contest.GRIDS, "RLS as printed", contest.GRIDS["RLS as printed"][:2])
    arguments = ["--figures", "logistic", "--passes", "150", "--out", str(tmp_path)]
    main(arguments)
    first = capsys.readouterr().out
    assert [first.count(name) for name in ["RLS as printed", "FLS", "ConEx", "fom=prox_linear"]] == [2] * 4
    assert Image.open(tmp_path / "experiments-logistic.png").size[0] > 500
    monkeypatch.setattr(contest, "trace", None)
    main(arguments)
    assert capsys.readouterr().out == first


def test_the_papers_libsvm_files_are_used_where_they_are(tmp_path):
    (tmp_path / "rcv1_train.binary").write_text("1 1:3 4:4\n-1 2:2\n-1 4:1\n")
    ((title, problem),) = panels("neyman-pearson", tmp_path, full=True)
    problem.variables()[0].value = np.array([1.0, 2.0, 0.0, 0.5])
    assert title == "rcv1, 3 x 4"
    assert problem.objective.value == pytest.approx((3 + 1.5) / 2)


@pytest.mark.parametrize(("figure", "name"), [("hinge", "lending.csv"), ("neyman-pearson", "digits.npz.*gisette")])
def test_a_missing_file_is_named(figure, name, tmp_path):
    with pytest.raises(SystemExit, match=f"has no file {name}"):
        main(["--figures", figure, "--data", str(tmp_path), "--out", str(tmp_path)])


def test_the_batching_script_runs(capsys):
    batching.main(["--rows", "200", "--columns", "40", "--copies", "5"])
    assert "round of 5 copies" in capsys.readouterr().out
