"""The dual of a prox-linear step, min ½ λ'Qλ - v·λ over the simplex, by OSQP."""

import os
import signal
import threading
import time
from contextlib import suppress

import numpy as np
import osqp
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxpy_rls.arrays import Array
from cvxpy_rls.runtime.waiting import POLL

# OSQP only has to find which weights are positive; their values come from the optimality conditions.
_OPTIONS = {"verbose": False, "polishing": False, "eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 400, "scaling": 0}

# Keeps the optimality conditions solvable when two gradients coincide.
RIDGE = 1e-14

# OSQP swaps the process's SIGINT handler for each solve, and has one place to keep the old one. After solves that
# overlap, or in a child that was forked during one, its own would stay for good.
_IN_OSQP = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_IN_OSQP.acquire, after_in_parent=_IN_OSQP.release, after_in_child=_IN_OSQP.release)


class SimplexQP:
    def __init__(self, size: int) -> None:
        self._size = size
        self._columns, self._rows = np.tril_indices(size)  # the upper triangle, column by column
        self._solver: osqp.OSQP | None = None

    def solve(self, quadratic: Array, gradient: Array, start: Array) -> Array:
        """The minimiser, given Q and the gradient Q start - v.

        Near a solution that gradient is the small difference of large terms. The caller can form it without
        cancellation, so the problem is posed in the move away from `start`.
        """
        if self._size == 1:
            return start
        unit = quadratic.diagonal().max()
        gradient = gradient - gradient @ start
        if not 0 < unit < np.inf or np.abs(gradient).max() > 1e12 * unit:
            return np.eye(self._size)[np.argmin(gradient)]
        quadratic, gradient = quadratic / unit, gradient / unit
        if self._solver is not None and (weights := _on_same_face(quadratic, gradient, start)) is not None:
            return weights
        return _refined(quadratic, gradient, start, self._estimate(quadratic, gradient, start))

    def _estimate(self, quadratic: Array, gradient: Array, start: Array) -> Array:
        size, reach = self._size, float(np.clip(np.abs(gradient).max(), 1e-8, 1.0))
        # The ridge keeps rounding from making Q indefinite, which OSQP would report on the standard output.
        triangle = (quadratic + 1e-9 * np.eye(size))[self._rows, self._columns]
        if np.linalg.eigvalsh(quadratic)[0] < -1e-10:
            return start
        linear, lower = gradient / reach, np.append(-start / reach, 0.0)
        if self._solver is None:
            starts = np.arange(size + 1).cumsum()
            upper_triangle = sp.csc_matrix((triangle, self._rows, starts), shape=(size, size))
            rows = np.column_stack([np.arange(size), np.full(size, size)]).reshape(-1)
            constraints = sp.csc_matrix((np.ones(2 * size), rows, 2 * np.arange(size + 1)), shape=(size + 1, size))
            self._solver = osqp.OSQP(algebra="builtin")
            self._solver.setup(
                upper_triangle, linear, constraints, lower, np.append(np.full(size, np.inf), 0), **_OPTIONS
            )
        else:
            self._solver.update(Px=triangle, q=linear, l=lower)
        estimate = start + reach * _solve(self._solver)
        estimate[estimate < 1e-6 * reach] = 0.0
        return estimate / estimate.sum() if 0 < estimate.sum() < np.inf else start


def _solve(solver: osqp.OSQP) -> Array:
    """A Ctrl-C that OSQP takes goes on to the program's own handler, which may let the solve continue."""
    with _IN_OSQP:
        while (result := solver.solve(raise_error=False)).info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            if hasattr(signal, "pthread_kill"):  # only this wakes a main thread that is waiting
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
                time.sleep(POLL)  # so that it lands before OSQP listens again
            else:
                signal.raise_signal(signal.SIGINT)
        return result.x


def _face_move(quadratic: Array, gradient: Array, start: Array, free: Array) -> tuple[Array, Array]:
    """The best move that leaves only the free weights nonzero, and what raising each of the others would cost."""
    chosen, move = free.nonzero()[0], start * (free - 1.0)
    count = len(chosen)
    system, right = np.ones((count + 1, count + 1)), np.empty(count + 1)
    system[:count, :count] = quadratic[chosen[:, None], chosen]
    system.flat[:: count + 2] += RIDGE
    system[count, count] = 0.0
    right[:count], right[count] = -(quadratic @ move + gradient)[chosen], -move.sum()
    *_, solution, singular = lapack.dgesv(system, right)
    if singular:
        raise np.linalg.LinAlgError
    move[chosen] = solution[:count]
    prices = gradient + quadratic @ move + solution[count]
    prices[chosen] = 0.0
    return move, prices


def _on_same_face(quadratic: Array, gradient: Array, start: Array) -> Array | None:
    """From one step to the next the same weights mostly stay positive, and checking that is cheaper than a call."""
    with suppress(np.linalg.LinAlgError):
        move, prices = _face_move(quadratic, gradient, start, start > 0)
        if (start + move).min() >= 0 and prices.min() >= 0:
            return start + move
    return None


def _refined(quadratic: Array, gradient: Array, start: Array, weights: Array) -> Array:
    """Active-set steps from OSQP's answer. One is enough unless it stopped short or Q is all but singular."""
    size = len(start)
    free = weights > 0
    for _ in range(3 * size):
        try:
            move, prices = _face_move(quadratic, gradient, start, free)
        except np.linalg.LinAlgError:
            break
        target = start + move
        if (target < 0).any():
            shares = np.where(target < 0, weights / (weights - target), np.inf)
            weights = np.maximum(weights + shares.min() * (target - weights), 0.0)
            free[shares.argmin()], weights[shares.argmin()] = False, 0.0
            continue
        weights = target
        if prices.min() >= 0:
            break
        free[prices.argmin()] = True
    return weights
