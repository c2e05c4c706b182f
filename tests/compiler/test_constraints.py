"""Every constraint class with its duals, every variable attribute, and the atoms' domains."""

import cvxpy as cp
import numpy as np
import pytest
from judges import assert_agrees, needs
from numpy.testing import assert_allclose

from cvxpy_rls.compiler.data import dense

pytestmark = pytest.mark.filterwarnings("ignore:.* a sparse CVXPY expression", "ignore:.*NonPos")


def numbers(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


def nearest(variables, constraints=()):
    """The projection of a fixed point, which has a unique solution."""
    random = np.random.default_rng(3)
    distance = sum(cp.sum_squares(variable - 2 * random.standard_normal(variable.shape)) for variable in variables)
    return cp.Problem(cp.Minimize(distance), list(constraints))


def case(name, shapes, build, marks=()):
    return pytest.param(shapes, build, id=name, marks=marks)


POWERS = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])

CONSTRAINTS = [
    case("scalar", [(3,)], lambda x: cp.sum(x) >= 4),
    case("matrix", [(2, 3)], lambda x: x <= numbers(2, 3)),
    case("broadcast", [(2, 3), (3,)], lambda x, y: x <= y),
    case("3-d", [(2, 3, 2)], lambda x: x >= numbers(2, 3, 2)),
    case("nonlinear scalar", [(3,)], lambda x: cp.norm(x) <= 0.5),
    case("nonlinear matrix", [(2, 3)], lambda x: cp.exp(x) <= 1 + numbers(2, 3) ** 2),
    case("concave side", [(3,), (3,)], lambda x, y: cp.square(x) <= cp.log(y)),
    case("abs", [(2, 3)], lambda x: cp.abs(x - 0.1) <= np.array([[0.5, 9.0, 1.0]])),
    case("abs under a variable", [(3,), (2, 3)], lambda x, y: cp.abs(x[None, :]) <= y),
    case("scalar abs", [(3,)], lambda x: cp.abs(cp.sum(x) - 9) <= 1),
    case("scalar abs under a vector", [(), (3,)], lambda x, y: cp.abs(x) <= y),
    case("largest size", [(4,), ()], lambda x, t: cp.norm(numbers(3, 4) @ x, "inf") <= t),
    case("largest entry", [(2, 3)], lambda x: cp.max(x) <= -1),
    case("least entry", [(2, 3), ()], lambda x, t: cp.min(x) >= t + 1),
    case("largest of each row", [(2, 3)], lambda x: cp.max(x, axis=1) <= -1),
    case("largest entry under a vector", [(3,), (2,)], lambda x, y: cp.max(x) <= y - 1),
    case("equality", [(2, 3)], lambda x: x @ numbers(3, 2) == numbers(2, 2)),
    case("Zero", [(2, 3)], lambda x: cp.Zero(x @ numbers(3, 2) - 1)),
    case("NonNeg", [(2, 3)], lambda x: cp.NonNeg(1 - cp.abs(x))),
    case("NonPos", [(2, 3)], lambda x: cp.NonPos(x + 0.5)),
    case("SOC", [(), (3,)], lambda t, x: cp.SOC(t + 1, x)),
    case("SOC columns", [(3,), (2, 3)], lambda t, x: cp.SOC(t + 1, x)),
    case("SOC rows", [(2,), (2, 3)], lambda t, x: cp.SOC(t + 1, x, axis=1)),
    case("PSD", [(3, 3)], lambda x: x >> np.eye(3)),
    case("NSD", [(3, 3)], lambda x: x + x.T << 0),
    case("PSD stack", [(2, 3, 3)], cp.PSD, needs(1, 9)),
    case("ExpCone", [(), (), ()], cp.ExpCone),
    case("ExpCone vector", [(4,)] * 3, cp.ExpCone),
    case("ExpCone matrix", [(2, 3)] * 3, lambda x, y, z: cp.ExpCone(x, y + 3, z + 3), needs(1, 9)),
    case("PowCone3D", [(4,)] * 3, lambda x, y, z: cp.PowCone3D(x + 2, y + 2, 3 * z, [0.2, 0.7, 0.2, 0.5])),
    case("PowCone3D matrix", [(2, 2)] * 3, lambda x, y, z: cp.PowCone3D(x + 2, y + 2, 3 * z, POWERS[:2]), needs(1, 9)),
    case("PowConeND", [(3, 2), (2,)], lambda w, z: cp.PowConeND(w + 2, z + 5, POWERS)),
    case("PowConeND rows", [(2, 3), (2,)], lambda w, z: cp.PowConeND(w + 2, z + 5, POWERS.T, axis=1)),
]


@pytest.mark.parametrize(("shapes", "build"), CONSTRAINTS)
def test_constraint_and_its_duals(shapes, build):
    variables = [cp.Variable(shape) for shape in shapes]
    problem = nearest(variables, [build(*variables)])
    assert_agrees(problem)
    assert problem.value > 0.01


def test_maximising_gives_the_duals_of_minimising_the_negative():
    x = cp.Variable(3)
    assert_agrees(cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [x[0] == 0.1, cp.sum(x) <= 1, cp.square(x[1]) <= 0.04]))


def test_quadrature_cone():
    x, y, z = (cp.Variable(2) for _ in range(3))
    constraints = [cp.RelEntrConeQuad(x, y, z, 2, 2), x == [1, 2], y <= [2, 1.5]]
    assert_agrees(cp.Problem(cp.Minimize(cp.sum(z)), constraints))


PATTERN = ([0, 1, 2], [1, 1, 0])
ATTRIBUTES = [
    *({name: True} for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD", "NSD")),
    {"bounds": [-0.5, 1]},
    {"bounds": [None, numbers(3, 3)]},
    {"bounds": [np.where(numbers(3, 3) > 0, 0.3, -np.inf), np.inf]},
    {"sparsity": PATTERN},
    pytest.param({"sparsity": PATTERN, "nonneg": True}, marks=needs(1, 9)),
    pytest.param({"sparsity": PATTERN, "bounds": [-0.1, 0.2]}, marks=needs(1, 9)),
    pytest.param({"nonneg": True, "bounds": [-1, 1]}, marks=needs(1, 8)),
]


@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda attributes: " ".join(attributes))
def test_variable_attribute(attributes):
    x = cp.Variable((3, 3), **attributes)
    problem = nearest([x])
    assert_agrees(problem)
    value = dense(x.value)
    assert_allclose(dense(x.project(value)), value, atol=1e-12)
    problem.solve(solver="RLS")
    assert_allclose(dense(x.value), value, atol=1e-4)


def test_copies_of_a_variable_are_one_variable():
    x = cp.Variable(2)
    twin = cp.Variable(2, var_id=x.id)
    assert cp.Problem(cp.Minimize(cp.sum(twin)), [x >= 3]).solve(solver="RLS") == pytest.approx(6)


@needs(1, 9)
def test_empty_variables_and_constraints():
    x, empty = cp.Variable(2), cp.Variable(0)
    constraints = [x >= 1, empty >= 0, x[:0] == 0]
    problem = cp.Problem(cp.Minimize(cp.sum(x) + cp.sum(empty)), constraints)
    assert problem.solve(solver="RLS") == pytest.approx(2)
    assert empty.value.shape == constraints[1].dual_value.shape == constraints[2].dual_value.shape == (0,)


def test_a_coefficient_that_rounding_left_is_no_constraint():
    x = cp.Variable(2)
    noise = 0.1 * x + 0.2 * x - 0.3 * x
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, noise == 0, noise + 0.1 + 0.2 <= 0.3])
    assert problem.solve(solver="RLS") == pytest.approx(2)
    assert cp.Problem(cp.Minimize(cp.abs(x[0] - 1) + noise[1])).solve(solver="RLS") == pytest.approx(0, abs=1e-6)


def test_a_small_coefficient_is_a_constraint():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.multiply([1e-15, 1e6], x) >= [1e-15, 1e6]])
    assert problem.solve(solver="RLS") == pytest.approx(2)


def test_a_matrix_that_is_symmetric_up_to_rounding_is_left_free():
    x, basis = cp.Variable(3), numbers(3, 3)
    assert_agrees(cp.Problem(cp.Minimize(cp.lambda_max(basis @ cp.diag(x) @ basis.T)), [cp.sum(x) == 1, x >= -1]))


# Concave functions of a vector or a symmetric matrix. The problems below put the optimum on the edge of their domains.
EDGES = {
    "sqrt": lambda x: cp.sum(cp.sqrt(x)),
    "entr": lambda x: cp.sum(cp.entr(x)),
    "power 1.5": lambda x: -cp.sum(x**1.5),
    "power 3": lambda x: -cp.sum(x**3),
    "geo_mean": cp.geo_mean,
    "pnorm 0.5": lambda x: cp.pnorm(x, 0.5),
    "rel_entr": lambda x: -cp.rel_entr(x[0], x[1]),
    "kl_div": lambda x: -cp.sum(cp.kl_div(x, 1)),
    "quad_over_lin": lambda x: -cp.quad_over_lin(10 * x[0], x[1]) + 1000 * x[0],
    "von_neumann_entr": lambda x: cp.von_neumann_entr(cp.diag(x)),
}


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.parametrize("mixing", [np.eye(2), np.array([[1.0, 0.3], [-0.7, 1.1]])], ids=["variables", "rows"])
def test_value_is_finite_at_the_edge_of_the_domain(name, mixing):
    x = cp.Variable(2)
    argument = mixing @ x + [0.1, -0.3]
    problem = cp.Problem(cp.Maximize(EDGES[name](argument) - 1000 * cp.sum(argument)))
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert argument.value[1] >= 0
    peaks = {"sqrt": 5e-4, "kl_div": -2.0}
    assert problem.value == pytest.approx(peaks.get(name, 0.0), abs=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("edge", [0.07, 3e-3, 1e-5])
def test_the_edge_of_a_domain_that_is_a_difference_of_constants(edge, side):
    x, shifts = cp.Variable(40), np.random.default_rng(0).uniform(1, 2, 40)
    inside = side * x / 3 - shifts + (shifts - edge)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.power(inside, 2.5)) + cp.sum_squares(side * x + 1)))
    # An early stop leaves the point right on the edge.
    for max_iters in (1, 2, 3, 1000):
        problem.solve(solver="RLS", max_iters=max_iters, warm_start=False)
        assert np.all(inside.value > 0)  # at zero, some atoms are infinite
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(40 * (1 + 3 * edge) ** 2, rel=1e-5)


def test_a_domain_can_make_a_problem_infeasible():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.sqrt(x)), [x <= -1])
    problem.solve(solver="RLS")
    assert problem.status == "infeasible"
