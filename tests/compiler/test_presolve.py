"""Each reduction fires on its spellings and not on their near misses, and the user sees the model that was written."""

import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from fits import passes
from judges import VERSION, needs, solve_with_clarabel
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from textbook import assert_solved, certified_excess, least, peak_bytes, random_model, worst_violation

import cvxpy_rls
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import penalise
from cvxpy_rls.compiler.graph import variable_columns
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.compiler.presolve import reduce
from cvxpy_rls.compiler.presolve.reductions import epigraphs
from cvxpy_rls.compiler.presolve.way_back import Presolved
from cvxpy_rls.compiler.sweeps import forward
from cvxpy_rls.interface.values import read_start

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

M, N = 60, 4
random = np.random.default_rng(0)
A = random.standard_normal((M, N))
b = A @ random.standard_normal(N) + random.standard_t(3, M)
signed, ones = np.sign(b)[:, None] * A, np.ones(M)


def presolved(problem, fom="quasi_newton"):
    with np.errstate(all="ignore"):
        return reduce.presolve(build_model(problem, Matrices()), fom)


def left(problem):
    """The numbers of variables and of constraint rows that the solver gets."""
    model = result.reduced if (result := presolved(problem)) else build_model(problem, Matrices())
    return len(variable_columns(model.graph)), sum(constraint.argument.size for constraint in model.constraints)


def looped(x, t, u, v):
    slacks = [cp.Variable(nonneg=True) for _ in range(M)]
    return least(sum(slacks), [3 * slack >= 3 - 3 * row @ x for slack, row in zip(slacks, signed, strict=True)])


def running_maximum(x, t, u, v):
    peak = A[0] @ x - b[0]
    for row, target in zip(A[1:12], b[1:12], strict=True):
        peak = cp.maximum(peak, row @ x - target)
    return least(peak + cp.sum_squares(x))


def entropic_risk(x, t, u, v, level=1.0):
    top, scale = cp.Variable(), cp.Variable(nonneg=True)
    cones = cp.ExpCone(A @ x - b - top, scale * ones, t)
    return least(top + (level - np.log(M)) * scale + cp.sum_squares(x), [cones, cp.sum(t) <= scale])


def softmax(x, t, u, v):
    scores, shares = cp.vstack([A @ x, -A @ x, 0 * ones]).T, cp.Variable((M, 3))
    cones = cp.ExpCone(cp.vec(scores - t[:, None], order="C"), np.ones(3 * M), cp.vec(shares, order="C"))
    return least(cp.sum(t) - 0.3 * cp.sum(signed @ x), [cones, cp.sum(shares, axis=1) <= 1])


# Each takes x, a free vector t, and nonnegative vectors u and v. It must come down to x and this many rows.
SPELLINGS = {
    "hinge": (lambda x, t, u, v: least(cp.sum(t), [t >= 1 - signed @ x, t >= 0]), 0),
    "hinge by attribute": (lambda x, t, u, v: least(cp.sum(u), [2 * (signed @ x + u) >= 2]), 0),
    "hinge in a loop": (looped, 0),
    "hinge in standard form": (lambda x, t, u, v: least(cp.sum(u), [signed @ x + u - v == 1]), 0),
    "hinge upside down": (lambda x, t, u, v: least(-cp.sum(t), [t <= signed @ x, t <= 1]), 0),
    "hinge in a constraint": (lambda x, t, u, v: least(cp.sum_squares(x), [u >= 1 - signed @ x, cp.sum(u) <= 40]), 1),
    "hinge twice over": (lambda x, t, u, v: least(cp.sum(u), [u >= 1 - signed @ x, 2 * u >= 2 - 2 * signed @ x]), 0),
    "squared hinge": (lambda x, t, u, v: least(cp.sum_squares(t), [t >= 1 - signed @ x]), 0),
    "squared hinge by quad_form": (lambda x, t, u, v: least(cp.quad_form(u, np.eye(M)), [u >= 1 - signed @ x]), 0),
    "semideviation": (lambda x, t, u, v: least(cp.sum(x), [u >= A @ x, cp.SOC(cp.Constant(1), u)]), 1),
    "deviations": (lambda x, t, u, v: least(cp.sum(t), [-t <= A @ x - b, A @ x - b <= t]), 0),
    "atom below a slack": (lambda x, t, u, v: least(cp.sum(t), [cp.logistic(-signed @ x) <= t]), 0),
    "slack of slacks": (lambda x, t, u, v: least(cp.sum(u), [u >= t - 1, t >= A @ x - b, t >= b - A @ x]), 0),
    "over and under": (lambda x, t, u, v: least(cp.sum(9 * u + v), [A @ x - b == u - v]), 0),
    "expectile": (lambda x, t, u, v: least(3 * cp.sum_squares(u) + cp.sum_squares(v), [A @ x - b == u - v]), 0),
    "huber": (lambda x, t, u, v: least(cp.sum_squares(t) + cp.sum(u + v), [A @ x - b - t == u - v]), 0),
    "huber in a box": (
        lambda x, t, u, v: least(cp.sum_squares(u) + 2 * cp.sum(v), [cp.abs(A @ x - b) <= u + v, u <= 1]),
        0,
    ),
    "residual": (lambda x, t, u, v: least(cp.norm(t), [t == A @ x - b]), 0),
    "residual of a score": (lambda x, t, u, v: least(cp.norm1(t), [(s := cp.Variable(M)) == A @ x, t == s - b]), 0),
    "residual by two inequalities": (lambda x, t, u, v: least(cp.norm(t), [t <= A @ x - b, t >= A @ x - b]), 0),
    "fixed entries": (lambda x, t, u, v: least(cp.norm(A @ x - t) + cp.sum(cp.exp(t)), [t == b / 9]), 0),
    "second-order cones": (lambda x, t, u, v: least(cp.sum(t), [cp.SOC(t, cp.vstack([A @ x - b, ones]), axis=0)]), 0),
    "rotated cones": (lambda x, t, u, v: least(cp.sum(t), [cp.SOC(t + 1, cp.vstack([A @ x - b, t - 1]), axis=0)]), 0),
    "exponential": (lambda x, t, u, v: least(cp.sum(t), [cp.ExpCone(A @ x, 2 * ones, t)]), 0),
    "logarithm": (lambda x, t, u, v: least(-cp.sum(t), [cp.ExpCone(t, ones, A @ x + 3)]), M),
    "entropy": (lambda x, t, u, v: least(-cp.sum(t), [cp.ExpCone(t, A @ x + 3, 2 * ones)]), M),
    "logistic": (
        lambda x, t, u, v: least(
            cp.sum(t), [cp.ExpCone(-t, ones, u), cp.ExpCone(-signed @ x - t, ones, v), u + v <= 1]
        ),
        0,
    ),
    "softmax": (softmax, 0),
    "nested maximum": (running_maximum, 0),
    "rearranged limit": (lambda x, t, u, v: least(cp.sum_squares(A @ x - b), [1 - 4 * cp.abs(x) >= 0]), 2 * N),
    "scaled limit": (lambda x, t, u, v: least(cp.sum_squares(A @ x - b), [-2 * cp.min(A @ x) - 3 <= 0]), M),
}


def build(spelling):
    return spelling(cp.Variable(N), cp.Variable(M), cp.Variable(M, nonneg=True), cp.Variable(M, nonneg=True))


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_comes_down_to_its_atoms(name):
    problem = build(SPELLINGS[name][0])
    assert left(problem) == (N, SPELLINGS[name][1])
    assert_solved(problem)


@pytest.mark.parametrize("level", [0.5, 6.0], ids=["positive scale", "zero scale"])
def test_exponential_cones_with_one_scale_become_one_atom(level):
    problem = build(lambda *variables: entropic_risk(*variables, level))
    assert left(problem)[0] == N + 1
    assert_solved(problem)


NEAR_MISSES = {
    "an upper bound": lambda x, t, u, v: least(cp.sum(u), [u >= 1 - signed @ x, u <= 1.2]),
    "a reward": lambda x, t, u, v: least(cp.sum_squares(x) - cp.sum(u) / 9, [u >= 1 - signed @ x, cp.sum(u) <= 70]),
    "a floor on the sum": lambda x, t, u, v: least(cp.sum(u), [u >= 1 - signed @ x, cp.sum(u) >= 50]),
    "a pull to a target": lambda x, t, u, v: least(cp.sum_squares(t - 1) + cp.sum(t), [t >= 1 - signed @ x]),
    "an equality on the sum": lambda x, t, u, v: least(ones.cumsum() @ u, [u >= 1 - signed @ x, cp.sum(u) == 50]),
    "two rows in opposite ways": lambda x, t, u, v: least(cp.norm(t - 2) + cp.norm(x), [t >= A @ x, t <= 1 - A @ x]),
    "its own argument": lambda x, t, u, v: least(cp.sum(t) + cp.norm(x), [t >= cp.exp(t) / 9 + A @ x]),
    "a chain": lambda x, t, u, v: least(cp.sum(u), [u[1:] >= u[:-1] + (A @ x - b)[1:]]),
    "a chain of equalities": lambda x, t, u, v: least(cp.sum_squares(t - b), [t[1:] == t[:-1] / 2 + A[1:] @ x]),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_keeps_its_variables(name):
    problem = build(NEAR_MISSES[name])
    assert left(problem)[0] == N + M
    assert_solved(problem)


def test_a_slack_that_tightens_another_row_is_right_either_way():
    x, t = cp.Variable(N), cp.Variable(M, nonneg=True)
    assert_solved(least(cp.sum(t), [t >= 1 - signed @ x, t <= 2 + A @ x / 3]))


def test_one_variable_under_many_rows_stays_and_a_wide_maximum_becomes_one():
    x, top = cp.Variable(N), cp.Variable()
    by_rows, by_atom = least(top, [cp.abs(A @ x - b) <= top]), least(cp.norm_inf(A @ x - b))
    assert left(by_rows) == left(by_atom) == (N + 1, 2 * M)
    assert_solved(by_rows)
    assert_solved(by_atom)


def test_a_queue_built_in_a_loop_becomes_a_chain_of_rows():
    service, queues = cp.Variable(M), [0]
    for step in range(40):
        queues.append(cp.pos(queues[-1] + b[step] - service[step]))
    problem = least(sum(queues) + cp.sum_squares(service))
    assert left(problem) == (M + 40, 80)
    assert_solved(problem)


def test_a_split_vector_becomes_one():
    over, under = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    problem = least(cp.sum_squares(A @ (over - under) - b) + 30 * cp.sum(over + under))
    assert left(problem) == (N, 0)
    assert_solved(problem)
    assert_allclose(np.minimum(over.value, under.value), 0, atol=1e-12)


def test_slacks_are_found_in_a_large_matrix_of_the_standard_form():
    rows, width = 5000, 24
    features = np.random.default_rng(1).standard_normal((rows, width)) + 0.2
    matrix = sp.block_array([[-features, -sp.eye_array(rows)], [None, -sp.eye_array(rows)]], format="csr")
    z, is_slack = cp.Variable(width + rows), np.arange(width + rows) >= width
    limits = matrix @ z <= np.repeat([-1.0, 0.0], rows)
    problem, x = least(cp.sum(z[width:]) + cp.sum_squares(z[:width]), [limits]), cp.Variable(width)
    assert left(problem) == (width, 0)
    problem.solve(solver="RLS")
    twin = least(cp.sum(cp.pos(1 - features @ x)) + cp.sum_squares(x))
    assert problem.value == pytest.approx(twin.solve(solver="RLS"), rel=1e-5)
    assert_allclose(matrix.T @ limits.dual_value, np.where(is_slack, -1.0, -2 * z.value), atol=1e-2)


def test_a_slack_may_be_weighed_by_a_large_matrix():
    x, u = cp.Variable(N), cp.Variable(M, nonneg=True)
    weights = np.random.default_rng(1).random((100, M))
    problem = least(cp.sum_squares(x), [u >= 1 - signed @ x, weights @ u <= 25])
    assert left(problem) == (N, 100)
    assert_solved(problem)
    weights[0, 0] = -1.0
    assert left(least(cp.sum_squares(x), [u >= 1 - signed @ x, weights @ u <= 25]))[0] == N + M


STEPS = 90
RUNNING_SUMS = {
    "cumsum along rows": lambda flow: cp.cumsum(flow, axis=1),
    "cumsum along columns": lambda flow: cp.cumsum(flow.T, axis=0),
    "triangle": lambda flow: flow @ np.triu(np.ones((STEPS, STEPS))),
    "scaled strict triangle": lambda flow: (0.9 * np.tri(STEPS, k=-1)) @ flow.T,
    "from the end": lambda flow: flow @ np.tri(STEPS),
    "sparse triangle": lambda flow: sp.csc_array(np.tri(STEPS)) @ flow.T,
    "loop": lambda flow: cp.vstack([cp.sum(flow[:, : step + 1], axis=1) for step in range(STEPS)]),
}


@pytest.mark.parametrize("name", RUNNING_SUMS)
def test_running_sums_become_recurrences(name):
    flow, prices = cp.Variable((2, STEPS)), np.random.default_rng(1).standard_normal((2, STEPS))
    level = RUNNING_SUMS[name](flow)
    problem = least(cp.sum(cp.multiply(prices, flow)), [cp.abs(flow) <= 1, level >= -1, level <= 3])
    reduced = presolved(problem).reduced
    assert len(reduced.graph.sources) == 1
    assert sum(len(constraint.argument.values) for constraint in reduced.constraints) < 10 * flow.size
    assert_solved(problem)


def test_repeated_rows_of_data_are_no_running_sum():
    panel, x = np.repeat(np.random.default_rng(1).standard_normal((40, 20)), 50, axis=0), cp.Variable(20)
    assert presolved(least(cp.sum(cp.logistic(panel @ x)))) is None


def test_running_sums_of_data_are_left_as_a_product():
    x = cp.Variable(N)
    assert presolved(least(cp.sum_squares(x - 1), [cp.cumsum(A @ x) <= 1])) is None


@pytest.mark.parametrize(
    ("seed", "mischief"), [*((seed, 0.0) for seed in range(20, 70)), *((s, 0.15) for s in range(60, 110))]
)
def test_random_models_in_both_spellings(seed, mischief):
    problem = random_model(seed, textbook=True, mischief=mischief)
    try:
        judge = solve_with_clarabel(problem)
    except cp.SolverError:
        pytest.skip("Clarabel fails")
    if judge.status == "optimal":
        assert_solved(problem)
    elif judge.status == "infeasible":
        assert problem.solve(solver="RLS", warm_start=False) == judge.value
        assert VERSION < (1, 9) or certified_excess(problem) > 0.3  # an older CVXPY drops the certificate
    else:
        pytest.skip("Clarabel finds no optimum and no contradiction")
    if not mischief:
        assert random_model(seed, textbook=False).solve(solver="RLS") == pytest.approx(
            problem.value, rel=2e-5, abs=2e-5
        )


@needs(1, 9)
@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, t, u, v: least(cp.sum(x), [u >= 1 - signed @ x, cp.sum(u) <= 1]),
        lambda x, t, u, v: least(cp.sum(x), [A @ x - b == u - v, cp.sum(u + v) <= 1]),
        lambda x, t, u, v: least(cp.sum(x), [x == 1, t == A @ x, t <= -9]),
    ],
)
def test_a_certificate_of_infeasibility_is_for_the_written_constraints(spelling):
    problem = build(spelling)
    problem.solve(solver="RLS")
    assert problem.status == "infeasible"
    assert certified_excess(problem) > 0.9


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, t, u, v: least(cp.sum(u) / 999 - cp.sum(x), [u >= 1 - signed @ x]),
        lambda x, t, u, v: least(cp.sum(u + v) - 999 * x[0], [A @ x - b == u - v]),
        lambda x, t, u, v: least(cp.sum(t), [t <= A @ x]),
    ],
)
def test_a_ray_is_found_through_the_slacks(spelling):
    problem = build(spelling)
    problem.solve(solver="RLS")
    assert problem.status == "unbounded"


def test_data_that_is_consistent_to_rounding_is_not_infeasible():
    x = cp.Variable(3)
    assert_solved(least(cp.sum_squares(x - 1), [x[0] == 0.1, x[1] == 0.2, x[0] + x[1] == 0.3, 3 * x[0] <= 0.3]))


def test_a_model_may_vanish():
    x, t = cp.Variable(2), cp.Variable(2)
    fixed, above = x == [1, -2], t >= cp.square(x)
    assert least(cp.sum(t), [fixed, above]).solve(solver="RLS") == pytest.approx(5)
    assert_allclose([t.value, fixed.dual_value, above.dual_value], [[1, 4], [-2, 4], [1, 1]])


def test_a_fault_on_the_way_back_is_not_called_optimal(monkeypatch):
    point = Presolved.point
    monkeypatch.setattr(Presolved, "point", lambda self, *given: point(self, *given) * 0.999)
    problem = build(SPELLINGS["hinge"][0])
    problem.solve(solver="RLS")
    assert problem.status == "user_limit"
    assert problem.solver_stats.extra_stats.violation == pytest.approx(worst_violation(problem))


def test_a_removal_that_cuts_off_the_optimum_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(epigraphs, "_fits", lambda flat, *_: flat.uses == 4)
    x, t = cp.Variable(N), cp.Variable(M)
    problem = least(cp.sum_squares(t - 1) + cp.sum(t) + cp.norm(x), [t >= 1 - signed @ x, t >= 0])
    assert left(problem)[0] == N
    problem.solve(solver="RLS")
    assert problem.status == "user_limit"


def test_a_slack_of_an_exponential_that_is_steep_elsewhere_comes_back_right():
    x, t, u, v = cp.Variable(N), cp.Variable(M), cp.Variable(M), cp.Variable(M)
    cones = [cp.ExpCone(-t, ones, u), cp.ExpCone(30 - signed @ x - t, ones, v), u + v <= 1]
    assert_solved(least(cp.sum(t) / M + cp.sum_squares(x) / 99, cones))


def test_a_parameter_may_change_what_can_be_removed(capsys):
    x, u, price = cp.Variable(N), cp.Variable(M, nonneg=True), cp.Parameter()
    problem = least(price * cp.sum(u) + cp.sum_squares(x), [u >= 1 - signed @ x, cp.sum(u) <= 70])
    for price.value, variables in [(1.0, N), (-1.0, N + M), (-2.0, N + M), (0.0, N), (2.0, N)]:
        value = problem.solve(solver="RLS", verbose=True)
        assert (f"; {N} variables and" in capsys.readouterr().out) == (variables == N)
        assert problem.status == "optimal"
        assert value == pytest.approx(solve_with_clarabel(problem).value, rel=1e-5, abs=1e-5)


def storage():
    flow = cp.Variable(M)
    return least(b @ flow + cp.sum_squares(flow), [cp.cumsum(flow) >= -1, cp.cumsum(flow) <= 1])


@pytest.mark.parametrize("make", [lambda: build(SPELLINGS["huber"][0]), storage])
def test_a_warm_start_goes_on_from_the_written_values(make):
    problem = make()
    value = problem.solve(solver="RLS")
    cold = problem.solver_stats.num_iters  # not its passes, since the audit takes as many from any start
    assert problem.solve(solver="RLS") == pytest.approx(value, rel=1e-6)
    assert problem.solver_stats.num_iters < 0.6 * cold
    result = presolved(problem)
    x = read_start(result.written, penalise(result.written).positions, len(variable_columns(result.written.graph)))
    start = result.start(x)
    assert_allclose(result.point(start), x, atol=1e-5)
    rows = forward(result.reduced.graph, start)
    assert all(c.cone.support(c.argument.at(rows)[None])[0].max() < 1e-5 for c in result.reduced.constraints)


@pytest.mark.parametrize("name", ["hinge in a constraint", "slack of slacks", "huber in a box", "logistic", "softmax"])
def test_exact_feasibility_holds_for_the_removed_rows(name):
    problem = build(SPELLINGS[name][0])
    assert_solved(problem, feasible=True)
    assert worst_violation(problem) <= 0


@pytest.mark.parametrize("kind", ["operator", "dask"])
def test_data_may_be_an_operator(kind):
    data = aslinearoperator(signed) if kind == "operator" else pytest.importorskip("dask.array").from_array(signed, 25)
    x, u = cp.Variable(N), cp.Variable(M, nonneg=True)
    problem = least(cp.sum(u), [u >= 1 - cvxpy_rls.operator(data) @ x])
    assert left(problem) == (N, 0)
    plain = build(SPELLINGS["hinge"][0])
    assert problem.solve(solver="RLS") == pytest.approx(plain.solve(solver="RLS"), rel=1e-5)
    assert_allclose(problem.constraints[0].dual_value, plain.constraints[0].dual_value, atol=1e-3)


def test_the_subgradient_method_gets_the_atoms():
    problem, x = build(SPELLINGS["hinge"][0]), cp.Variable(N)
    twin = least(cp.sum(cp.pos(1 - signed @ x)))
    values = [each.solve(solver="RLS", fom="subgradient", max_iters=200) for each in (problem, twin)]
    assert values[0] == pytest.approx(values[1], rel=1e-3)
    assert worst_violation(problem) < 1e-12


@pytest.mark.parametrize("name", ["logistic", "squared hinge", "huber", "rearranged limit"])
def test_prox_linear_gets_the_smooth_atoms(name):
    assert_solved(build(SPELLINGS[name][0]), fom="prox_linear")


def test_prox_linear_is_given_no_new_kink():
    assert presolved(build(SPELLINGS["hinge"][0]), "prox_linear") is None


def test_the_log_says_what_was_done_and_the_option_turns_it_off(capsys):
    problem, lines = build(SPELLINGS["over and under"][0]), []
    for presolve in (True, False):
        problem.solve(solver="RLS", verbose=True, presolve=presolve)
        lines += re.findall("^presolve: +(.*)", capsys.readouterr().out, re.MULTILINE)
        assert problem.status == "optimal"
    assert lines == ["defined variables 60, slack variables 60; 4 variables and 0 constraint rows are left", "off"]


def tall(spelling, rows, monkeypatch):
    features = np.random.default_rng(1).standard_normal((rows, N))
    target = features.sum(axis=1) + np.random.default_rng(2).standard_normal(rows)
    data = {"M": rows, "A": features, "b": target, "signed": np.sign(target)[:, None] * features, "ones": np.ones(rows)}
    for name, value in data.items():
        monkeypatch.setitem(globals(), name, value)
    return build(spelling)


@pytest.mark.parametrize(
    "name", [name for name in SPELLINGS if name not in ("hinge in a loop", "squared hinge by quad_form")]
)
def test_the_miniature_of_a_tall_model_hides_nothing(name, monkeypatch):
    assert left(tall(SPELLINGS[name][0], 5000, monkeypatch))[0] == N
    assert presolved(build(SPELLINGS[name][0])) is not None


def test_a_tall_model_with_nothing_to_remove_is_not_scanned(monkeypatch):
    sizes, flatten = [], reduce.flatten
    monkeypatch.setattr(reduce, "flatten", lambda model: sizes.append(model.graph.columns) or flatten(model))
    problem = tall(lambda x, t, u, v: least(cp.sum(cp.pos(1 - signed @ x)), [cp.norm(x) <= 1]), 20_000, monkeypatch)
    assert presolved(problem) is None
    assert max(sizes) < 200


@pytest.mark.parametrize(
    "spelling",
    [SPELLINGS["over and under"][0], SPELLINGS["logistic"][0], entropic_risk, lambda *_: storage()],
)
def test_memory_is_linear_in_the_size(spelling, monkeypatch):
    small, large = (peak_bytes(lambda n=n: presolved(tall(spelling, n, monkeypatch))) for n in (5000, 20_000))
    assert large < 4.5 * small


def test_a_textbook_model_takes_the_passes_of_its_twin(monkeypatch):
    problem = tall(SPELLINGS["over and under"][0], 5000, monkeypatch)
    twin = build(lambda x, t, u, v: least(cp.sum(cp.maximum(9 * (A @ x - b), b - A @ x))))
    assert problem.solve(solver="RLS") == pytest.approx(twin.solve(solver="RLS"), rel=1e-5)
    assert passes(problem) <= 1.5 * passes(twin)
