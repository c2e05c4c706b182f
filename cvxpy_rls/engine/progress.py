"""What a solve reports about itself."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from cvxpy_rls.records import WithAlgorithm

AlgorithmName: TypeAlias = Literal["level_set", "interior_point", "admm", "active_set"]


class Turn(NamedTuple):
    """Who is running, and why."""

    algorithm: AlgorithmName
    reason: str
    has_bound: bool = True  # whether its rounds bound the optimum


class _Figures(NamedTuple):
    iteration: int
    passes: int
    seconds: float
    level: float  # that the round worked at; -inf where it used none
    objective: float
    lower_bound: float  # -inf until the method has one
    gap: float  # relative, as `eps` is
    violation: float  # of the worst constraint, in its own units
    restarts: int
    copies: int  # how many are at work; only the paper's methods have more than one


class Progress(WithAlgorithm, _Figures):
    """The state after one round. Objective, level and bound are those of the minimised form: -f for `Maximize(f)`."""


@dataclass(frozen=True)
class Stats:
    """`problem.solver_stats.extra_stats`."""

    passes: int  # forward and reverse sweeps over the data, one of each a pass
    restarts: int
    lower_bound: float
    gap: float
    violation: float
    reason: str  # why the solve ended, and what to try if that is short of optimal
    history: list[Progress] = field(repr=False)
    algorithm: str = ""  # the one that gave the answer; empty if none began
