"""What the level-set method, the interior-point method and ADMM have in common: start, step, candidate.

An algorithm claims nothing. At the end of each of its rounds it gives evidence, and the judge weighs that.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.judge import Candidate, Evidence
from cvxpy_rls.engine.claims.termination import Answer
from cvxpy_rls.engine.progress import AlgorithmName
from cvxpy_rls.protocol import Point, Problem
from cvxpy_rls.records import Record


class Memory(NamedTuple):
    """What a solve leaves for the next one."""

    problem: Problem  # with its smoothing as the solve left it
    duals: Array
    is_solved: bool
    algorithm: AlgorithmName  # the one that ran last, active-set steps aside
    state: object  # which only that algorithm reads; None if it has nothing to go on from


class Start(Record):
    """Where an algorithm begins. The point is evaluated only for one that asks."""

    problem: Problem
    x: Array
    is_warm: bool = False  # whether x may be near a solution
    memory: Memory | None = None
    answer: Answer | None = None  # what the judge made of x, where another algorithm hands it over

    @cached_property
    def point(self) -> Point:
        point = self.problem.at(self.x)
        return point if np.isfinite(point.values).all() else self.problem.at(np.zeros_like(self.x))

    @cached_property
    def jacobian(self) -> Array:
        return self.problem.jacobian(self.point)

    @property
    def duals(self) -> Array:
        return np.zeros(len(self.problem.scales.slopes) - 1) if self.memory is None else self.memory.duals

    @cached_property
    def error(self) -> float:
        """How far the point and the duals are from meeting the smoothed problem's conditions of optimality."""
        values, scales = self.point.values, self.problem.scales
        residual = np.append(1.0, self.duals) @ self.jacobian
        stationarity = termination.stationarity(residual, values[0], self.jacobian[0], scales)
        violations = np.where(self.duals > 0, np.abs(values[1:]), values[1:]) / scales.slopes[1:]
        return float(violations.max(initial=stationarity))


class Step(NamedTuple):
    """What one step has to tell. Most have nothing."""

    evidence: Evidence | None = None  # where a round has ended
    move: tuple[Array, Array] | None = None  # x before and after, which may show a ray
    conflict: Candidate | None = None  # multipliers that seem to prove the constraints infeasible
    is_out_of_scale: bool = False  # whether the problem's scales must be measured again


class Algorithm(Protocol):
    @property
    def name(self) -> AlgorithmName: ...

    @property
    def gives_up_by_itself(self) -> bool:
        """If not, the judge ends a stall."""

    @property
    def has_given_up(self) -> bool: ...

    @property
    def spent(self) -> float:
        """Its work so far, in the unit of `costs`."""

    @property
    def level(self) -> float:
        """Of the last step; -inf if it used none."""

    @property
    def state(self) -> object:
        """See `Memory.state`."""

    def start(self, start: Start) -> None:
        """It raises `LinAlgError` if its first factor fails."""

    def step(self) -> Step: ...

    def candidate(self) -> Candidate:
        """Where it stands."""

    def next_round(self, answer: Answer, wanted_share: float) -> None:
        """Given the judge's answer to its evidence, which ends nothing. See `Judge.wanted_share`."""
