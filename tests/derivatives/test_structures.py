"""Models that are large enough to take each way to a factor, and the sizes that the rules do not write out."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from differences import assert_matches_differences, both_directions, parameter
from scipy.sparse.linalg import aslinearoperator
from scipy.special import softmax

import cvxpy_rls
from cvxpy_rls.atoms.singular import NegLog
from cvxpy_rls.atoms.spectral import Trace
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.derivatives import preconditioner
from cvxpy_rls.derivatives.large_groups import exact_curvature
from cvxpy_rls.derivatives.minres import minres
from cvxpy_rls.engine import closely
from cvxpy_rls.sets.balls import L1Ball
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.matrix_paraboloid import MatrixParaboloid
from cvxpy_rls.sets.matrix_sets import Eigenvalues, SingularValues
from cvxpy_rls.sets.permutahedron import Permutahedron
from cvxpy_rls.sets.simplex import CappedSimplex


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def weight(value):
    return parameter(value, nonneg=True)


def margins(w, rows):
    features = normal(rows, w.size)
    return cp.multiply(np.sign(features[:, 0] + normal(rows)), features @ w)


def hinge():
    w = cp.Variable(12)
    return cp.mean(cp.pos(1 - margins(w, 800))) + weight(np.full(12, 0.1)) @ cp.square(w), []


def named_residuals():
    w, residuals = cp.Variable(15), cp.Variable(500)
    rows = [residuals == normal(500, 15) @ w - parameter(normal(500)), cp.sum(residuals) == 1]
    return cp.sum(cp.huber(residuals)) + weight(9.0) * cp.norm1(w), rows


def wide_lasso():
    w = cp.Variable(600)
    return cp.sum_squares(parameter(normal(40, 600)) @ w - normal(40)) + weight(20.0) * cp.norm1(w), []


def wide_ridge():
    w = cp.Variable(400)
    return cp.sum(cp.logistic(margins(w, 20))) + weight(np.ones(400)) @ cp.square(w), []


def sparse_data():
    features = sp.csr_array(normal(3000, 400) * (np.abs(normal(400, 3000).T) > 1.6))
    w = cp.Variable(400)
    return cp.sum(cp.logistic(features @ w - parameter(normal(3000)))), []


def trend():
    x = cp.Variable(800)
    signal = parameter(np.abs(np.linspace(-1, 2, 800)) + normal(800) / 10)
    return cp.sum_squares(x - signal) + weight(300.0) * cp.norm1(cp.diff(x, 2)), []


def control_in_a_loop():
    x, u = cp.Variable((2, 31)), cp.Variable(30)
    motion = parameter(np.array([[1, 0.1], [-0.05, 1]]))
    rows = [x[:, t + 1] == motion @ x[:, t] + np.array([0, 0.1]) * u[t] for t in range(30)]
    cost = sum(cp.sum_squares(x[:, t + 1]) + cp.square(u[t]) for t in range(30))
    return cost, [*rows, x[:, 0] == parameter(np.array([2.0, 0.3])), cp.abs(u) <= 0.7]


def storage():
    u = cp.Variable(400)
    return parameter(normal(400)) @ u + cp.sum_squares(u), [cp.cumsum(u) >= 0, cp.cumsum(u) <= weight(1.5)]


def dense_covariance():
    w = cp.Variable(350)
    covariance = cp.psd_wrap(normal(350, 9) @ normal(350, 9).T + np.eye(350))
    return cp.quad_form(w, covariance) - parameter(normal(350) / 20) @ w, [cp.sum(w) == 1, w >= -0.02]


def sparse_covariance():
    w = cp.Variable(350)
    covariance = cp.psd_wrap(sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(350, 350), format="csr"))
    return cp.quad_form(w, covariance) + cp.norm(w - parameter(normal(350))), []


def classes():
    w = cp.Variable((8, 3))
    scores = parameter(normal(300, 8)) @ w
    return cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(scores[:100, 0]) + cp.sum_squares(w), []


def by_products():
    x = cp.Variable(350)
    blur = cvxpy_rls.operator(aslinearoperator(np.eye(350) + normal(350, 350) / 60))
    return cp.sum_squares(weight(1.0) * (blur @ x) - parameter(normal(350))), [x >= 0]


def nearest_semidefinite():
    x = cp.Variable((26, 26), symmetric=True)
    return cp.sum_squares(x - parameter(normal(26, 26) / 2)), [x >> 0]


MODELS = [hinge, named_residuals, wide_lasso, wide_ridge, sparse_data, trend, control_in_a_loop, storage]
MODELS += [dense_covariance, sparse_covariance, classes, by_products, nearest_semidefinite]


def built(model):
    objective, constraints = model()
    return cp.Problem(cp.Minimize(objective), constraints)


@pytest.mark.parametrize("model", MODELS)
def test_against_differences(model):
    assert_matches_differences(built(model))


@pytest.mark.parametrize("model", [hinge, wide_lasso, dense_covariance, classes])
def test_a_diagonal_preconditioner_gives_the_same_answer(model, monkeypatch):
    wanted = both_directions(built(model))[1]
    monkeypatch.setattr(preconditioner._Gram, "fits", lambda *arguments: False)
    assert both_directions(built(model))[1] == pytest.approx(wanted, abs=1e-5 * np.abs(wanted).max())


@pytest.mark.filterwarnings("error")
def test_a_long_chain_that_is_held_only_at_its_ends():
    """Bending it costs less than the factor can tell from nothing."""
    x = cp.Variable(4000)
    ends = parameter(np.array([1.0, 2.0]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x[[0, -1]] - ends) + cp.norm1(cp.diff(x, 2))))
    x.value = np.linspace(*ends.value, x.size)
    moves, found = both_directions(problem)
    assert found == pytest.approx(np.linspace(*moves[ends], x.size), abs=1e-4)


@pytest.mark.parametrize("spread", [5, 60, 900])
def test_probabilities_far_below_the_solvers_error(spread):
    x = cp.Variable(6)
    scores = parameter(np.array([0, -0.5, -1, -spread / 4, -spread / 2, -spread]))
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    moves, found = both_directions(problem)
    shares = softmax(scores.value)
    assert found == pytest.approx(shares * (moves[scores] - shares @ moves[scores]), rel=1e-5, abs=1e-7 * spread)


def test_a_solve_that_stops_short_of_its_aim_still_makes_its_claim(monkeypatch):
    wanted = both_directions(built(hinge))[1]
    monkeypatch.setattr(closely, "AIM", 1e-30)
    problem = built(hinge)
    assert both_directions(problem)[1] == pytest.approx(wanted, rel=1e-5)
    assert problem.status == "optimal"


def test_the_data_as_a_parameter_takes_no_memory_beyond_its_gradient():
    data = parameter(normal(40_000, 100))
    w = cp.Variable(100)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(data @ w - 1))), [cp.sum(w) == 1])
    problem.solve(solver="RLS", requires_grad=True)
    tracemalloc.start()
    problem.backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.7 * data.gradient.nbytes


@pytest.mark.parametrize(
    ("rule", "width"),
    [
        (Support(Semidefinite()), 25),
        (Support(Eigenvalues(CappedSimplex(2.0))), 25),
        (Support(SingularValues(Box(-1.0, 1.0), 3)), 15),
        (Support(SingularValues(L1Ball(), 5)), 15),
        (Support(Permutahedron((0.0, 0.0, 1.0, 2.0, 2.5, 4.0))), 6),
        (Support(MatrixParaboloid(3)), 15),
        (Trace(NegLog()), 16),
    ],
    ids=lambda value: repr(value)[:40],
)
@np.errstate(all="ignore")
def test_products_equal_the_jacobians_that_are_written_out(rule, width):
    u, v = normal(2, width, 3)
    mu = np.array([0.5, 1.0, 2.0])
    assert exact_curvature(rule, u, 0.1, mu)(v) == pytest.approx(rule.curvature(u, 0.1, mu).times(v), abs=1e-9)


@pytest.mark.parametrize("rank", [12, 9])
def test_minres_finds_the_least_residual(rank):
    vectors = np.linalg.qr(normal(12, 12))[0][:, :rank]
    matrix = vectors * np.linspace(-0.7, 1.0, rank) @ vectors.T
    b = normal(12)
    solved = minres(lambda v: matrix @ v, lambda v: v, b, 1e-12, 100)
    assert matrix @ solved.solution == pytest.approx(vectors @ (vectors.T @ b), abs=1e-7)
    assert solved.is_least == (rank < 12)
