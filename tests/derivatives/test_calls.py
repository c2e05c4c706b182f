"""CVXPY's defaults and errors, and what a solve with `requires_grad` leaves behind."""

import copy
import pickle
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from differences import parameter

from cvxpy_rls import RLS
from cvxpy_rls.derivatives import bordered


@pytest.fixture
def model():
    """x = (2 p_0, 1, 2 p_2), solved."""
    x = cp.Variable(3, name="x")
    p = parameter(np.array([1.0, 0.2, 3.0]), name="p")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2 * p)), [x >= 1])
    problem.solve(solver="RLS", requires_grad=True)
    return problem, x, p


def test_gradients_default_to_one_and_deltas_to_zero(model):
    problem, x, p = model
    problem.backward()
    assert p.gradient == pytest.approx([2, 0, 2], abs=1e-8)
    problem.derivative()
    assert np.array_equal(x.delta, np.zeros(3))


def test_a_number_stands_for_every_entry(model):
    problem, x, p = model
    x.gradient = 4.0
    p.delta = 0.5
    problem.backward()
    problem.derivative()
    assert p.gradient == pytest.approx([8, 0, 8], abs=1e-8)
    assert x.delta == pytest.approx([1, 0, 1], abs=1e-8)


@pytest.mark.parametrize("how", [{"solver": RLS(eps=1e-4)}, {"method": "RLS"}, {"solver_path": ["RLS"]}])
def test_every_way_to_ask_for_the_solver(model, how):
    problem, _, p = model
    p.value = np.array([0.1, 2.0, 3.0])
    problem.solve(requires_grad=True, **how)
    problem.backward()
    assert p.gradient == pytest.approx([0, 2, 2], abs=1e-8)


def test_further_calls_reuse_the_factor(model, monkeypatch):
    problem, x, p = model
    problem.backward()
    monkeypatch.delattr(bordered.Bordered, "factor")
    p.delta = np.array([1.0, 1.0, -1.0])
    problem.derivative()
    problem.backward()
    assert x.delta == pytest.approx([2, 0, -2], abs=1e-8)


def test_a_gradient_is_an_array_of_its_own():
    x = cp.Variable(2)
    a, b = parameter(np.ones(2)), parameter(np.zeros(2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - (a + b))))
    problem.solve(solver="RLS", requires_grad=True)
    problem.backward()
    a.gradient *= 3
    assert b.gradient == pytest.approx([1, 1])


@pytest.mark.parametrize("method", ["backward", "derivative"])
class TestRefusals:
    @pytest.mark.parametrize("solver", ["RLS", "CLARABEL"])
    def test_after_a_plain_solve(self, model, method, solver):
        problem = model[0]
        problem.solve(solver=solver)
        with pytest.raises(ValueError, match=f"{method} can only be called after calling solve with `requires_grad"):
            getattr(problem, method)()

    def test_after_a_new_value(self, model, method):
        problem, _, p = model
        p.value = p.value + 1
        with pytest.raises(ValueError, match="The Parameter p has changed since the solve"):
            getattr(problem, method)()

    def test_after_a_change_in_place(self, model, method):
        problem, _, p = model
        p.value[1] *= -1
        with pytest.raises(ValueError, match="The Parameter p has changed"):
            getattr(problem, method)()

    @pytest.mark.parametrize("status", ["infeasible", "unbounded"])
    def test_with_no_solution(self, method, status):
        x = cp.Variable()
        problem = cp.Problem(cp.Minimize(x), [x <= parameter(1.0)] + [x >= 2] * (status == "infeasible"))
        problem.solve(solver="RLS", requires_grad=True)
        with pytest.raises(cp.SolverError if method == "backward" else ValueError, match=f"it is {status}"):
            getattr(problem, method)()

    @pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
    def test_after_a_limit(self, method):
        x = cp.Variable(3)
        problem = cp.Problem(cp.Minimize(cp.log_sum_exp(x) + cp.norm(x - parameter(np.arange(3.0)))), [x >= 0])
        problem.solve(solver="RLS", requires_grad=True, max_iters=1)
        with pytest.raises(cp.SolverError, match="ended with the status user_limit"):
            getattr(problem, method)()

    @pytest.mark.parametrize(
        ("value", "words"),
        [(np.ones(2), r"has shape \(2,\)"), (np.nan, "holds NaN"), (1j, "is complex"), ("one", "must be a number")],
    )
    def test_of_bad_input(self, model, method, value, words):
        problem, x, p = model
        x.gradient = p.delta = value
        with pytest.raises((ValueError, TypeError), match=f"The (gradient of x|delta of p) {words}"):
            getattr(problem, method)()


def test_the_same_value_again_is_no_change(model):
    problem, _, p = model
    p.value = p.value.copy()
    problem.backward()
    assert p.gradient == pytest.approx([2, 0, 2], abs=1e-8)


def test_the_layout_of_a_value_is_no_change_and_its_transpose_is():
    x = cp.Variable(2)
    matrix = np.array([[2.0, 1.0], [0.0, 1.0]])
    p = parameter(matrix)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(p @ x - 1)))
    problem.solve(solver="RLS", requires_grad=True)
    p.value = np.asfortranarray(matrix)
    problem.backward()
    p.value = matrix.T
    with pytest.raises(ValueError, match="has changed"):
        problem.backward()


def test_cvxpy_keeps_its_own_errors():
    x = cp.Variable(pos=True)
    p = parameter(2.0, pos=True)
    with pytest.raises(cp.error.DPPError, match="Problem is not DPP"):
        cp.Problem(cp.Minimize(p * p * x)).solve(solver="RLS", requires_grad=True)
    with pytest.raises(ValueError, match="Cannot compute gradients of DQCP"):
        cp.Problem(cp.Minimize(cp.ceil(x)), [x >= p]).solve(solver="RLS", requires_grad=True, qcp=True)
    with pytest.raises(ValueError, match="the only supported solver is SCS"):
        cp.Problem(cp.Minimize(p * x)).solve(solver="CLARABEL", requires_grad=True)


def test_a_parameter_that_cvxpy_overlooks_under_suppfunc():
    x, y = cp.Variable(2), cp.Variable(2)
    p = parameter(np.array([1.0, 2.0]), name="p")
    norm = cp.suppfunc(y, [cp.norm(y) <= 1])
    problem = cp.Problem(cp.Minimize(5 * norm(x - p) + cp.sum(x)))
    problem.solve(solver="RLS", requires_grad=True)
    problem.backward()
    assert p.gradient == pytest.approx([1, 1])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= norm(p)])
    problem.solve(solver="RLS", requires_grad=True)
    with pytest.raises(cp.SolverError, match="suppfunc of the Parameter p"):
        problem.backward()


def test_a_rule_that_takes_a_parameter_for_a_number_is_refused():
    x = cp.Variable((2, 2), symmetric=True)
    divergence = cp.quantum_rel_entr(x, parameter(np.diag([1.0, 2.0]), PSD=True, name="p"))
    problem = cp.Problem(cp.Minimize(divergence), [cp.trace(x) == 1])
    problem.solve(solver="RLS", requires_grad=True)
    with pytest.raises(cp.SolverError, match="cannot differentiate quantum_rel_entr in the Parameter p"):
        problem.backward()


def test_a_slope_that_is_infinite_is_refused():
    x = cp.Variable(2)
    counts = parameter(np.array([0.0, 2.0]), nonneg=True, name="counts")
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, x))), [x >= 0.5])
    problem.solve(solver="RLS", requires_grad=True)
    with pytest.raises(cp.SolverError, match="cannot differentiate kl_div in the Parameter counts where that is zero"):
        problem.backward()


@pytest.mark.parametrize("duplicate", [lambda problem: pickle.loads(pickle.dumps(problem)), copy.deepcopy])
def test_a_copy_is_solved_again(model, duplicate):
    model[0].backward()
    problem = duplicate(model[0])
    with pytest.raises(ValueError, match="can only be called after"):
        problem.backward()
    problem.solve(solver="RLS", requires_grad=True)
    problem.backward()
    assert problem.parameters()[0].gradient == pytest.approx([2, 0, 2], abs=1e-8)


def test_a_problem_with_no_parameters():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)))
    problem.solve(solver="RLS", requires_grad=True)
    problem.backward()
    problem.derivative()
    assert np.array_equal(x.delta, np.zeros(2))


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_a_large_sparse_parameter_has_a_sparse_gradient():
    size = 4000
    places = np.arange(size), np.arange(size)
    p = cp.Parameter((size, size), sparsity=places)
    p.value_sparse = sp.coo_array((np.full(size, 2.0), places))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(p @ cp.Variable(size) - 1)))
    problem.solve(solver="RLS", requires_grad=True)
    problem.backward()
    assert p.gradient.nnz == size
    assert p.gradient.diagonal() == pytest.approx(-0.25)


@pytest.mark.parametrize("key", ["param_prob", "A", "dims"])
def test_asking_for_cone_data_says_what_to_use(model, key):
    data = model[0].get_problem_data("RLS")[0]
    with pytest.raises(KeyError, match=rf"^RLS's problem data has no '{key}'.*requires_grad=True"):
        data[key]
    assert data.get(key) is None


def test_a_plain_solve_loads_none_of_it():
    script = (
        "import sys, cvxpy as cp, cvxpy_rls; x = cp.Variable(); cp.Problem(cp.Minimize(x**2)).solve(solver='RLS'); "
        "print([name for name in sys.modules if name.startswith('cvxpy_rls') and any(word in name for word in "
        "('derivatives', 'perturbed', 'differentiation', 'closely'))])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_the_manuals_pytorch_function():
    torch = pytest.importorskip("torch")
    page = (Path(__file__).parents[2] / "docs" / "derivatives.md").read_text(encoding="utf-8")
    names = {}
    for fence in ("python", "py"):
        exec(re.search(rf"(?s)```{fence}\n(.*?)```", page)[1], names)
    sample = torch.tensor([0.5, -1.0], dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradcheck(names["project"], sample, eps=1e-2)
