"""The curvature of functions that give only gradients, learnt from how those change."""

from dataclasses import dataclass

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.protocol import Factor, Term

# Up to this many variables the whole BFGS matrix is kept. Beyond, one number is, and the engine's L-BFGS does the rest.
DENSE_UP_TO = 250

# Along a step that showed no curvature, the estimate falls by this factor, so that the steps can grow.
STRAIGHT_CUT = 0.25

# A change in the slope counts as curvature above this share of the slope's terms.
LEAST_CHANGE = 1e-14


@dataclass(eq=False)
class KnownTerm:
    """A `protocol.Term` whose one factor is at hand."""

    factor: Factor
    complete: bool  # whether it leaves the engine's own secants nothing to add
    cost: float = 0.0

    @property
    def shapes(self) -> list[tuple[int, float]]:
        return [self.factor.rows.shape]

    def factors(self, most_rows: int | None) -> tuple[list[Factor], bool]:
        return [self.factor], self.complete

    def diagonal(self) -> Array:
        return np.abs(self.factor.weights) @ np.square(self.factor.rows)


class Secants:
    def __init__(self, guess: float) -> None:
        self._latest, self._curved = guess, False  # the curvature along the latest step, and whether any had some
        self._root: Array | None = None  # R'R is the BFGS matrix, which rounding therefore cannot make indefinite
        self._last: tuple[Array, Array] | None = None

    def learn(self, x: Array, jacobian: Array, weights: Array) -> None:
        last, self._last = self._last, (x, jacobian)
        if last is None or not (step := x - last[0]).any():
            return
        change = weights @ (jacobian - last[1])
        if step @ change > LEAST_CHANGE * (np.abs(step) @ (weights @ np.abs(jacobian))):
            self._latest, self._curved = change @ change / (step @ change), True
            if self._root is None and len(x) <= DENSE_UP_TO:
                self._root = np.sqrt(step @ change / (step @ step)) * np.eye(len(x))
        elif self._root is None:
            self._latest *= STRAIGHT_CUT
        else:
            change = STRAIGHT_CUT * (self._root @ step) @ self._root
        if self._root is not None and (rise := step @ change) > 0:
            image = self._root @ step
            image *= np.sqrt(rise / (image @ image))
            self._root = self._root + np.outer(image, change - image @ self._root) / rise

    def curvature(self, size: int) -> tuple[Array, list[Term]]:
        if self._root is not None:
            return np.zeros(size), [KnownTerm(Factor(self._root, np.ones(size)), complete=True)]
        unknown = KnownTerm(Factor(np.zeros((1, size)), np.ones(1)), complete=not self._curved)
        return np.full(size, self._latest), [unknown]
