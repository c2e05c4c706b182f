"""The linearised optimality conditions, which give both the polishing steps and the derivatives.

With A the Hessian of the augmented Lagrangian, c = √(w / μ) and t = √(w μ) dy, they are the symmetric system

    [ A       J' c D ] [dx]     [force + J' B shift]
    [ D c J   D - I  ] [t ] = - [D c shift         ]

for a force on x and a shift of the atoms' arguments. Its solution does not depend on μ. As μ falls, the eigenvalues
under the preconditioner diag(A, I) gather at 1 and -1, and MINRES ends in a few steps. Its products are always exact,
so a factor that is rough, or belongs to an earlier point, costs steps and never accuracy.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.derivatives.augmented import Term, hessian_product, terms_at
from cvxpy_rls.derivatives.kkt_point import KktPoint
from cvxpy_rls.derivatives.minres import minres, refined
from cvxpy_rls.derivatives.network import VARIABLES, Atoms, ByStage, Vectors
from cvxpy_rls.derivatives.preconditioner import Budget, Plan, Preconditioner, lone_rows


class Effort(NamedTuple):
    stiffness: float  # the compliance over μ
    generosity: float  # times the usual budget of a factor
    exact_steps: int  # of MINRES, after which the next effort is tried
    rough_steps: int  # likewise, where the factor leaves terms out


# A small stiffness tells a flat direction from a null one. The rows of a long chain nearly depend on each other, and
# need a large one.
EFFORTS = (
    Effort(1e4, 1.0, 40, 200),
    Effort(1e4, 300.0, 40, 1000),
    Effort(1e7, 300.0, 60, 1000),
    Effort(1e10, 300.0, 500, 10_000),
)
MILD = EFFORTS[0].stiffness

# The tolerance falls with the stiffness down to here, beyond which rounding would keep it out of reach.
STIFFEST_TOLERANCE = 1e7

# The stiffness of a term of which the preconditioner has only the diagonal. Sparse hinge losses and matrix cones take
# the fewest steps between 0.3 and 1, and twice as many at 10.
ROUGH_STIFFNESS = 1.0

# A row on one variable is at least this stiff, which pins the variable and does no harm to the condition.
LONE_STIFFNESS = 1e7

# A solve that ends within this many tolerances is not worth another factor.
NEAR_ENOUGH = 100.0


class Step(NamedTuple):
    dx: Array
    du: ByStage  # J dx
    blocks: Vectors  # how every block follows dx
    dy: ByStage  # for the stages with active rows
    forces: ByStage  # B du + w dy: what the step adds to the Lagrangian's slope in each argument
    residual: float  # the share of the right-hand side that it misses, or a bound on that in the multipliers
    is_least: bool  # whether no step would miss less


def planned(
    point: KktPoint, budget: Budget, stiffness: float | None, damping: float = 0.0
) -> tuple[list[Term], Preconditioner, set[Atoms]]:
    """The terms, their preconditioner, and the stages that it leaves out. Without a stiffness, μ is the point's."""
    rough: set[Atoms] = set()
    while True:
        terms = terms_at(point, point.mu if stiffness is None else _penalties(point, stiffness, rough))
        plan = Plan(point, terms, budget, rough)
        if stiffness is not None and any(stage.has_multipliers for stage in plan.left_out - rough):
            rough |= plan.left_out
            continue
        preconditioner = Preconditioner(plan, budget, damping)
        if preconditioner.is_affordable:
            return terms, preconditioner, plan.left_out
        rough |= plan.left_out | {plan.heaviest}


def _penalties(point: KktPoint, stiffness: float, rough: set[Atoms]) -> ByStage:
    mu = {}
    for stage, compliance in point.units.compliances.items():
        each = np.full(stage.size, ROUGH_STIFFNESS if stage in rough else stiffness)
        if stage.width == 1:
            each[lone_rows(stage)[0]] = max(stiffness, LONE_STIFFNESS)
        mu[stage] = compliance / each
    return mu


class NewtonSystem:
    def __init__(self, point: KktPoint, earlier: "NewtonSystem | None" = None) -> None:
        """It takes over the earlier system's effort, and its factor if the active set is the same."""
        self.point = point
        self._effort: int = 0 if earlier is None else earlier._effort
        if earlier is not None:
            self._set_terms(terms_at(point, _penalties(point, EFFORTS[self._effort].stiffness, earlier._rough)))
            if self._has_entries_of(earlier):
                self._rough: set[Atoms] = earlier._rough
                self._preconditioner: Preconditioner = earlier._preconditioner
                self._null_space: Preconditioner | None = earlier._null_space
                self._is_stale = True
                return
            earlier._release()
        self._null_space = None
        self._factor()

    def _release(self) -> None:
        """Before another factor is made. Only this system's effort and entries are of use from now on."""
        self._null_space = None
        del self._preconditioner

    def _has_entries_of(self, other: "NewtonSystem") -> bool:
        if [term.stage for term in self._terms] != [term.stage for term in other._terms]:
            return False
        pairs = zip(self._terms, other._terms, strict=True)
        return all(np.array_equal(mine.entries, theirs.entries) for mine, theirs in pairs)

    def _set_terms(self, terms: list[Term]) -> None:
        self._terms = terms
        self._roots = {term.stage: np.sqrt(term.weights) for term in terms if term.stage.has_multipliers}
        self._places = {}
        self._size = len(self.point.x)
        for term in terms:
            if term.stage.has_multipliers:
                self._places[term.stage] = slice(self._size, self._size + len(term.entries))
                self._size += len(term.entries)

    def _planned(self, effort: Effort) -> tuple[list[Term], Preconditioner, set[Atoms]]:
        budget = Budget.of(self.point.network, effort.generosity)
        terms, preconditioner, rough = planned(self.point, budget, effort.stiffness)
        if effort.stiffness == MILD:
            preconditioner.find_null_space(partial(hessian_product, self.point, terms))
        return terms, preconditioner, rough

    def _factor(self) -> None:
        terms, self._preconditioner, self._rough = self._planned(EFFORTS[self._effort])
        self._set_terms(terms)
        self._is_stale = False
        if EFFORTS[self._effort].stiffness == MILD:
            self._null_space = self._preconditioner

    @property
    def null_space(self) -> Preconditioner:
        """A factor of mild stiffness: under a stiffer one, flat directions would pass for null."""
        if self._null_space is None:
            self._null_space = self._planned(EFFORTS[0])[1]
        return self._null_space

    @property
    def has_active_rows(self) -> bool:
        return bool(self._places)

    def solve(self, force: Array, shifts: ByStage, tolerance: float, is_checked: bool = False) -> Step:
        """The least-squares solution, of least norm where it is not unique.

        Unless it `is_checked`, its residual is only that of the recurrences.
        """
        size = len(force)
        while True:
            effort = EFFORTS[self._effort]
            right = -self._image(*self._response(shifts, np.zeros(self._size)))
            right[:size] -= self.null_space.in_range(force, is_force=True)
            # An error in t is one √stiffness times as large in the multipliers.
            gain = math.sqrt(min(effort.stiffness, STIFFEST_TOLERANCE) if self._places else 1.0)
            steps = effort.exact_steps if self._preconditioner.is_exact else effort.rough_steps
            solve = partial(minres, self._product, self._precondition, most_steps=steps)
            solved = solve(right, tolerance / gain)
            if is_checked and solved.residual <= tolerance / gain:
                solved = refined(self._product, self._precondition, right, solved, tolerance / gain, steps)
            is_last = effort is EFFORTS[-1] and not self._is_stale
            if gain * solved.residual <= NEAR_ENOUGH * tolerance or solved.is_least or is_last:
                break
            self._try_harder()
        solution = solved.solution
        if solved.is_least:
            # The iterates have drifted along the null space. Those for a right-hand side in the range do not.
            solution = solve(self._product(solution), tolerance / gain).solution
        dx = self.null_space.in_range(solution[:size], is_force=False)
        du, blocks = self.point.push({VARIABLES: dx})
        forces = self._response({stage: move + shifts.get(stage, 0.0) for stage, move in du.items()}, solution)[0]
        dy = {}
        for term in self._terms:
            if term.stage.has_multipliers:
                weights = self.point.weights(term.stage)
                dy[term.stage] = (
                    self._unpacked(term, solution) * self._roots[term.stage] / np.where(weights, weights, 1)
                )
                forces[term.stage] = weights * dy[term.stage]
        return Step(dx, du, blocks, dy, forces, solved.residual * (1.0 if solved.is_least else gain), solved.is_least)

    def _try_harder(self) -> None:
        """A fresh factor, then one with more terms, and then stiffer ones."""
        if not self._is_stale:
            self._effort += 1
            if self._preconditioner.is_exact and EFFORTS[self._effort].stiffness == MILD:
                self._effort += 1
        self._factor()

    def _precondition(self, vector: Array) -> Array:
        size = len(self.point.x)
        return np.concatenate([self._preconditioner.solve(vector[:size]), vector[size:]])

    def _product(self, vector: Array) -> Array:
        du = self.point.push({VARIABLES: vector[: len(self.point.x)]})[0]
        return self._image(*self._response(du, vector))

    def _image(self, forces: ByStage, rows: Array) -> Array:
        rows[: len(self.point.x)] = self.point.pull(forces)[VARIABLES]
        return rows

    def _unpacked(self, term: Term, vector: Array) -> Array:
        t = np.zeros(term.diagonal.size)
        t[term.entries] = vector[self._places[term.stage]]
        return t.reshape(term.diagonal.shape)

    def _response(self, du: ByStage, vector: Array) -> tuple[ByStage, Array]:
        """The force on each argument, and a vector with the second row of the system in its places."""
        forces = {}
        rows = np.zeros(self._size)
        for term in self._terms:
            stage = term.stage
            if stage not in du:
                continue
            if not stage.has_multipliers:
                forces[stage] = term.weights * term.product(du[stage])
                continue
            projected = term.product(self._roots[stage] * du[stage] + self._unpacked(term, vector))
            forces[stage] = self._roots[stage] * projected
            places = self._places[stage]
            rows[places] = projected.reshape(-1)[term.entries] - vector[places]
        return forces, rows
