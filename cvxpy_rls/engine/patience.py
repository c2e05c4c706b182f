"""When the level-set method has worked too long for nothing. The other algorithms give up by themselves."""

import math

# It may work this many times as long as a successful solve would have, or as it had when it last made progress.
PATIENCE = 10.0

# Progress takes the least error so far down to this share.
PROGRESS = 0.5

# With no other algorithm to compare with, a successful solve is taken to need at least this many steps.
LEAST_USUAL_STEPS = 100


class Patience:
    def __init__(self) -> None:
        self._least_error = math.inf
        self._earned = 0.0  # the work spent at the last progress
        self.rival_cost: float | None = None  # what another algorithm spent before it gave up

    def note(self, error: float, spent: float) -> None:
        """After a round of any algorithm, given what the level-set method has spent."""
        if error < PROGRESS * self._least_error:
            self._least_error, self._earned = error, spent

    def has_run_out(self, spent: float, steps: int, usual_steps: float) -> bool:
        usual = self.rival_cost or spent / max(steps, 1) * max(usual_steps, LEAST_USUAL_STEPS)
        return spent > PATIENCE * max(usual, self._earned)
