"""Sums of per-row losses over Dask arrays, as one rule whose argument is as small as the variables.

Each group is one sum, so that a round trip to the workers serves them all. A group's argument is its point (see
`losses`), with each entry times the typical size of the column that it multiplies. It then has the norm of a typical
score, and the scaling, which sees only arguments, finds what it would find in the rows themselves.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.oracles.sharded import losses
from cvxpy_rls.oracles.sharded.losses import Loss
from cvxpy_rls.oracles.sharded.matrix import Sharded
from cvxpy_rls.oracles.sharded.placement import Job, Placement, any_lost, keep, total
from cvxpy_rls.records import Record
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    Monotonicity,
)

# A handle to each shard's state, for each matrix.
Handles: TypeAlias = list[list[Any]]

# For each matrix, where it is and which groups read it.
Layout: TypeAlias = list[tuple[Placement, list[int]]]


class RowSum(NamedTuple):
    matrix: Sharded
    loss: Loss
    units: Array  # the argument over the point


def row_sum(matrix: Sharded, loss: Loss) -> RowSum:
    """The units are powers of two, so the workers get the user's numbers exactly, and can tell equal vectors."""
    squares = matrix.column_squares / matrix.shape[0] * np.mean(np.square(loss.scale))
    squares = np.append(squares, [np.mean(np.square(column)) for column in loss.columns])
    return RowSum(matrix, loss, np.exp2(np.round(0.5 * np.log2(np.where(squares > 0, squares, 1.0)))))


class Centres(Record):
    """The smoothing centres of every row, which stay on the workers."""

    handles: Handles
    layout: Layout


class _Summary(NamedTuple):
    values: Array
    moves: Array
    left_out: Array
    gradients: Array
    hessians: Array


class RowSums(Rule):
    """For kinked losses this is a support function like any other, since the constant term is in the argument."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, sums: Sequence[RowSum]) -> None:
        self._sums = sums
        self._rules = [item.loss.rule for item in sums]
        self._units = np.array([item.units for item in sums])
        members: dict[Sharded, list[int]] = {}
        for group, item in enumerate(sums):
            members.setdefault(item.matrix, []).append(group)
        self._members = members
        self._layout: Layout = []
        self._losses: Handles = []
        self._last: dict[str, tuple[Any, Any]] = {}

    @property
    def merge_family(self) -> Hashable:
        return RowSums, self.smoothing

    def merged_with(self, others: Sequence["RowSums"]) -> "RowSums":
        return RowSums([item for rule in (self, *others) for item in rule._sums])

    @property
    def smoothing(self) -> Smoothing:
        return self._rules[0].smoothing

    @property
    def kinked(self) -> bool:
        return self._rules[0].kinked

    @property
    def bend(self) -> float | None:
        return max(rule.bend or 0.0 for rule in self._rules) / np.sqrt(self._units.shape[1]) or None

    @property
    def steep(self) -> bool:
        return any(rule.steep for rule in self._rules)

    @property
    def data_work(self) -> float:
        return sum(2 * matrix.work for matrix in self._members)

    def natural_mu(self, size: Array) -> Array:
        return size * np.sqrt(self._units.shape[1])

    def exact(self, u: Array) -> tuple[Array, Array]:
        def evaluate() -> Array:
            points = self._points(u)
            jobs = self._jobs(losses.exact, lambda _, groups: (points[..., groups, :].reshape(-1, u.shape[-2]),))
            return self._by_group([part.reshape(*u.shape[:-2], -1, part.shape[-1]) for part in total(jobs)])

        totals = self._remembered("exact", (u.shape, u.tobytes()), evaluate)
        return totals[..., 0].copy(), np.swapaxes(totals[..., 1:] / self._units, -1, -2)

    def smoothed(self, u: Array, centre: Any, mu: Array | float) -> tuple[Array, Array]:
        if u.ndim > 2:
            values, gradients = zip(*(self.smoothed(one, centre, mu) for one in u), strict=True)
            return np.array(values), np.array(gradients)
        summary = self._summary(u, centre, mu)
        return summary.values.copy(), (summary.gradients / self._units).T

    def curvature(self, u: Array, centre: Any, mu: Array | float) -> Blocks:
        summary, width = self._summary(u, centre, mu), len(u)
        if width > losses.WIDEST_HESSIAN:
            return Blocks((summary.hessians / np.square(self._units)).T, exact=False)
        directions, weights = np.zeros((width, *u.shape)), np.zeros(u.shape)
        for group, units in enumerate(self._units):
            upper = np.zeros((width, width))
            upper[np.triu_indices(width)] = summary.hessians[group]
            factor, pivots, rank, _ = lapack.dpstrf(upper / units / units[:, None])
            directions[:rank, pivots - 1, group], weights[:rank, group] = np.triu(factor)[:rank], 1.0
        return Blocks(np.zeros(u.shape), directions, weights, exact=not summary.left_out.any())

    def smoothing_term(self, u: Array, y: Array, centre: Any, mu: Array | float) -> Array:
        return 0.5 * mu * self._summary(u, centre, mu).moves

    def next_centre(self, u: Array, y: Array, centre: Any, mu: Array | float) -> Centres:
        points, mus = self._points(u), self._mus(mu)
        jobs = self._jobs(losses.recentred, lambda _, groups: (points[groups], mus[groups]), self._handles(centre))
        return Centres(keep(jobs), self._layout)

    def along_ray(
        self, u: Array, rate: Array | None, centre: Any, mu: Array | float
    ) -> Callable[[float], tuple[Array, Array]]:
        """The workers keep the scores and their rates, so a trial makes no pass over the data."""
        du = np.zeros(u.shape) if rate is None else rate.reshape(u.shape)
        points, directions, mus = self._points(u), self._points(du), self._mus(mu)
        scores = keep(self._jobs(losses.line, lambda _, groups: (points[groups], directions[groups])))
        squares = np.square(du).sum(axis=0)
        unit = du / np.where(squares > 0, squares, 1.0)

        def at(length: float) -> tuple[Array, Array]:
            jobs = self._jobs(losses.trial, lambda _, groups: (length, mus[groups]), self._handles(centre), scores)
            values, slopes = self._by_group(total([job._replace(reads=False) for job in jobs])).T
            return values, slopes * unit

        return at

    def _summary(self, u: Array, centre: Any, mu: Array | float) -> _Summary:
        """One pass gives all that a step needs, since the metric is cheap to rebuild beside the data."""
        points, mus = self._points(u), self._mus(mu)

        def arguments(matrix: Sharded, groups: list[int]) -> tuple[Any, ...]:
            return points[groups], mus[groups], matrix.shape[0]

        def evaluate() -> _Summary:
            totals = self._by_group(total(self._jobs(losses.smoothed, arguments, self._handles(centre))))
            return _Summary(*totals.T[:3], *np.split(totals[:, 3:], [len(u)], axis=1))

        return self._remembered("smoothed", (u.tobytes(), centre, mus.tobytes(), self._placed()), evaluate)

    def _remembered(self, kind: str, key: tuple[Any, ...], evaluate: Callable[[], Any]) -> Any:
        """The engine asks several times about one point."""
        if kind not in self._last or self._last[kind][0] != key:
            self._last[kind] = key, evaluate()
        return self._last[kind][1]

    def _points(self, u: Array) -> Array:
        return np.swapaxes(u, -1, -2) / self._units

    def _mus(self, mu: Array | float) -> Array:
        return mu * np.ones(len(self._sums))

    def _handles(self, centre: Any) -> Handles | None:
        """Any centres give a valid smoothing, so those that are lost, or on another cluster, become zeros."""
        is_here = isinstance(centre, Centres) and centre.layout == self._placed()
        return centre.handles if is_here and not any_lost(chain(*centre.handles)) else None

    def _jobs(
        self,
        function: Callable[..., Any],
        arguments: Callable[[Sharded, list[int]], tuple[Any, ...]],
        *states: Handles | None,
    ) -> list[Job]:
        layout, jobs = self._placed(), []
        for number, (matrix, (placement, groups)) in enumerate(zip(self._members, layout, strict=True)):
            kept = [None if state is None else state[number] for state in (self._losses, *states)]
            jobs.append(Job(placement, function, _always(arguments(matrix, groups)), kept))
        return jobs

    def _placed(self) -> Layout:
        """A compiled problem may outlive its cluster, so the labels and weights follow the matrices."""
        layout = [(matrix.placement, groups) for matrix, groups in self._members.items()]
        if layout != self._layout or any_lost(chain(*self._losses)):
            self._losses, self._layout = keep([self._holding(*pair) for pair in layout]), layout
        return layout

    def _holding(self, placement: Placement, groups: list[int]) -> Job:
        own = [self._sums[group].loss for group in groups]
        return Job(placement, losses.hold, lambda shard: ([loss.part(placement.rows(shard)) for loss in own],))

    def _by_group(self, results: list[Array]) -> Array:
        order = np.argsort([group for groups in self._members.values() for group in groups])
        return np.concatenate(results, axis=-2)[..., order, :]

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def conic_obstacle(self, width: int, is_priced: bool) -> str:
        return "sums over a Dask array, whose rows stay on the workers"


def _always(arguments: tuple[Any, ...]) -> Callable[[int], tuple[Any, ...]]:
    return lambda _: arguments
