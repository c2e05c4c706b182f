"""Where there is no derivative, a warning names the cause. Where there is one after all, there is no warning."""

import cvxpy as cp
import numpy as np
import pytest
from differences import assert_matches_differences, both_directions, parameter
from scipy.sparse.linalg import aslinearoperator

import cvxpy_rls
from cvxpy_rls.derivatives import newton_system, polish

BOTH = pytest.mark.parametrize("method", ["backward", "derivative"])


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def warns(problem, method, words):
    for leaf in problem.parameters():
        leaf.delta = normal(*leaf.shape) if leaf.shape else 1.0
    problem.solve(solver="RLS", requires_grad=True)
    with pytest.warns(UserWarning, match=words) as record:
        getattr(problem, method)()
    assert record[0].filename == __file__


@pytest.mark.parametrize("shape", [(30, 4), (3, 5), (700, 400)])
def test_collinear_columns_give_the_pseudoinverse(shape):
    data = normal(*shape)
    data[:, 0] = 3 * data[:, 1] - data[:, 2]
    x = cp.Variable(shape[1], name="x")
    b = parameter(normal(shape[0]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(data @ x - b)))
    warns(problem, "derivative", "not unique in x,")
    assert x.delta == pytest.approx(np.linalg.pinv(data) @ b.delta, abs=1e-6)
    warns(problem, "backward", "not unique in x,")
    assert b.gradient == pytest.approx(np.linalg.pinv(data).sum(axis=0), abs=1e-6)


@BOTH
def test_a_face_of_optima(method):
    x = cp.Variable(2, nonneg=True, name="x")
    total = parameter(1.0)
    warns(cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(x) >= total]), method, "not unique in x,|not differentiable")
    assert (total.gradient if method == "backward" else x.delta.sum()) == pytest.approx(1)


@BOTH
def test_the_loose_variable_is_named(method):
    x, slack = cp.Variable(name="x"), cp.Variable(name="slack")
    p = parameter(3.0)
    problem = cp.Problem(cp.Minimize((x - p) ** 2), [cp.logistic(slack) + cp.logistic(-slack) <= x])
    warns(problem, method, "not unique in slack,")
    assert (p.gradient if method == "backward" else x.delta) == pytest.approx(1)


@BOTH
def test_an_operator_with_a_null_space(method):
    data = normal(500, 3) @ normal(3, 400)
    x = cp.Variable(400)
    b = parameter(normal(500))
    warns(
        cp.Problem(cp.Minimize(cp.sum_squares(cvxpy_rls.operator(aslinearoperator(data)) @ x - b))),
        method,
        "not unique",
    )
    if method == "derivative":
        assert data @ x.delta == pytest.approx(data @ np.linalg.pinv(data, 1e-10) @ b.delta, abs=1e-6)


CORNERS = {
    "constraint 0": lambda x: ((x - parameter(1.0)) ** 2, [x >= 1]),
    "abs": lambda x: ((x - parameter(1.0)) ** 2 + 2 * cp.abs(x), []),
    "[hH]uber": lambda x: (cp.huber(x - parameter(2.0)) + x**2, []),
    "Pnorm": lambda x: (cp.sum_squares(cp.hstack([x - parameter(1.0), x])) + 2 * cp.norm(cp.hstack([x, 0])), []),
    "abs of a Parameter": lambda x: (x, [x >= cp.abs(parameter(0.0))]),
}


@BOTH
@pytest.mark.parametrize("name", CORNERS)
def test_corners(method, name):
    objective, constraints = CORNERS[name](cp.Variable())
    warns(cp.Problem(cp.Minimize(objective), constraints), method, f"not differentiable: in {name}")


@BOTH
def test_active_rows_that_part(method):
    x = cp.Variable()
    a, b = parameter(np.ones(1)), parameter(np.ones(2))
    warns(cp.Problem(cp.Minimize(x**2), [x >= a, x >= b]), method, "not differentiable")


def test_a_change_that_keeps_dependent_rows_in_step_has_a_derivative(recwarn):
    flows = cp.Variable(3)
    supply = parameter(np.array([1.0, 0.0, -1.0]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(flows)), [flows - flows[[2, 0, 1]] == supply])
    problem.solve(solver="RLS", requires_grad=True)
    supply.delta = np.array([3.0, -3.0, 0.0])
    problem.derivative()
    assert flows.delta == pytest.approx([2, -1, -1])
    assert not recwarn
    with pytest.warns(UserWarning, match="depend on each other"):
        problem.backward()


def test_rows_that_repeat_do_no_harm():
    x = cp.Variable(4)
    rows = [cp.sum(x) == 1, 2 * cp.sum(x) == 2, x >= 0, x >= 0]
    assert_matches_differences(
        cp.Problem(cp.Minimize(cp.sum_squares(x - parameter(np.array([1, 0.8, 0.7, -1])))), rows)
    )


def test_kinks_around_a_cycle_do_no_harm():
    x = cp.Variable((8, 8))
    image = parameter(np.kron(normal(2, 2), np.ones((4, 4))) + normal(8, 8) / 10)
    variation = cp.sum(cp.abs(cp.diff(x, axis=0))) + cp.sum(cp.abs(cp.diff(x, axis=1)))
    assert_matches_differences(cp.Problem(cp.Minimize(cp.sum_squares(x - image) + variation / 3)))


def test_a_corner_that_no_parameter_reaches_does_no_harm():
    x = cp.Variable(2)
    assert_matches_differences(cp.Problem(cp.Minimize((x[0] - parameter(2.0)) ** 2 + x[1] ** 2), [x >= 0]))


def test_a_weight_of_zero_has_its_derivative():
    x = cp.Variable(2)
    weight = parameter(0.0, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1.0, -2.0])) + weight * cp.norm1(x)))
    problem.solve(solver="RLS", requires_grad=True)
    weight.delta = 1.0
    problem.derivative()
    assert x.delta == pytest.approx([-0.5, 0.5])


def test_a_domain_that_binds_under_an_idle_constraint():
    x = cp.Variable(2)
    objective = cp.sum_squares((np.eye(2) + 0.5) @ x - parameter(np.array([-1.0, 2.0])))
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(cp.entr(x)) >= -9])
    assert_matches_differences(problem)


@BOTH
@pytest.mark.filterwarnings("ignore:The solution is not differentiable")
def test_a_flat_minimum(method):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize((x - 1) ** 4 + parameter(0.0) * x))
    warns(problem, method, "curvature vanishes")


def test_an_exact_fit_with_no_multipliers():
    x = cp.Variable(4)
    assert_matches_differences(cp.Problem(cp.Minimize(cp.norm(normal(4, 4) @ x - parameter(normal(4))))))


def smooth_problem():
    x = cp.Variable(30)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(normal(90, 30) @ x - parameter(normal(90))))), [cp.norm1(x) <= 1])


def test_a_point_that_cannot_be_polished(monkeypatch):
    monkeypatch.setattr(polish, "MOST_NEWTON_STEPS", 0)
    monkeypatch.setattr(polish, "MOST_ROUNDS", 0)
    with pytest.warns(UserWarning, match="could not be made accurate enough"):
        both_directions(smooth_problem(), eps=1e-2)


def test_a_system_that_cannot_be_solved(monkeypatch):
    problem = smooth_problem()
    problem.solve(solver="RLS", requires_grad=True)
    problem.backward()
    monkeypatch.setattr(newton_system, "EFFORTS", (newton_system.EFFORTS[0]._replace(exact_steps=1),))
    with pytest.warns(UserWarning, match="too ill-conditioned"):
        problem.backward()
