"""The strictly feasible point that Algorithm 2 starts from, found as in Section 5.1: by subgradient steps on g."""

from collections.abc import Callable

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import Batched
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.driver import Outcome
from cvxpy_rls.engine.paper.ladder import Iterate
from cvxpy_rls.engine.paper.subgradient import descend
from cvxpy_rls.engine.progress import Turn

FOUND = Ending("user_limit", "The search for a start has ended.")

# A Polyak step needs a target, and the least g is unknown, so points aim at these shares of a natural depth.
TARGETS = 0.25 ** np.arange(8)

# The search takes the paper's 40 steps, and goes on up to the second count while it has no strictly feasible point.
USUAL_STEPS = 40
MOST_STEPS = 500

# An equality counts as met at this share of the natural depth.
RESIDUAL_SHARE = 1e-10

# Steeper constraints need fewer copies, but make every step shorter. The factor is on top of the objective's slope.
LEAST_FACTOR = 2.0
MOST_FACTOR = 10.0


class StartSearch:
    """A `Method` with no copies, so that the driver's limits hold for it too."""

    level, restarts, copies = -np.inf, 0, 0
    turn = Turn("level_set", "the paper's method needs a start, which subgradient steps seek", has_bound=False)

    def __init__(self, problem: Batched, x: Array, depth: float, judge: Callable[[Array], Answer]) -> None:
        self._problem, self._depth, self._judge = problem, depth, judge
        self._shifts = np.column_stack([np.full(len(TARGETS), np.inf), -depth * TARGETS, np.zeros(len(TARGETS))])
        self._points = problem.region.project(np.tile(x, (len(TARGETS), 1)))
        self._steps, self._merit, self._lowest = 0, np.inf, np.inf
        self.given = self.found = Iterate(self._points[0].copy(), np.inf, np.inf)
        self.slack = 0.0  # by how much the inequalities hold at the point found

    @property
    def passes(self) -> int:
        return self._problem.passes

    def step(self) -> Outcome:
        parts, subgradients = self._problem.subgradients(self._points, self._shifts)
        objectives, inequalities, residuals = parts.T
        unmet = np.where(residuals <= RESIDUAL_SHARE * self._depth, -self._depth / 2, residuals)
        merits = np.maximum(inequalities, unmet)
        # As in the bound on θ, slack is worth less where it was bought with a higher objective.
        self._lowest = min(self._lowest, objectives.min())
        merits = np.where(merits < 0, merits / (1 + (objectives - self._lowest) / self._depth), merits)
        best = int(np.where(objectives < np.inf, merits, np.inf).argmin())
        if objectives[best] < np.inf and merits[best] < self._merit:
            self._merit, self.slack = merits[best], max(-float(inequalities[best]), 0.0)
            self.found = Iterate(self._points[best].copy(), float(objectives[best]), float(parts[best, 1:].max()))
        if self._steps == 0:
            self.given = self.found
        self._steps += 1
        deep = self._merit <= -0.49 * self._depth
        if deep or self._steps >= (USUAL_STEPS if self._merit < 0 else MOST_STEPS):
            return Outcome(ending=FOUND)
        falls = np.nan_to_num((parts[:, 1:] - self._shifts[:, 1:]).max(axis=1).clip(min=0.0), posinf=0.0)
        self._points = descend(self._problem, self._points, subgradients, falls)
        return Outcome()

    def balance(self) -> float:
        """Scale the constraints so that the paper's bound on θ is about a half, and return the factor."""
        factor = min(max(self._depth / self.slack, LEAST_FACTOR), MOST_FACTOR) if self.slack else LEAST_FACTOR
        self._problem.scale_constraints(factor)
        self.slack *= factor
        self.given, self.found = (p._replace(infeasibility=factor * p.infeasibility) for p in (self.given, self.found))
        return factor

    def best(self) -> Answer:
        return self._judge(self.found.x)
