"""What the tests of the language share: Clarabel as the judge of a solve, and an expression's compiled form."""

import warnings
from itertools import groupby

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxpy_rls  # noqa: F401
from cvxpy_rls.compiler.data import Matrices, dense
from cvxpy_rls.compiler.forms.linker import link
from cvxpy_rls.compiler.model import RULES
from cvxpy_rls.compiler.walker import Walker
from cvxpy_rls.oracles.tape import exact_kernel

VERSION = tuple(int(part) for part in cp.__version__.split(".")[:2])


def needs(*version):
    return pytest.mark.skipif(version > VERSION, reason=f"CVXPY {cp.__version__} lacks this")


def duals(problem):
    """None stands for a dual that CVXPY does not recover."""
    values = [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]
    return [None if value is None else np.squeeze(value) for value in values]


def solve_with_clarabel(problem, **options):
    """On a copy, so that the problem keeps what RLS has compiled."""
    copy = cp.Problem(problem.objective, problem.constraints)
    for variable in problem.variables():
        variable.save_value(None)  # some of CVXPY's rewritings trip over a value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy.solve(solver="CLARABEL", **options)
    return copy


def algorithms(problem):
    """Those that ran in the last solve, in order."""
    return [name for name, _ in groupby(row.algorithm for row in problem.solver_stats.extra_stats.history)]


def assert_agrees(problem, unique_duals=True, algorithm="auto", **options):
    """RLS, from a cold start, finds Clarabel's status, value and duals. The problem is left with RLS's solution."""
    judge = solve_with_clarabel(problem, **options)
    expected = duals(judge)
    problem.solve(solver="RLS", warm_start=False, algorithm=algorithm, **options)
    assert problem.status == judge.status.removesuffix("_inaccurate")
    assert problem.value == pytest.approx(judge.solution.opt_val, rel=1e-5, abs=1e-5)
    if unique_duals and problem.status == "optimal":
        for ours, theirs in zip(duals(problem), expected, strict=True):
            if theirs is not None:
                assert np.shape(ours) == np.shape(theirs)
                assert_allclose(ours, theirs, atol=2e-3 * max(1.0, np.abs(theirs).max(initial=0.0)))


class Compiled:
    """An expression's tape, as a function of its variables' present values."""

    def __init__(self, expression):
        self._walk = Walker(RULES, Matrices())
        function = self._walk.function(expression)
        self.tape, places = link(self._walk.graph, function)
        self._positions = np.full(self._walk.graph.columns, -1)
        for source, (block, positions) in places.items():
            if block == 0:
                self._positions[source.start : source.start + source.size] = np.r_[positions]

    def point(self):
        x = np.zeros(self.tape.variables)
        for variable, entries in self._walk.variables:
            x[self._positions[entries.columns]] = dense(variable.value).reshape(-1)[entries.rows]
        return x

    def sweep(self):
        with np.errstate(all="ignore"):
            return self.tape.forward(self.tape.affine(self.point()), exact_kernel)

    def subgradient(self, weights):
        """Of weights · entries."""
        adjoints = self.tape.reverse(self.sweep().gradients, [self.tape.seed(weights)])[0]
        return adjoints.get(0, np.zeros(self.tape.variables))
