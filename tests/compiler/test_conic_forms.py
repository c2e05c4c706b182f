"""Every atom and cone by the interior-point method alone: the value, the point and the duals are Clarabel's."""

import cvxpy as cp
import numpy as np
import pytest
from judges import VERSION, algorithms, assert_agrees, solve_with_clarabel
from numpy.testing import assert_allclose
from test_atoms import NESTED, NONLINEAR, build, cases, gram, numbers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_same_solution(problem, algorithm="interior_point", **options):
    """For a problem with one solution. A value within 1e-6 leaves about its root in the point."""
    solve_with_clarabel(problem, **options)
    points = [variable.value for variable in problem.variables()]
    assert_agrees(problem, algorithm=algorithm, **options)
    assert problem.status == "optimal"
    assert set(algorithms(problem)) <= {algorithm}
    for variable, point in zip(problem.variables(), points, strict=True):
        assert_allclose(variable.value, point, atol=5e-3 * max(1.0, np.abs(point).max()))


def distance(*variables):
    """The anchors have entries of both signs, so they pull the solution against a domain or a cone."""
    return sum(cp.sum_squares(variable - numbers(*variable.shape) + place) for place, variable in enumerate(variables))


def convex_sum(expression):
    return cp.sum(expression if expression.is_convex() else -expression)


def penalised(term):
    return cp.Problem(cp.Minimize(term + distance(*term.variables())))


def limited(term):
    """The solution is that of the penalty, with a multiplier of 1. The slack leaves room where the term is least."""
    slack = cp.Variable()
    limit = solve_with_clarabel(penalised(term)).solution.opt_val - distance(*term.variables()).value
    return cp.Problem(cp.Minimize(distance(*term.variables()) + cp.square(slack)), [term <= limit - 0.5 + slack])


@pytest.mark.parametrize("case", cases(NONLINEAR) + cases(NESTED))
@pytest.mark.parametrize("place", [penalised, limited])
def test_an_atom_of_the_table(place, case):
    assert_same_solution(place(convex_sum(build(case))))


WITH_DOMAINS = """
cp.log(p); cp.sqrt(p); cp.entr(p); cp.rel_entr(p, q); cp.sqrt(cp.sqrt(p)); cp.log(b)
cp.hstack([cp.geo_mean(p), cp.geo_mean(q)]); cp.hstack([cp.log_det(S), cp.log(b)])
"""


@pytest.mark.parametrize("case", cases(WITH_DOMAINS))
@pytest.mark.parametrize("place", [penalised, limited])
def test_an_atom_with_no_weight_leaves_only_its_domain(place, case):
    """The first entry has none, as with a count of zero in a likelihood."""
    entries = cp.vec(build(case), order="C")
    problem = place(convex_sum(cp.multiply(np.arange(entries.size), entries)))
    assert_same_solution(problem)


def exponential_cones():
    x = cp.Variable((3, 5))
    return cp.Problem(cp.Minimize(distance(x)), [cp.ExpCone(x[0], x[1] + 1, x[2])])


def power_cones():
    x = cp.Variable((3, 5))
    return cp.Problem(cp.Minimize(distance(x)), [cp.PowCone3D(x[0], x[1], 3 * x[2], [0.05, 0.3, 0.5, 0.7, 0.95])])


def wide_power_cone():
    x, z = cp.Variable(5), cp.Variable()
    return cp.Problem(cp.Minimize(distance(x) + cp.square(z - 4)), [cp.PowConeND(x, z, np.arange(1, 6) / 15)])


def wide_power_cones():
    x, z, powers = cp.Variable((4, 3)), cp.Variable(3), np.abs(numbers(4, 3)) + 0.1
    return cp.Problem(cp.Minimize(distance(x, z)), [cp.PowConeND(x, 3 * z, powers / powers.sum(axis=0))])


def every_cone():
    x, matrix = cp.Variable(6), cp.Variable((3, 3), symmetric=True)
    cones = [cp.ExpCone(x[0], x[1], x[2]), cp.PowCone3D(x[3], x[4], x[5] + 2, 0.4), cp.SOC(x[2], x[3:])]
    return cp.Problem(cp.Minimize(distance(x, matrix)), [*cones, matrix >> x[1] * np.eye(3), cp.sum(x) == 2])


@pytest.mark.parametrize("algorithm", ["interior_point", "admm"])
@pytest.mark.parametrize("model", [exponential_cones, power_cones, wide_power_cone, wide_power_cones, every_cone])
def test_a_cone_as_a_constraint(model, algorithm):
    assert_same_solution(model(), algorithm)


SMOOTH = """
cp.exp(x); cp.entr(p); cp.log_sum_exp(X, axis=0); cp.logistic(x); cp.kl_div(p, q); cp.power(p, 1.5); cp.geo_mean(p)
cp.pnorm(x, 3)
"""


@pytest.mark.parametrize("case", cases(SMOOTH))
@pytest.mark.parametrize("place", [penalised, limited])
def test_admm_takes_exponentials_and_powers(place, case):
    assert_same_solution(place(convex_sum(build(case))), "admm")


def perspective(function):
    x, scale = cp.Variable(3), cp.Variable(nonneg=True)
    return cp.perspective(function(x), scale) + cp.square(scale - 2)


def support(constraints):
    x, y = cp.Variable(3), cp.Variable(3)
    return cp.suppfunc(y, constraints(y))(x)


def entropy_of_a_state():
    return -cp.von_neumann_entr(cp.Variable((3, 3), symmetric=True) + np.eye(3))


def relative_entropy_of_states():
    if VERSION < (1, 9):
        pytest.skip("CVXPY's own value of it holds only for a trace of 1")
    first, second = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), symmetric=True)
    return cp.quantum_rel_entr(first + 2 * np.eye(2), second + 2 * gram(2))


def complex_fit(loss):
    z = cp.Variable(3, complex=True)
    return loss((numbers(4, 3) + 1j * numbers(3, 4).T[::-1]) @ z - numbers(4) - 2j)


def hermitian(function):
    return function(cp.Variable((3, 3), hermitian=True) + 1j * (np.tri(3) - np.tri(3).T) + 3 * np.eye(3))


TERMS = {
    "perspective of squares": lambda: perspective(lambda x: cp.sum_squares(x - 1)),
    "perspective of a norm": lambda: perspective(lambda x: cp.norm(x - 1)),
    "perspective of exponentials": lambda: perspective(lambda x: cp.sum(cp.exp(x))),
    "perspective of log_sum_exp": lambda: perspective(cp.log_sum_exp),
    "support of a polytope": lambda: support(lambda y: [cp.norm1(y) <= 1, y >= -0.3]),
    "support of a ball": lambda: support(lambda y: [cp.norm(y - 0.1) <= 0.5]),
    "support of exponentials": lambda: support(lambda y: [cp.sum(cp.exp(y)) <= 4, y >= -1]),
    "support of a spectrahedron": lambda: support(
        lambda y: [cp.bmat([[1 + y[0], y[1]], [y[1], 1 - y[0]]]) >> 0, y[2] == 0]
    ),
    "von_neumann_entr": entropy_of_a_state,
    "quantum_rel_entr": relative_entropy_of_states,
    "complex norm": lambda: complex_fit(cp.norm),
    "complex norm1": lambda: complex_fit(cp.norm1),
    "complex norm_inf": lambda: complex_fit(cp.norm_inf),
    "complex p-norm": lambda: complex_fit(lambda u: cp.pnorm(u, 3)),
    "complex squares": lambda: complex_fit(cp.sum_squares),
    "Hermitian lambda_max": lambda: hermitian(cp.lambda_max),
    "Hermitian log_det": lambda: hermitian(lambda u: -cp.log_det(u)),
    "Hermitian normNuc": lambda: hermitian(cp.normNuc),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("place", [penalised, limited])
def test_a_term_that_the_table_cannot_hold(place, name):
    assert_same_solution(place(TERMS[name]()))


def box():
    sides = cp.Variable(3, pos=True)
    walls = 2 * sides[0] * (sides[1] + sides[2])
    return cp.Problem(cp.Maximize(cp.prod(sides)), [walls <= 30, sides[1] * sides[2] <= 7, sides[1] >= 1.5 * sides[2]])


def transmitters():
    power, gains = cp.Variable(4, pos=True), np.abs(numbers(4, 4)) / 10 + 0.01
    return cp.Problem(cp.Minimize(cp.sum(power)), [(gains @ power + 0.5) / power <= 0.8, power <= 50])


def spectral_radius():
    x = cp.Variable((3, 3), pos=True)
    cost = cp.pf_eigenvalue(x) + cp.sum(cp.multiply(gram(3) ** 2, x**-1)) / 10
    return cp.Problem(cp.Minimize(cost), [cp.pnorm(x[0], 3) <= 1, cp.one_minus_pos(x[1, 1]) >= 0.7])


@pytest.mark.parametrize("model", [box, transmitters, spectral_radius])
def test_a_geometric_program(model):
    assert_same_solution(model(), gp=True)
