"""A variable's attributes, alone and in pairs: as the compiler reads them, and as the last check of a point does."""

import cvxpy as cp
import numpy as np
import pytest
import traps
from judges import needs, solve_with_clarabel
from traps import MEANINGS, PAIRS, PATTERN, SIDE, Trap, outcome

from cvxpy_rls.compiler.rules import variables
from cvxpy_rls.interface.attributes import attribute_violation, moved_inside

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*sparse CVXPY expression")

RANDOM = np.random.default_rng(0)
TARGET = 2 * RANDOM.normal(size=(SIDE, SIDE))


def declared(*shape, **attributes):
    try:
        return cp.Variable(*shape, **attributes)
    except ValueError:
        pytest.skip("CVXPY refuses these attributes together")


def spelled(name):
    return {name: {"sparsity": np.nonzero(PATTERN), "bounds": [-1, 0.5]}.get(name, True)}


@pytest.mark.parametrize("pair", range(len(PAIRS)), ids=["+".join(pair) for pair in PAIRS])
def test_every_pair(pair):
    found = [traps.paired_attributes(pair + turn * len(PAIRS)) for turn in range(3)]
    if not any(found):
        pytest.skip("CVXPY refuses these attributes together")
    assert {outcome(trap) for trap in found if trap} == {"right"}


@pytest.mark.parametrize("other", MEANINGS)
@pytest.mark.parametrize("kind", ["complex", "imag", "hermitian"])
def test_a_complex_variable_with_another_attribute(kind, other):
    x = declared((SIDE, SIDE), **{kind: True}, **spelled(other))
    real, imaginary = cp.Variable(x.shape), cp.Variable(x.shape)
    rules = {"complex": [], "imag": [real == 0], "hermitian": [real == real.T, imaginary == -imaginary.T]}[kind]
    if other in ("PSD", "NSD"):
        block = cp.bmat([[real, -imaginary], [imaginary, real]])
        rules += MEANINGS[other](block)
    elif other in ("symmetric", "diag", "sparsity"):
        rules += MEANINGS[other](real) + MEANINGS[other](imaginary)
    else:
        rules += [imaginary == 0, *(MEANINGS[other](real) if MEANINGS[other] else [real >= -1, real <= 0.5])]
    twin = cp.Problem(cp.Minimize(cp.sum_squares(real - TARGET) + cp.sum_squares(imaginary - TARGET.T**2)), rules)
    loss = cp.sum_squares(cp.real(x) - TARGET) + cp.sum_squares(cp.imag(x) - TARGET.T**2)
    assert outcome(traps.like(cp.Problem(cp.Minimize(loss)), twin)) == "right"


@pytest.mark.parametrize("off", [False, np.False_, 0, None])
@pytest.mark.parametrize("name", ["nonneg", "nonpos", "pos", "symmetric", "diag", "PSD", "boolean", "integer"])
def test_an_attribute_that_is_false_is_off(name, off):
    x = cp.Variable(TARGET.shape, **{name: off})
    assert outcome(Trap(cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET))), "optimal", 0.0)) == "right"


@pytest.mark.parametrize("name", ["symmetric", "PSD"])
@pytest.mark.parametrize("place", [(0, 1), (1, 0)])
def test_a_bound_on_either_side_of_the_diagonal_holds(name, place):
    lower = np.full((2, 2), -5.0)
    lower[place] = 1.0
    x = declared((2, 2), bounds=[lower, 5], **{name: True})
    assert (
        outcome(Trap(cp.Problem(cp.Minimize(cp.sum_squares(x))), "optimal", 2 if name == "symmetric" else 4)) == "right"
    )


def test_a_bound_that_excludes_a_fixed_zero_is_infeasible():
    x = declared((2, 2), diag=True, bounds=[np.array([[0.0, 1.0], [0.0, 0.0]]), np.full((2, 2), 5.0)])
    assert outcome(Trap(cp.Problem(cp.Minimize(cp.sum_squares(x))), "infeasible")) == "right"


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}, {"bounds": [-1, 1]}])
def test_an_empty_sparsity_pattern(attributes, presolve):
    x, y = declared((2, 2), sparsity=np.nonzero(np.zeros((2, 2))), **attributes), cp.Variable()
    alone, beside = cp.sum_squares(x - 1), cp.norm1(x + y - 1)
    for problem, status, value in [
        (cp.Problem(cp.Minimize(alone)), "optimal", 4.0),
        (cp.Problem(cp.Minimize(beside), [y <= 0.5 + x[0, 0]]), "optimal", 2.0),
        (cp.Problem(cp.Minimize(alone), [x[0, 0] >= 1]), "infeasible", np.nan),
    ]:
        assert outcome(Trap(problem, status, value), presolve=presolve) == "right"


@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize("sign", [{}, {"nonneg": True}, {"pos": True}])
def test_a_quasiconvex_point_is_inside_its_bounds(sign, start):
    x, y = cp.Variable(bounds=[10, 20], **sign), cp.Variable(pos=True)
    x.save_value(start and np.array(start))  # as another problem may have left it
    problem = cp.Problem(cp.Minimize(x / y), [y <= 2])
    assert problem.solve(solver="RLS", qcp=True) == pytest.approx(5, rel=1e-4)
    assert (problem.status, x.value >= 10) == ("optimal", True)


def test_a_quasiconvex_matrix_whose_attributes_no_simple_value_meets():
    lower = np.array([[0.0, 3.0], [0.0, 0.0]])
    x, y = declared((2, 2), PSD=True, bounds=[lower, 9]), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(cp.trace(x) / y), [y <= 2])
    assert problem.solve(solver="RLS", qcp=True) == pytest.approx(3, rel=1e-4)


def test_a_quasiconvex_problem_whose_attributes_conflict_is_infeasible():
    x, y = cp.Variable(nonneg=True, bounds=[-2, -1]), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x / y), [y <= 2])
    problem.solve(solver="RLS", qcp=True)
    assert problem.status == "infeasible"


@needs(1, 9)
def test_a_geometric_variable_with_bounds():
    x = cp.Variable(2, pos=True, bounds=[2, 3])
    problem = cp.Problem(cp.Minimize(x[0] / x[1]))
    assert problem.solve(solver="RLS", gp=True) == pytest.approx(solve_with_clarabel(problem, gp=True).value, rel=1e-5)


@pytest.mark.parametrize("name", ["nonneg", "neg", "bounds", "PSD", "NSD"])
def test_the_last_check_does_not_trust_the_compiler(name, monkeypatch):
    monkeypatch.setattr(variables, "_constrain", lambda *_: None)
    x = cp.Variable(TARGET.shape, name="weights", **spelled(name))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET + TARGET.mean())))
    problem.solve(solver="RLS")
    assert problem.status == "user_limit"
    assert "attributes of the variable weights" in problem.solver_stats.extra_stats.reason


@pytest.mark.parametrize("name", MEANINGS)
def test_a_value_is_moved_inside_without_cvxpys_projection(name, monkeypatch):
    x = declared(TARGET.shape, **spelled(name), **({} if name == "bounds" else {"bounds": [-9, 9]}))
    monkeypatch.delattr(cp.expressions.leaf.Leaf, "project")
    value = TARGET - TARGET.mean() + 12 * np.eye(SIDE, k=1) * (name not in ("PSD", "NSD"))
    assert attribute_violation(x, moved_inside(x, value)) < 1e-12 < 1e-2 < attribute_violation(x, value)
