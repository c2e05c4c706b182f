"""The same model gives the same answer in any units, and awkward geometry gives the right one."""

import cvxpy as cp
import numpy as np
import pytest
from compositions import in_other_units, random_problem
from fits import classified, passes
from judges import assert_agrees, solve_with_clarabel
from numpy.testing import assert_allclose

from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import penalise
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.oracles.scales import calibration

FEATURES, LABELS = classified(120, 6)
TARGET = FEATURES @ np.arange(6.0) + np.random.default_rng(1).standard_normal(120)

# Each takes the data's product with the variables, and the variables in their first units.
MODELS = {
    "least squares": lambda fit, x: (cp.sum_squares(fit - TARGET), [cp.norm1(x) - 8, 0.5 - x]),
    "hinge": lambda fit, x: (cp.mean(cp.pos(1 - cp.multiply(LABELS, fit))), [cp.norm(x) - 1]),
    "logistic": lambda fit, x: (cp.mean(cp.logistic(cp.multiply(-LABELS, fit))), [cp.mean(cp.square(fit)) - 1]),
    "linear": lambda fit, x: (np.arange(1, 7) @ x, [fit - 1 - np.abs(TARGET)]),
}


def solved(model, columns=1.0, objective=1.0, constraints=1.0):
    """The value, the point and the duals, all in the first units, and the passes."""
    x = cp.Variable(6)
    loss, limits = MODELS[model]((FEATURES * columns) @ x, cp.multiply(columns, x))
    problem = cp.Problem(cp.Minimize(objective * loss), [constraints * limit <= 0 for limit in limits])
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    duals = np.hstack([constraint.dual_value for constraint in problem.constraints]) * constraints / objective
    return problem.value / objective, x.value * columns, duals, passes(problem)


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e3, 1e6])
@pytest.mark.parametrize("what", ["data", "one column", "every column", "objective", "constraints"])
@pytest.mark.parametrize("model", MODELS)
def test_units_change_neither_the_answer_nor_the_work(model, what, factor):
    units = {
        "data": {"columns": factor},
        "one column": {"columns": np.where(np.arange(6) == 2, factor, 1.0)},
        "every column": {"columns": factor ** np.linspace(-1, 1, 6)},
    }.get(what, {what: factor})
    value, x, duals, work = solved(model, **units)
    first_value, first_x, first_duals, first_work = solved(model)
    assert value == pytest.approx(first_value, rel=1e-5)
    assert_allclose(x, first_x, atol=2e-3 * np.abs(first_x).max())
    assert_allclose(duals, first_duals, atol=2e-3 * first_duals.max())
    assert work <= 2 * first_work


# Their variables share no row, or meet only in a ball or a cost, or their atoms grow very fast.
HARD_TO_SCALE = [17, 239, 285, 407, 488, 512, 556, 680, 900, 921, 1024, 1032, 1050, 1165, 1182, 1349, 2689, 2979, 3467]


@pytest.mark.parametrize("seed", HARD_TO_SCALE)
def test_a_random_problem_in_random_units(seed):
    expected = solve_with_clarabel(random_problem(seed)).solution.opt_val
    problem, unit = in_other_units(random_problem(seed), seed, decades=6)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert problem.value / unit == pytest.approx(expected, rel=2e-5, abs=2e-5)


POSITIVE = np.random.default_rng(0).random((12, 3))

# Each takes the excess over a limit, which is zero all around the origin, a weight for it, and the variables.
FLAT_AT_FIRST = {
    "objective": lambda excess, w, x: (w * cp.sum(excess), [x[0] >= 8, cp.abs(x[1:]) <= 3], w),
    "curved objective": lambda excess, w, x: (w * cp.sum_squares(excess), [x[0] >= 8, cp.abs(x[1:]) <= 3], w),
    "constraint": lambda excess, w, x: (cp.sum_squares(x - 4), [w * cp.sum(excess) <= 0], 1),
    "rows": lambda excess, w, x: (cp.sum_squares(x - 4), [w * (excess + cp.pos(x[0] - 9)) <= 0], 1),
}


@pytest.mark.parametrize("weight", [1e-9, 1e-6, 1e6])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("model", FLAT_AT_FIRST)
def test_units_of_a_function_that_is_flat_around_the_origin(model, side, weight):
    def weighted(w):
        x = side * cp.Variable(3)
        objective, constraints, unit = FLAT_AT_FIRST[model](cp.pos(POSITIVE @ x - 5), w, x)
        return cp.Problem(cp.Minimize(objective), constraints), unit

    problem, unit = weighted(weight)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert problem.value / unit == pytest.approx(solve_with_clarabel(weighted(1)[0]).value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("nudge", range(6))
def test_a_small_objective_that_is_flat_outside_a_domain(nudge):
    objective = random_problem(5550).objective.expr
    problem = cp.Problem(cp.Minimize(1e-6 * (1 + 1e-15 * nudge) * objective))
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert objective.value == pytest.approx(0, abs=1e-5)


# The first is steep far out, towards an infimum that is not attained. The others are far steeper at the probe.
@pytest.mark.parametrize("seed", [5710, 6849, 6993, 7492, 9984, 16246])
def test_steep_places_do_not_loosen_a_small_objectives_tolerance(seed):
    expected = solve_with_clarabel(random_problem(seed)).solution.opt_val
    first = random_problem(seed)
    problem = cp.Problem(1e-6 * first.objective, first.constraints)
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert first.objective.value == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_small_objective_that_still_falls_far_out_is_not_called_optimal():
    first = random_problem(6091)
    problem = cp.Problem(1e-6 * first.objective, first.constraints)
    for _ in range(2):  # the second solve inherits the scales
        problem.solve(solver="RLS", max_iters=500)
        assert problem.status == "user_limit" or first.objective.value < -0.97


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", [8160, 10380, 21683])
def test_an_objective_that_grows_like_a_logarithm_is_not_called_optimal(seed):
    problem = random_problem(seed)
    problem.solve(solver="RLS", max_iters=500)
    assert problem.status in ("unbounded_inaccurate", "user_limit")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_point_that_has_run_off_stays_inside_the_domains():
    problem = random_problem(6475)
    assert np.isfinite(problem.solve(solver="RLS", max_iters=1200))
    assert problem.status in ("unbounded_inaccurate", "user_limit")


@pytest.mark.parametrize("error", [1e-10, 1e10])
def test_a_misjudged_scale_does_not_hide_a_variable(error, monkeypatch):
    monkeypatch.setattr(calibration, "equilibrate", lambda *_: np.array([error, 1.0]))
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(x - 3))))
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert_allclose(x.value, 3, atol=1e-2)


@pytest.mark.parametrize("curvature", [1e-4, 1e-10])
@pytest.mark.parametrize("beside", [False, True])
def test_slight_curvature_beside_a_linear_term(curvature, beside):
    x, y = cp.Variable(3), cp.Variable()
    problem = cp.Problem(cp.Minimize(curvature * cp.sum_squares(x) + cp.sum(x) + beside * cp.square(y - 1)))
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert_allclose(x.value, -0.5 / curvature, rtol=1e-3)


@pytest.mark.parametrize("distance", [1e4, 1e8])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm2, lambda u: cp.sum(cp.huber(u))])
def test_an_optimum_far_from_the_origin(loss, distance):
    def solve(centre):
        x = cp.Variable(6)
        problem = cp.Problem(cp.Minimize(loss(FEATURES @ (x - centre) - TARGET)), [cp.sum(x - centre) <= 10])
        problem.solve(solver="RLS")
        assert problem.status == "optimal"
        return problem.value

    assert solve(distance) == pytest.approx(solve(0.0), rel=1e-5)


DEGENERATE = {
    "collinear": np.column_stack([FEATURES, FEATURES[:, :2] @ [2, -1]]),
    "constant": np.column_stack([FEATURES, np.ones(120), np.full(120, 7.0)]),
    "duplicate columns": np.hstack([FEATURES, FEATURES]),
    "zero column": np.column_stack([FEATURES, np.zeros(120)]),
    "duplicate rows": np.vstack([FEATURES[:60], FEATURES[:60]]),
    "zero rows": FEATURES * (np.arange(120) % 3 > 0)[:, None],
    "all zero": np.zeros((120, 3)),
}


@pytest.mark.parametrize("data", DEGENERATE)
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, lambda u: cp.sum(cp.logistic(cp.multiply(LABELS, u)))])
def test_degenerate_data(loss, data):
    matrix = DEGENERATE[data]
    x = cp.Variable(matrix.shape[1])
    constraints = [matrix[:6] @ x <= 1, matrix[[7, 7]] @ x == 0]
    assert_agrees(cp.Problem(cp.Minimize(loss(matrix @ x - TARGET)), constraints), unique_duals=False)


@pytest.mark.parametrize("rows", [50, 2000])
def test_an_infimum_that_is_not_attained_ends_soon_at_a_finite_point(rows):
    features, _ = classified(rows, 5)
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.mean(cp.logistic(cp.multiply(-np.sign(features.sum(axis=1)), features @ x)))))
    problem.solve(solver="RLS")
    assert problem.status == "optimal"
    assert np.isfinite(x.value).all()
    assert 0 <= problem.value <= 2e-6
    assert passes(problem) <= 60


@pytest.mark.parametrize("bound", [1e9, 1e20, 1e30, 1e100, np.finfo(float).max])
def test_a_huge_bound_is_as_good_as_none(bound):
    x = cp.Variable(6)
    objective, rows = cp.Minimize(cp.sum(x)), FEATURES @ x <= 1
    expected = solve_with_clarabel(cp.Problem(objective, [rows])).value
    problem = cp.Problem(objective, [rows, x <= bound, x >= -bound])
    assert problem.solve(solver="RLS") == pytest.approx(expected, rel=1e-5)
    assert problem.status == "optimal"


def test_numbers_beyond_double_precision_are_refused_and_tiny_ones_are_found():
    x = cp.Variable(6)
    with pytest.raises(ValueError, match="the objective holds numbers whose squares overflow"):
        cp.Problem(cp.Minimize(cp.norm(1e200 * FEATURES @ x - TARGET))).solve(solver="RLS")
    problem = cp.Problem(cp.Minimize(cp.norm(1e-200 * FEATURES @ x - TARGET)))
    assert problem.solve(solver="RLS") == pytest.approx(np.sqrt(np.linalg.lstsq(FEATURES, TARGET, rcond=None)[1][0]))


@pytest.mark.parametrize(
    "limits",
    [
        lambda x: [x >= -0.1, x <= 0.1],
        lambda x: [cp.abs(x) <= 0.1],
        lambda x: [cp.norm(x, "inf") <= 0.1],
        lambda x: [cp.min(x) >= -0.1, cp.max(x) <= 0.1],
        lambda x: [cp.SOC(np.full(200, 0.2), cp.reshape(x, (4, 200), order="F"))],
    ],
)
def test_many_empty_columns_that_only_a_budget_holds(limits):
    random, x = np.random.default_rng(0), cp.Variable(800)
    matrix = random.standard_normal((150, 800)) * (random.random((150, 800)) < 0.005)
    loss = cp.sum(cp.huber(matrix @ x - random.choice([-1, 1], 150), 0.3))
    problem = cp.Problem(cp.Minimize(loss), [*limits(x), cp.sum(x) == 1])
    assert_agrees(problem, unique_duals=False)
    assert passes(problem) <= 50


def test_rounding_in_the_constants_does_not_set_the_scales():
    random, x = np.random.default_rng(0), cp.Variable(40, nonneg=True)
    blocks = np.kron(np.eye(2), random.random((10, 20)))

    def scales(residue):
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [blocks @ x >= np.repeat([1.0, residue], 10)])
        with np.errstate(all="ignore"):
            return calibration.calibrate(penalise(build_model(problem, Matrices())).program).scales.variables

    assert scales(1e-16) == pytest.approx(scales(0.0))
