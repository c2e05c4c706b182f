"""Anderson's mixing for a fixed-point iteration: the combination of its last images whose residuals cancel best."""

import numpy as np

from cvxpy_rls.arrays import Array, norm

MEMORY = 10
RIDGE = 1e-8

# A mixed point whose residual is this many times the last is given up for the plain image.
MOST_RISE = 2.0


class Anderson:
    def __init__(self, size: int) -> None:
        self._residuals, self._images, self._gram = (
            np.empty((MEMORY, size)),
            np.empty((MEMORY, size)),
            np.zeros((MEMORY,) * 2),
        )
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def following(self, residual: Array, image: Array) -> Array:
        """The next point, given what the iteration made of the last."""
        last, self._last = self._last, (residual, image)
        if last is None:
            return image
        if self._count and norm(residual) > MOST_RISE * norm(last[0]):
            self.forget()
            return last[1]
        place, self._count = self._count % MEMORY, self._count + 1
        kept = min(self._count, MEMORY)
        self._residuals[place], self._images[place] = residual - last[0], image - last[1]
        self._gram[place, :kept] = self._gram[:kept, place] = self._residuals[:kept] @ self._residuals[place]
        gram = self._gram[:kept, :kept]
        shares = np.linalg.solve(gram + (RIDGE * gram.trace() or 1.0) * np.eye(kept), self._residuals[:kept] @ residual)
        return image - shares @ self._images[:kept]
