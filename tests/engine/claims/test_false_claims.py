"""No claim is better than a false one: terms many orders apart, rows that nearly coincide, and residues of rounding."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import traps
from traps import Trap, outcome

import cvxpy_rls
from cvxpy_rls import arrays
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import penalise
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.engine.claims.entries import imbalance
from cvxpy_rls.oracles.audit import Auditor
from cvxpy_rls.oracles.scales.calibration import _uneven, calibrate
from cvxpy_rls.protocol import Scales

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# With the share that must get its verdict. The rest may say that they have none.
FAMILIES = {
    traps.large_penalty: 0.6,
    traps.large_cost: 0.8,
    traps.dependent_rows: 0.9,
    traps.thin_wedge: 0.4,
    traps.growing_chain: 0.5,
    traps.far_variable: 0.4,
}


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_random_traps_get_their_verdict_or_none(family, presolve):
    outcomes = {seed: outcome(family(seed), presolve=presolve, max_iters=200) for seed in range(24)}
    assert [seed for seed, each in outcomes.items() if each == "false"] == []
    assert list(outcomes.values()).count("right") >= FAMILIES[family] * len(outcomes) * (1 if presolve else 0.6)


@pytest.mark.parametrize("weight", [1e6, 1e8, 1e10, 1e12])
@pytest.mark.parametrize("rows", [5, 300])
def test_a_large_penalty_does_not_hide_the_rest_of_the_objective(weight, rows):
    random, x, slack = np.random.default_rng(0), cp.Variable(4), cp.Variable(rows, nonneg=True)
    excess = random.normal(size=(rows, 4)) @ x - random.random(rows)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + weight * cp.sum(slack)), [excess <= slack])
    assert outcome(traps.like(problem, cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [excess <= 0]))) != "false"


HIDDEN_RAYS = {
    "beside a bound": lambda x, large: (large * x[0] - x[1], [x[0] >= 1, x[1] >= x[0]]),
    "a tiny cost": lambda x, large: (x[0] - x[1] / large, [x[0] >= 1, x[1] >= x[0]]),
    "through a row": lambda x, large: (large * x[0] - x[1], [x[0] >= 1, x[1] <= x[2]]),
    "under large multipliers": lambda x, large: (large * x[0] - x[1], [x[0] + x[1] - x[2] >= 1, x[1] <= x[2]]),
    "along a steep valley": lambda x, large: (large * cp.square(x[0] - x[1]) - x[0] - x[1], []),
    "in a maximum": lambda x, large: (large * x[0] + cp.max(x[1:]), [x[0] >= 1, x[1] <= x[0]]),
}


@pytest.mark.parametrize("large", [1e6, 1e8, 1e11])
@pytest.mark.parametrize("ray", HIDDEN_RAYS)
def test_a_large_term_does_not_hide_a_ray(ray, large):
    objective, constraints = HIDDEN_RAYS[ray](cp.Variable(3), large)
    assert outcome(Trap(cp.Problem(cp.Minimize(objective), constraints), "unbounded")) == "right"


@pytest.mark.parametrize("fom", ["prox_linear", "subgradient"])
def test_nor_does_it_in_the_papers_methods(fom):
    objective, constraints = HIDDEN_RAYS["beside a bound"](cp.Variable(2), 1e8)
    assert (
        outcome(Trap(cp.Problem(cp.Minimize(objective), constraints), "unbounded"), fom=fom, max_iters=300) != "false"
    )


def test_nor_in_the_users_own_function():
    costs = np.array([1e8, -1.0])
    result = cvxpy_rls.minimize(lambda x: (costs @ x, costs), [2, 0], bounds=([1, -np.inf], None), max_iters=300)
    assert not result.success


@pytest.mark.parametrize("tiny", [1e-8, 1e-12, 1e-17])
@pytest.mark.parametrize("term", [cp.sum_squares, cp.norm1, cp.sum, lambda x: -x[0]])
def test_a_tiny_term_that_hides_nothing_costs_no_verdict(term, tiny):
    random, x = np.random.default_rng(0), cp.Variable(8)
    loss, rules = cp.mean(cp.pos(1 - random.normal(size=(200, 8)) @ x)), [cp.sum(x) == 1, x >= -1]
    problem = cp.Problem(cp.Minimize(loss + tiny * term(x)), rules)
    assert outcome(traps.like(problem, cp.Problem(cp.Minimize(loss), rules))) == "right"


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("slope", [1e-7, 1e-9, 1e-12])
def test_rows_at_a_slight_angle_meet(slope, presolve):
    x = cp.Variable(2)
    tilted = (1 + slope) * x[1]
    for rows in ([x[0] - x[1] >= 1, x[0] <= tilted], [cp.norm(cp.hstack([x[1] + 1, 0])) <= x[0], x[0] <= tilted]):
        trap = Trap(cp.Problem(cp.Minimize(x[1]), rows), "optimal", 1 / ((1 + slope) - 1))
        assert outcome(trap, presolve=presolve, max_iters=300) != "false"


@pytest.mark.parametrize(
    "falling", [lambda x: cp.exp(-x) - 5, lambda x: cp.inv_pos(x) - 5, lambda x: cp.logistic(-x) - 5]
)
def test_an_objective_that_levels_off_below_zero_is_not_unbounded(falling):
    assert outcome(Trap(cp.Problem(cp.Minimize(falling(cp.Variable()))), "optimal", -5.0), max_iters=300) != "false"


@pytest.mark.parametrize("seed", range(3))
def test_verdicts_on_tall_data_are_sharpened_to_rounding(seed):
    random, x, t = np.random.default_rng(seed), cp.Variable(20), cp.Variable()
    rows = random.normal(0.1, 1, (25_000, 20))
    limits = [cp.mean(cp.pos(1 - rows @ x)) <= 0.8, cp.norm(x) <= 0.1]
    assert outcome(Trap(cp.Problem(cp.Minimize(cp.sum(x)), limits), "infeasible"), max_iters=100) == "right"
    cone = [cp.norm(rows[:40] @ x - 1) <= t + 1, t <= 20 * x[0]]
    assert outcome(Trap(cp.Problem(cp.Minimize(-x[0]), cone), "unbounded"), max_iters=100) == "right"


@pytest.mark.parametrize("fixed", [(0.0, 0.0, 0.0), (0.1, 0.2, 0.3)])
@pytest.mark.parametrize("residue", [0.0, 2.2e-16])
@pytest.mark.parametrize(("size", "store"), [(6, np.asarray), (120, np.asarray), (600, sp.csr_array)])
def test_a_row_of_fixed_variables_that_fails_by_rounding_holds(fixed, residue, size, store):
    """The larger matrices stay products, and the smallest is written out."""
    random, x = np.random.default_rng(0), cp.Variable(size)
    matrix = random.normal(size=(size // 2, size))
    matrix[0] = np.pad([1, 1, -1], (0, size - 3))
    sides = matrix @ np.append(fixed, random.normal(size=size - 3))
    sides[0] = residue
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [store(matrix) @ x == sides, x[:3] == np.array(fixed)])
    rest = np.linalg.lstsq(matrix[1:, 3:], (sides - matrix[:, :3] @ fixed)[1:], rcond=None)[0]
    assert outcome(Trap(problem, "optimal", rest @ rest + np.dot(fixed, fixed)), max_iters=300) == "right"


def test_a_residue_that_presolve_keeps_proves_nothing(monkeypatch):
    monkeypatch.setattr("cvxpy_rls.compiler.presolve.reductions.rows.median", lambda _: 0.0)
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 1)), [x[:2] == 0, x[0] + x[1] == 2.2e-16, cp.sum(x) <= 1])
    assert outcome(Trap(problem, "optimal", 3.0), max_iters=200) != "false"


@pytest.mark.parametrize(
    "draw", [lambda: np.random.default_rng(0), lambda: np.random.default_rng(42), arrays.random_numbers]
)
@pytest.mark.parametrize("size", [1, 5, 7, 11, 12, 13, 19, 21, 22])
def test_a_probe_may_land_on_the_minimiser(draw, size):
    target, x = draw().normal(size=size).clip(-2, 2) if size > 8 else 0.7 * _uneven(size), cp.Variable(size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    assert outcome(Trap(problem, "optimal", np.sum(np.minimum(target, 0) ** 2))) == "right"
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x - target) <= 0.01])
    assert outcome(Trap(problem, "optimal", target.sum() - 0.1 * np.sqrt(size))) == "right"


@pytest.mark.parametrize("distance", [1e13, 1e16])
def test_rows_that_contradict_each_other_do_not_hold_far_out(distance):
    x = cp.Variable(2)
    program = penalise(
        build_model(cp.Problem(cp.Minimize(0), [x[0] - x[1] == 0, x[0] - x[1] == 1]), Matrices())
    ).program
    far = np.full(2, distance)
    with np.errstate(all="ignore"):
        first = calibrate(program)
        for calibration in (first, calibrate(program, first, far)):
            assert Auditor(program, calibration).settle(far).violation > 1e-4


def test_an_entry_is_judged_against_its_own_terms():
    def judged(entry, terms, gentlest=np.inf):
        scales = Scales(np.ones(2), np.array([1e8]), gentlest=gentlest)
        return imbalance(np.array([0.0, entry]), lambda: np.array([1e8, terms]), scales, 1.0, 1e-6)

    assert judged(1e-5, 1e-5) == (0.0, 1.0)  # too gentle to matter
    assert judged(1e-2, 1e13) == (0.0, 1.0)  # rounding
    assert judged(1.0, 1.0).stationarity > 1e-3  # nothing cancels it
    assert judged(1.0, 1e8).stationarity < 1e-6 < judged(1.0, 1e8).wanted_share < 1  # worth a few more rounds
    assert judged(1.0, 1e8, gentlest=1.0).stationarity > 1e-6  # it may be all of a cost
