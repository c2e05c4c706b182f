"""Tall data by thin problems: the same answers as on all the rows, in fewer passes, even where a sample misleads."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import penalise
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.engine.level_set import thin_rounds
from cvxpy_rls.oracles.maps import linear
from cvxpy_rls.oracles.rows import blocked, sampler, selection
from cvxpy_rls.oracles.rows.thin_tape import gradients_of, output_seeds
from cvxpy_rls.oracles.tape import exact_kernel

ROWS, COLUMNS = 20_000, 6


def plain(random):
    features = random.normal(size=(ROWS, COLUMNS))
    features[:, -1] = 1
    return features, features @ random.normal(size=COLUMNS) + random.logistic(size=ROWS)


def misleading(random):
    """Heavy tails, two columns with a handful of entries, and the rows sorted by their target."""
    features = random.standard_t(3, size=(ROWS, COLUMNS))
    features[:, -1] = 1
    features[:, :2] = 0
    features[[5, 900, 7000], 0] = 1
    features[random.choice(ROWS, 7), 1] = 1
    target = features @ random.normal(size=COLUMNS) + random.standard_t(2, size=ROWS)
    order = np.argsort(target)
    return features[order], target[order]


def sparse(random):
    features, target = plain(random)
    return sp.csr_array(features * (np.abs(features) >= 0.7)), target


def error_limit(loss):
    def build(features, target, x):
        is_ill = target > np.median(target)
        limits = [cp.mean(loss(-(features[is_ill] @ x))) <= 0.3, cp.norm(x) <= 5]
        return cp.mean(loss(features[~is_ill] @ x)), limits

    return build


def with_slacks(features, target, x):
    slack = cp.Variable(ROWS)
    return cp.mean(slack), [slack >= features @ x - target, slack >= target - features @ x]


def rare_class(features, target, x):
    labels = np.where(target > np.quantile(target, 0.995), 1.0, -1.0)
    return cp.mean(cp.logistic(-cp.multiply(labels, features @ x))) + 1e-4 * cp.sum_squares(x), []


MODELS = {
    "logistic": error_limit(cp.logistic),
    "hinge": error_limit(lambda u: cp.pos(1 + u)),
    "quantile": lambda a, b, x: (cp.mean(cp.maximum(0.9 * (b - a @ x), 0.1 * (a @ x - b))), []),
    "huber": lambda a, b, x: (cp.mean(cp.huber(a @ x - b)), [x[2] >= 3]),
    "weighted": lambda a, b, x: (np.linspace(0, 1, ROWS) ** 8 @ cp.abs(a @ x - b), [cp.sum(x) == 1]),
    "pieces": lambda a, b, x: (cp.mean(cp.maximum(a @ x - b, b - a @ x, 1)), []),
    "cvar": lambda a, b, x: (cp.cvar(a @ x - b, 0.9) - x[-1], [cp.abs(x) <= 2]),
    "cvar limit": lambda a, b, x: (-cp.sum(x), [cp.cvar(a @ x, 0.95) <= 1, x >= -1]),
    "largest": lambda a, b, x: (cp.norm_inf(a @ x - b), []),
    "slacks": with_slacks,
    "rare class": rare_class,
}


def build(model, data=plain):
    objective, constraints = MODELS[model](*data(np.random.default_rng(0)), cp.Variable(COLUMNS))
    return cp.Problem(cp.Minimize(objective), constraints)


def solved(problem, **options):
    problem.solve(solver="RLS", algorithm="level_set", **options)
    return problem


@pytest.fixture
def thin(monkeypatch):
    """Called, it lets data of any size be thinned, and lists whether each thin problem was solved."""

    def allow():
        found, solution = [], thin_rounds._solution
        monkeypatch.setattr(sampler, "LEAST_ENTRIES", 0)
        monkeypatch.setattr(thin_rounds, "_solution", lambda *a: found.append(solution(*a)) or found[-1])
        return found

    return allow


@pytest.mark.parametrize("data", [plain, misleading])
@pytest.mark.parametrize("model", MODELS)
def test_the_answer_is_that_of_all_the_rows(model, data, thin):
    whole = solved(build(model, data))
    found = thin()
    problem = solved(build(model, data), presolve=model != "largest")  # which would turn a maximum into rows
    assert found
    assert (problem.status, problem.value) == ("optimal", pytest.approx(whole.value, rel=1e-5, abs=1e-5))
    for mine, theirs in zip(problem.constraints, whole.constraints, strict=True):
        assert np.max(mine.violation()) < 1e-5
        if mine.size == 1:
            assert mine.dual_value == pytest.approx(theirs.dual_value, rel=2e-2, abs=1e-3)


@pytest.mark.parametrize("data", [plain, misleading, sparse])
@pytest.mark.parametrize("model", ["quantile", "huber", "weighted"])
def test_thin_problems_do_all_the_work(model, data, thin):
    found = thin()
    problem = solved(build(model, data))
    assert (problem.status, problem.solver_stats.num_iters) == ("optimal", len(found))
    assert problem.solver_stats.extra_stats.passes < 30


def test_a_solve_is_repeatable(thin):
    thin()
    first, second = (solved(build("hinge", misleading)).variables()[0].value for _ in range(2))
    assert np.array_equal(first, second)


def test_one_row_that_no_sample_holds_makes_the_problem_infeasible(thin):
    found = thin()
    features, target = plain(np.random.default_rng(0))
    target[1234] = 1e6
    x = cp.Variable(COLUMNS)
    problem = solved(cp.Problem(cp.Minimize(cp.sum(x)), [cp.mean(cp.abs(features @ x - target)) <= 10]))
    assert (problem.status, found[0] is not None) == ("infeasible", True)


def bounded_by_one_row():
    features, _ = plain(np.random.default_rng(0))
    features[:, 0] = np.arange(ROWS) == 1234
    x = cp.Variable(COLUMNS)
    return cp.Problem(cp.Maximize(x[0]), [x[-1] == 0, cp.cvar(features @ x, 0.99) <= 1])


def test_an_unbounded_sample_proves_nothing(thin, monkeypatch):
    found = thin()
    monkeypatch.setattr(selection, "NEEDED", np.inf)
    assert (solved(bounded_by_one_row()).status, found) == ("optimal", [None])


def test_rows_that_tie_on_their_kinks_are_not_copied(thin, monkeypatch):
    thin()
    heights, build_tape = [], sampler.thin_tape

    def spy(tape, parts):
        heights.extend(part.node.groups for part in parts.values())
        return build_tape(tape, parts)

    monkeypatch.setattr(sampler, "thin_tape", spy)
    features, target = plain(np.random.default_rng(0))
    target[: ROWS * 4 // 5] = 0
    problem = solved(cp.Problem(cp.Minimize(cp.mean(cp.abs(features @ cp.Variable(COLUMNS) - target)))))
    assert (problem.status, problem.value) == ("optimal", pytest.approx(np.abs(target).mean(), abs=1e-5))
    assert max(heights) < ROWS / 4


def test_a_solve_that_is_cut_short_goes_on_from_its_point(thin):
    thin()
    problem = build("hinge")
    with pytest.warns(UserWarning, match="inaccurate"):
        solved(problem, max_iters=1)
    rough = problem.value
    assert (solved(problem).status, problem.value) == ("optimal", pytest.approx(rough, abs=0.05))


def test_a_tail_keeps_the_only_row_of_a_column(thin):
    found = thin()
    assert solved(bounded_by_one_row()).status == "optimal"
    assert found[0] is not None


@pytest.mark.parametrize("loss", [cp.logistic, cp.huber])
def test_a_sweep_in_blocks_gives_what_two_sweeps_do(loss, monkeypatch):
    """With an intercept, weights, a node that two functions read, and a penalty beside them."""
    monkeypatch.setattr(blocked, "BLOCK_ENTRIES", 999)
    features, target = plain(np.random.default_rng(0))
    x, intercept = cp.Variable(COLUMNS), cp.Variable()
    losses = loss(cp.multiply(np.sign(target), features @ (2 * x + 1)) + intercept)
    constraints = [np.linspace(0, 1, ROWS) @ losses <= 5, x >= 1]
    problem = cp.Problem(cp.Minimize(cp.mean(losses) + cp.sum(x)), constraints)
    tape = penalise(build_model(problem, Matrices())).program.tape
    point, seeds = np.linspace(-1, 1, tape.variables), output_seeds(tape)
    swept = blocked.blocked_sweep(tape, seeds, point, exact_kernel)
    sweep = tape.forward(tape.affine(point), exact_kernel)
    assert swept.sweep.outputs == pytest.approx(sweep.outputs)
    expected = gradients_of(tape.reverse(sweep.gradients, seeds), len(point))
    assert gradients_of(swept.adjoints, len(point)) == pytest.approx(expected)


def test_tall_data_is_not_presolved_for_one_fixed_variable(capsys):
    losses = np.random.default_rng(0).normal(size=(120_000, 20))
    weights = cp.Variable(20, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.cvar(losses @ weights, 0.9)), [cp.sum(weights) == 1, weights[0] == 0])
    assert (solved(problem, verbose=True).status, weights.value[0]) == ("optimal", 0.0)
    assert "nothing to remove" in capsys.readouterr().out


def test_large_sparse_data_is_not_copied(thin, monkeypatch):
    thin()
    monkeypatch.setattr(linear, "LARGE_BYTES", 0)
    heights, convert = [], sp.csc_array.tocsr
    monkeypatch.setattr(sp.csc_array, "tocsr", lambda self, **k: heights.append(self.shape[0]) or convert(self, **k))
    entries = np.random.default_rng(0).normal(size=(ROWS, 30))
    features = sp.csc_array(entries * (entries > 0.5))
    errors = features @ cp.Variable(30) - np.random.default_rng(1).normal(size=ROWS)
    assert solved(cp.Problem(cp.Minimize(cp.mean(cp.huber(errors))))).status == "optimal"
    assert 0 < max(heights) < ROWS / 2
