"""Every way of asking for RLS, and that importing it changes nothing else."""

import copy
import pickle
import subprocess
import sys
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.dqcp2dcp.dqcp2dcp import Dqcp2Dcp
from cvxpy.reductions.solvers import bisection, defines
from judges import needs

from cvxpy_rls import RLS
from cvxpy_rls.interface import hooks


@pytest.fixture
def problem():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.norm(x - 2)), [x[0] <= 1])


@pytest.mark.parametrize(
    "request_",
    [
        {"solver": "RLS"},
        {"solver": "rls"},
        {"solver": RLS()},
        {"solver": RLS(eps=1e-7)},
        {"method": "RLS"},
        {"method": "RLS", "eps": 1e-7},
        {"method": "RLS", "solver": None},
        {"method": "RLS", "solver": RLS(eps=1e-7)},
        {"solver_path": ["RLS", "CLARABEL"]},
        {"solver_path": [("RLS", {"eps": 1e-7})]},
        {"solver": "RLS", "ignore_dpp": True, "canon_backend": "SCIPY"},
        {"solver": "RLS", "enforce_dpp": True},
        {"solver": "RLS", "use_quad_obj": False},
    ],
)
def test_ways_to_ask(problem, request_):
    assert problem.solve(**request_) == pytest.approx(1, abs=1e-5)
    assert problem.solver_stats.solver_name == "RLS"


def test_by_position(problem):
    problem.solve("RLS")
    assert problem.solver_stats.solver_name == "RLS"


def test_solver_path_moves_on_when_rls_refuses():
    problem = cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True) - 0.4)))
    assert problem.solve(solver_path=["RLS", "SCIPY"]) == pytest.approx(0.4)


def test_listed_but_never_the_default(problem):
    assert cp.installed_solvers().count("RLS") == 1
    assert "RLS" not in defines.INSTALLED_SOLVERS + defines.CONIC_SOLVERS
    problem.solve()
    assert problem.solver_stats.solver_name != "RLS"
    with pytest.raises(cp.SolverError, match="not installed"):
        problem.solve(solver="RLSS")


def test_switching_solvers_on_one_problem():
    x, bound = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.norm(x - 9)), [x[0] <= bound])
    for bound.value, solver in enumerate(["RLS", "CLARABEL", "CLARABEL", "RLS", "RLS", "SCS", "RLS"]):
        assert problem.solve(solver=solver) == pytest.approx(9 - bound.value, abs=1e-3)
        assert problem.solver_stats.solver_name == solver
        assert problem.constraints[0].dual_value == pytest.approx(1, abs=1e-3)


def test_cvxpy_speaks_for_problems_that_break_its_rules():
    x = cp.Variable()
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Maximize(cp.square(x))).solve(solver="RLS")
    with pytest.raises(cp.error.DGPError):
        cp.Problem(cp.Minimize(x)).solve(solver="RLS", gp=True)


@pytest.mark.parametrize("gp", [False, True])
def test_enforce_dpp(gp):
    x, p = cp.Variable(pos=True), cp.Parameter(pos=True, value=2.0)
    problem = cp.Problem(cp.Minimize((p * x) ** p if gp else p * p * x), [x >= 1])
    for _ in range(2):
        with pytest.raises(cp.error.DPPError):
            problem.solve(solver="RLS", gp=gp, enforce_dpp=True)
        assert problem.solve(solver="RLS", gp=gp) == pytest.approx(4, rel=1e-5)


@needs(1, 9)
def test_a_quadratic_form_of_a_parameter_is_dpp():
    x, matrix = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, matrix)), [x >= 1])
    assert problem.solve(solver="RLS", enforce_dpp=True) == pytest.approx(2, rel=1e-5)


def test_other_solvers_are_called_by_cvxpys_own_names():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 1.5])
    assert bisection.bisect(problem=Dqcp2Dcp(problem).reduce(), solver="CLARABEL").opt_val == pytest.approx(2)
    convex = cp.Problem(cp.Minimize(x), problem.constraints)
    assert cp.Problem._solve(self=convex, solver="CLARABEL") == pytest.approx(1.5)
    with pytest.raises(TypeError, match=r"get_problem_data.* missing .* 'solver'"):
        convex.get_problem_data()


@needs(1, 9)
@pytest.mark.parametrize("options", [{"solver": "CLARABEL"}, {"solver": "RLS", "max_iters": 1}])
def test_cvxpys_warnings_name_the_users_file(options):
    x, p = cp.Variable(2), cp.Parameter(value=2.0)
    with pytest.warns(UserWarning, match="not DPP|inaccurate") as caught:
        cp.Problem(cp.Minimize(cp.norm(p * p * x - 1)), [x[0] >= 2 * x[1]]).solve(**options)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_problem_without_variables():
    assert cp.Problem(cp.Minimize(3)).solve(solver="RLS") == 3


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_complex_problem_can_be_copied(clone):
    z = cp.Variable(complex=True)
    problem = cp.Problem(cp.Minimize(cp.abs(z - 1j)), [cp.imag(z) <= -1])
    problem.solve(solver="RLS")
    assert clone(problem).solve(solver="RLS") == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(
    ("owner", "name", "replacement"),
    [(cp.Problem, "_construct_chain", None), (cp.Problem, "_solve", cp.Problem.is_dcp)],
)
def test_a_hook_that_has_moved_is_named_and_nothing_is_changed(monkeypatch, owner, name, replacement):
    monkeypatch.setattr(owner, name, replacement)
    before = cp.Problem._construct_chain
    with pytest.raises(ImportError, match=rf"relies on .*{name}.* CVXPY 1\.7 to 1\.9"):
        hooks.install(RLS())
    assert cp.Problem._construct_chain is before


FRESH_IMPORTS = """
import sys
import cvxpy as cp

def import_afresh():
    for name in [name for name in sys.modules if name.startswith("cvxpy_rls")]:
        del sys.modules[name]
    return __import__("cvxpy_rls")

def default_choices():
    x = cp.Variable(2)
    objectives = cp.norm1(x), cp.sum_squares(x), cp.norm(x), cp.log_sum_exp(x), cp.lambda_max(cp.diag(x))
    return [cp.Problem(cp.Minimize(each)).get_problem_data(None)[1].solver.name() for each in objectives]

moved = "cvxpy.reductions.solvers.solving_chain"
module, sys.modules[moved] = sys.modules[moved], None
try:
    import_afresh()
except ImportError as error:
    print(error)
sys.modules[moved] = module

original, choices = cp.Problem._construct_chain, default_choices()
first, second = import_afresh(), import_afresh()
assert cp.Problem._construct_chain.__wrapped__ is original
assert default_choices() == choices
for solver in ("RLS", first.RLS(), second.RLS()):
    assert abs(cp.Problem(cp.Minimize(cp.abs(cp.Variable()) + 1)).solve(solver=solver) - 1) < 1e-5
"""


def test_a_moved_module_then_two_imports():
    run = partial(subprocess.run, capture_output=True, text=True, check=False)
    result = run([sys.executable, "-c", FRESH_IMPORTS])
    assert result.returncode == 0, result.stderr
    assert "cvxpy_rls relies on cvxpy.reductions.solvers.solving_chain" in result.stdout
