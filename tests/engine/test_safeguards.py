"""For each safeguard that few models need, some that do. They take far more steps with it switched off."""

import math

import cvxpy as cp
import kinds
import numpy as np
import pytest
from compositions import random_problem

from cvxpy_rls.engine.claims import judge
from cvxpy_rls.engine.interior_point import newton
from cvxpy_rls.engine.level_set import balance, descent, rounds
from cvxpy_rls.linalg.kkt.system import System
from cvxpy_rls.oracles.curvature import hessian

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

MOST_STEPS = 120


def trend_filter(seed):
    x, walk = cp.Variable(300), np.random.default_rng(seed).normal(size=300).cumsum()
    return cp.Problem(cp.Minimize(cp.sum_squares(x - walk) + 30 * cp.norm1(cp.diff(x, 2))))


# The value that switches each off, and its models. It was measured to halve their steps, or better.
CASES = {
    "a certificate is sharpened before the smoothing is": (rounds, "PROOF_STEPS", 0, random_problem, [7, 75, 726, 763]),
    "dear violations start a search for a feasible point": (
        judge,
        "SUSPECT_PRICE",
        math.inf,
        random_problem,
        [53, 501, 738],
    ),
    "a row outside its kink has a secant's curvature": (
        hessian,
        "SECANT_FLOPS",
        -1,
        trend_filter,
        [0, 1, 2],
    ),
    "the max in a line search is smoothed only so far": (descent, "SOFTEST", math.inf, random_problem, [125, 715, 764]),
    "a crawl along a constraint rebalances it": (balance, "CRAWL", 0, random_problem, [36, 196, 248, 520]),
}


def steps(problem, algorithm):
    """One that ends with no claim counts as having taken them all."""
    problem.solve(solver="RLS", algorithm=algorithm, max_iters=MOST_STEPS)
    return problem.solver_stats.num_iters if problem.status in ("optimal", "infeasible", "unbounded") else MOST_STEPS


@pytest.mark.parametrize("case", CASES)
def test_a_safeguard_is_needed(case, monkeypatch):
    module, name, off, model, seeds = CASES[case]
    guarded = sum(steps(model(seed), "level_set") for seed in seeds)
    monkeypatch.setattr(module, name, off)
    assert sum(steps(model(seed), "level_set") for seed in seeds) > 1.3 * guarded


# Rounding spoils a factor on one processor and not on the next, so these errors are put in by hand.
FAULTY_SOLVES = {
    "a rough interior-point step is refined": ("MOST_REFINEMENTS", 0, lambda part, delta: 0.5 * part),
    "a spoilt factor is made again": (
        "SPOILT",
        math.inf,
        lambda part, delta: np.roll(part, 1) if delta < 1e-6 else part,
    ),
}


@pytest.mark.parametrize("case", FAULTY_SOLVES)
def test_a_safeguard_mends_a_faulty_factor(case, monkeypatch):
    name, off, spoil = FAULTY_SOLVES[case]

    def factor(self, regularisation, weights, scalings, plain=System.factor):
        solve, is_first = plain(self, regularisation, weights, scalings), not hasattr(self, "has_started")
        self.has_started = True
        return solve if is_first else lambda *sides: tuple(spoil(part, regularisation) for part in solve(*sides))

    def total():
        return sum(steps(kinds.flow(np.random.default_rng(seed), 20), "interior_point") for seed in range(3))

    monkeypatch.setattr(System, "factor", factor)
    guarded = total()
    monkeypatch.setattr(newton, name, off)
    assert total() > 1.15 * guarded
