"""Parameters wherever DPP allows them, in leaves of every kind, and under every algorithm."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from differences import assert_matches_differences, parameter
from scipy.sparse.linalg import aslinearoperator

import cvxpy_rls

pytestmark = pytest.mark.filterwarnings("ignore:Reading from a sparse")

VERSION = tuple(int(part) for part in cp.__version__.split(".")[:2])


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def positive(*shape):
    return parameter(np.exp(normal(*shape, seed=5) / 2), nonneg=True)


def definite(side):
    return normal(side, side) @ normal(side, side).T / side + np.eye(side)


def sparse_parameter(value):
    leaf = cp.Parameter(value.shape, sparsity=np.nonzero(value))
    leaf.value_sparse = sp.coo_array(value)
    return leaf


def differentiable(problem):
    options = {"quad_form_dpp": "qp"} if VERSION >= (1, 9) else {}
    if not (problem.is_dpp() or problem.is_dpp(**options)):
        pytest.skip("not DPP in this CVXPY")
    return problem


def fit(residual):
    return cp.sum(cp.logistic(residual - 1))


# Terms in a vector x of 4 entries.
TERMS = {
    "cost": lambda x: parameter(normal(4)) @ x,
    "scalar weight": lambda x: positive() * cp.norm(x - 1),
    "weights of atoms": lambda x: positive(4) @ cp.abs(x),
    "elementwise factor": lambda x: fit(cp.multiply(parameter(normal(4)), x)),
    "broadcast factor": lambda x: fit(cp.multiply(parameter(normal(3, 1)), cp.vstack([x, 2 * x, -x]))),
    "matrix on the right": lambda x: fit(x @ parameter(normal(4, 7))),
    "matrix times matrix": lambda x: fit(parameter(normal(5, 2)) @ cp.reshape(x, (2, 2), order="F")),
    "matrix after matrix": lambda x: fit(cp.reshape(x, (2, 2), order="F") @ parameter(normal(2, 5))),
    "vector after matrix": lambda x: fit(cp.reshape(x, (2, 2), order="F") @ parameter(normal(2))),
    "tall data": lambda x: fit(parameter(normal(2000, 4)) @ x) / 500,
    "transposed data": lambda x: fit(-parameter(normal(4, 2000)).T @ x) / 500,
    "some rows of the data": lambda x: fit(parameter(normal(30, 5))[normal(30) > 0][:, 1:] @ x),
    "data with an intercept": lambda x: fit(cp.hstack([parameter(normal(9, 3)), np.ones((9, 1))]) @ x),
    "data times labels": lambda x: fit(cp.multiply(np.sign(normal(9, 1)), parameter(normal(9, 4))) @ x),
    "data after a constant": lambda x: fit((normal(9, 3) @ parameter(normal(3, 4)) + 1) / 2 @ x),
    "diagonal of a vector": lambda x: fit(cp.diag(parameter(normal(4))) @ x),
    "scaled columns": lambda x: fit(parameter(normal(3, 4)) @ cp.diag(x)),
    "trace": lambda x: cp.trace(parameter(normal(2, 2)) @ cp.reshape(x, (2, 2), order="F")),
    "sparse data": lambda x: fit(sparse_parameter(normal(9, 4) * (normal(9, 4, seed=1) > 0)) @ x),
    "sparse data on the right": lambda x: fit(x @ sparse_parameter(normal(4, 9) * (normal(4, 9, seed=1) > 0))),
    "diagonal data": lambda x: fit(parameter(np.diag(normal(4)), diag=True) @ x),
    "symmetric data": lambda x: fit(parameter(definite(4), symmetric=True) @ x),
    "quad_form's matrix": lambda x: cp.quad_form(x, parameter(definite(4), PSD=True)),
    "matrix_frac's matrix": lambda x: cp.matrix_frac(x, parameter(definite(4), PSD=True)),
    "huber's threshold": lambda x: cp.sum(cp.huber(normal(9, 4) @ x - 1, positive())),
    "dotsort's weights": lambda x: cp.dotsort(normal(6, 4) @ x, parameter(normal(4) / 3)),
    "rel_entr's reference": lambda x: cp.sum(cp.rel_entr(x + 2, positive(4))),
    "rel_entr's weights": lambda x: cp.sum(cp.rel_entr(positive(4), x + 2)),
    "kl_div's reference": lambda x: cp.sum(cp.kl_div(x + 2, positive())),
    "kl_div's counts": lambda x: cp.sum(cp.kl_div(positive(4), x + 2)),
    "floor of a maximum": lambda x: cp.sum(cp.maximum(parameter(normal(4, seed=9) - 0.2), x)),
    "atoms of Parameters": lambda x: cp.exp(cp.sum(x) + cp.norm(parameter(normal(3))) + cp.max(positive(3)) - 2),
    "a Parameter twice": lambda x: fit(cp.multiply(p := parameter(normal(4)), x) + cp.cumsum(p)),
    "long running sum": lambda x: cp.sum(cp.pos(cp.cumsum(normal(40, 4) @ x - parameter(normal(40))))) / 9,
    "operator": lambda x: fit(positive() * (cvxpy_rls.operator(aslinearoperator(normal(9, 4))) @ x)),
    "inside an operator": lambda x: fit(cvxpy_rls.operator(normal(9, 4)) @ cp.multiply(positive(4), x)),
    "operator on a Parameter": lambda x: fit(cvxpy_rls.operator(normal(4, 3)) @ positive(3) + x),
}


@pytest.mark.parametrize("name", TERMS)
def test_terms(name):
    x = cp.Variable(4)
    objective = cp.sum_squares(x - normal(4, seed=9)) + TERMS[name](x)
    assert_matches_differences(differentiable(cp.Problem(cp.Minimize(objective))))


@pytest.mark.skipif(VERSION < (1, 9), reason="products of stacks of matrices, and Parameters in bounds")
class TestNewerCvxpy:
    def test_stacks_of_matrices(self):
        x = cp.Variable((2, 3, 2))
        objective = fit(parameter(normal(4, 3)) @ x) + fit(x @ parameter(normal(2, 2, 5))) + cp.sum_squares(x)
        assert_matches_differences(cp.Problem(cp.Minimize(objective)))

    def test_bounds(self):
        x = cp.Variable(6, bounds=[-positive() / 4, positive(6) / 3])
        assert_matches_differences(cp.Problem(cp.Minimize(cp.sum_squares((np.eye(6) + 0.2) @ x - normal(6)))))

    def test_bounds_of_a_geometric_program(self):
        x = cp.Variable(2, pos=True, bounds=[parameter(np.array([2.0, 0.1]), pos=True), None])
        assert_matches_differences(cp.Problem(cp.Minimize(cp.sum(x) + 1 / cp.prod(x))), gp=True)


@pytest.mark.parametrize(
    "attributes",
    [
        {"symmetric": True},
        {"PSD": True},
        {"NSD": True},
        {"diag": True},
        {"sparsity": ([0, 1, 2], [1, 1, 0])},
        {"nonneg": True},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
def test_variables_with_structure(attributes):
    x = cp.Variable((3, 3), **attributes)
    objective = cp.sum_squares(definite(3) @ x - parameter(normal(3, 3, seed=1)))
    assert_matches_differences(cp.Problem(cp.Minimize(objective)))


def complex_normal(*shape):
    return normal(*shape) + 1j * normal(*shape, seed=1)


def test_complex_data():
    x = cp.Variable(3, complex=True)
    residual = parameter(complex_normal(6, 3), complex=True) @ x - parameter(complex_normal(6), complex=True)
    objective = cp.sum_squares(residual) + positive() * cp.norm1(x)
    assert_matches_differences(differentiable(cp.Problem(cp.Minimize(objective))))


def test_hermitian_leaves():
    x = cp.Variable((3, 3), hermitian=True)
    target = parameter(complex_normal(3, 3) + complex_normal(3, 3).conj().T, hermitian=True)
    assert_matches_differences(differentiable(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >> 0])))


def test_imaginary_leaves():
    x = cp.Variable(3, imag=True)
    objective = cp.sum_squares(complex_normal(4, 3) @ x - parameter(1j * normal(4), imag=True))
    assert_matches_differences(differentiable(cp.Problem(cp.Minimize(objective))))


def test_geometric_program():
    x = cp.Variable(3, pos=True)
    costs = parameter(np.array([1.0, 2.0, 0.7]), pos=True)
    limits = [x[0] ** parameter(0.6) * x[1] >= costs[0] + costs[2], cp.gmatmul(parameter(normal(2, 3)), x) <= 1.5]
    problem = cp.Problem(cp.Minimize(costs @ x + 1 / x[2]), limits)
    assert_matches_differences(problem, gp=True)


def test_a_plain_solve_may_come_first():
    x = cp.Variable(2, complex=True)
    problem = differentiable(cp.Problem(cp.Minimize(cp.sum_squares(x - parameter(complex_normal(2), complex=True)))))
    problem.solve(solver="RLS")
    assert_matches_differences(problem)


def test_partial_optimize():
    from cvxpy.transforms.partial_optimize import partial_optimize

    x, t = cp.Variable(3), cp.Variable(3)
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.sum(t)), [t >= x, t >= -x]), opt_vars=[t])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - parameter(normal(3) * 2)) + inner))
    assert_matches_differences(differentiable(problem), [x])


def textbook_svm():
    features = normal(60, 4)
    labels = np.sign(features[:, 0] + normal(60))
    w, slack, scores = cp.Variable(4), cp.Variable(60), cp.Variable(60)
    rows = [scores == parameter(features) @ w, slack >= 0, cp.multiply(labels, scores) >= 1 - slack]
    return cp.Problem(cp.Minimize(positive(60) @ slack + 5 * cp.sum_squares(w)), rows)


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("algorithm", ["level_set", "interior_point", "admm"])
def test_every_algorithm_and_the_variables_that_presolve_removes(algorithm, presolve):
    assert_matches_differences(textbook_svm(), algorithm=algorithm, presolve=presolve)


def projection():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - parameter(normal(3) + 2))), [cp.sum_squares(x) <= positive()])


def test_prox_linear():
    assert_matches_differences(projection(), fom="prox_linear", eps=1e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_subgradient_method_never_claims_an_optimum():
    with pytest.warns(UserWarning, match="The status is user_limit"):
        assert_matches_differences(projection(), fom="subgradient", max_iters=300)


def test_a_loose_solve_gives_the_same_derivative():
    assert_matches_differences(textbook_svm(), eps=1e-2)


def test_every_solve_of_a_sweep():
    problem = textbook_svm()
    for seed in range(3):
        for leaf in problem.parameters():
            leaf.value = leaf.value * np.exp(normal(*leaf.shape, seed=seed) / 20)
        assert_matches_differences(problem)


@pytest.mark.parametrize("loss", [cp.logistic, lambda scores: cp.pos(1 + scores)], ids=["logistic", "hinge"])
def test_dask(loss):
    array = pytest.importorskip("dask.array")
    data = cvxpy_rls.operator(array.from_array(normal(200, 4) + 0.2, chunks=(100, 4)))
    x = cp.Variable(4)
    objective = positive(200) @ loss(data @ x) + 20 * cp.sum_squares(x) + fit(positive() * (data @ x))
    assert_matches_differences(cp.Problem(cp.Minimize(objective)))
