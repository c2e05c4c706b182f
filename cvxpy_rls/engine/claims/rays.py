"""Watching a point that runs off, for a ray along which the objective falls without end."""

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.termination import Ending
from cvxpy_rls.protocol import Problem
from cvxpy_rls.runtime.stopwatch import stage

# The ray is tested whenever the point has gone this many times further out; beyond the last distance it has diverged.
RUNAWAY = 1e3
DIVERGED = 1e30


class RayWatch:
    def __init__(self, start: Array, scale: Array, eps: float) -> None:
        """Distances stay in this scale, even when the problem's is measured again."""
        self._start, self._scale, self._eps = start, scale, eps
        self._tested_at, self.has_run_off = max(norm(start / scale), 1.0), False

    def ending(self, problem: Problem, before: Array, x: Array, is_descent: bool) -> Ending | None:
        """After a step from `before` to x. Only a method of descent shows anything by running off along no ray."""
        distance = norm(x / self._scale)
        if distance < RUNAWAY * self._tested_at or problem.constant_objective:
            return None
        self._tested_at, self.has_run_off = distance, True
        with stage("checks"):
            return self._tested(problem, before, x, is_descent)

    def _tested(self, problem: Problem, before: Array, x: Array, is_descent: bool) -> Ending | None:
        if problem.recedes(self._start, x - before) or problem.recedes(self._start, x):
            return termination.UNBOUNDED
        # Penalties that are still soft let a point run off through constraints that meet far away.
        has_diverged = is_descent and self._tested_at > DIVERGED and problem.settle(x).violation <= self._eps
        return termination.DIVERGED if has_diverged else None
