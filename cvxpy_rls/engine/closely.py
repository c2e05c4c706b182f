"""A solve that goes on beyond eps for a while, for those who need to know its active set.

Among thousands of kinks, a point that is optimal to 1e-6 sits on the wrong ones. The steps that go on from there are
far cheaper than any that start again, and the claim that is made is still the one that was asked for.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.active_set import Kept
from cvxpy_rls.engine.algorithm import Memory, Start
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.termination import Ending
from cvxpy_rls.engine.driver import Driver, Outcome, Result
from cvxpy_rls.engine.run import Run
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.engine.solve import solve_smoothed
from cvxpy_rls.protocol import P, Problem, Smoothed

# Hinge losses on 50,000 rows show their active set here, for 1.2 to 1.6 times the work of 1e-6. At 1e-8 some do not.
AIM = 1e-10

# Once eps is met, the run may take as many steps again, and these.
EXTRA_STEPS = 30

_ENOUGH = Ending("user_limit", "The steps beyond eps are spent.")


class _AimingRun(Run):
    def __init__(self, start: Start, driver: Driver, kept: Kept | None, eps: float) -> None:
        super().__init__(start, driver, kept=kept)
        self._wanted = eps
        self._most_steps = driver.settings.max_iters
        self._steps = 0
        self._last_step = math.inf

    def step(self) -> Outcome:
        outcome = super().step()
        self._steps += 1
        if outcome.answer is not None and outcome.answer.error <= self._wanted:
            # Half of what is left of max_iters stays for the run that makes the claim.
            self._last_step = min(self._last_step, 2 * self._steps + EXTRA_STEPS, (self._steps + self._most_steps) / 2)
        return Outcome(outcome.answer, outcome.ending or (_ENOUGH if self._steps >= self._last_step else None))


def solve_closely(
    oracle: Smoothed[P], x: Array, driver: Driver, memory: Memory | None, kept: Kept | None = None
) -> tuple[Result, Memory | None]:
    """Like `solve_smoothed`, which has the last word unless the aim is reached."""
    settings = driver.settings
    # The aim changes the path, which must not cost the user a verdict within a limit of their own.
    is_limited = settings.time_limit < math.inf or settings.max_iters < Settings.max_iters
    if settings.eps <= AIM or settings.feasible or is_limited:
        return solve_smoothed(oracle, x, driver, memory, kept)
    problem = cast(Problem, oracle)
    is_warm = memory is not None or not np.array_equal(x, problem.clip(0 * x))
    driver.settings = replace(settings, eps=AIM)
    method = _AimingRun(Start(problem, x, is_warm, memory), driver, kept, settings.eps)
    ending, answer = driver.run(method)
    driver.settings = settings
    if ending is termination.OPTIMAL or ending in termination.LIMITS:
        return driver.finish(ending, answer), method.memory
    reached = method.memory
    if answer.error <= settings.eps and reached is not None:
        return solve_smoothed(cast(Smoothed[P], reached.problem), answer.check.x, driver, reached)
    return solve_smoothed(oracle, x, driver, None)
