"""The oracle of the paper's two methods. See `batched.Batched` for what each method promises."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.oracles.tape import Adjoints, Node, Sweep, Tape
from cvxpy_rls.sets.region import Region

# The points go through the tape in groups whose layers hold this many entries together: few enough to stay in cache
# where the data is light, and as many as a share of the data's own entries, so that its products run at full speed.
LEAST_ENTRIES = 1 << 19
MOST_ENTRIES = 1 << 22
DATA_SHARE = 0.5


class BatchedOracle:
    def __init__(self, tape: Tape, region: Region, equalities: Array, domains: Array, factors: Array) -> None:
        """The functions are the tape's outputs times their factors. `domains` marks those that bound the domain."""
        self.region, self.equalities = region, equalities
        self._tape, self._domains, self.factors = tape, domains, factors
        self._part = np.where(equalities, 2, 1)
        self._part[0] = 0
        self._sweeps = 0
        self._width = tape.variables + sum(layer.size for layer in tape.layers()) + sum(tape.sizes[1:])
        self._entries = np.clip(DATA_SHARE * sum(matrix.entries for matrix in tape.maps), LEAST_ENTRIES, MOST_ENTRIES)

    @property
    def passes(self) -> int:
        return (self._sweeps + 1) // 2

    def scale_constraints(self, factor: float) -> None:
        self.factors = np.append(1.0, factor * self.factors[1:])

    def _forward(self, points: Array) -> tuple[Sweep, Array]:
        """The sweep and the values. An infinite entry would turn its neighbours to NaN, so it is kept off the tape."""
        outside = np.zeros(len(points), dtype=bool)

        def kernel(_: int, node: Node, u: Array) -> tuple[Array, Array]:
            value, gradient = node.rule.exact(u)
            if node.rule.smoothing is Smoothing.EXTENDED and not node.rule.finite:
                outside[...] |= (u <= 0).any(axis=(-2, -1))  # the edge has a value, but no subgradient
            if not np.isfinite(value.sum()):
                outside[...] |= ~np.isfinite(value).all(axis=-1)
                value, gradient = (np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in (value, gradient))
            return value, gradient

        self._sweeps += len(points)
        sweep = self._tape.forward(self._tape.affine(points), kernel)
        values = sweep.outputs * self.factors
        values[outside | np.isnan(values).any(axis=1), 0] = np.inf
        return sweep, values

    def _groups(self, count: int, seeds: int = 1) -> Iterator[slice]:
        groups = -(-count // max(1, int(2 * self._entries / (self._width * (1 + seeds)))))
        return (slice(count * i // groups, count * (i + 1) // groups) for i in range(groups))

    def values(self, points: Array) -> Array:
        return np.concatenate([self._forward(points[group])[1] for group in self._groups(len(points))])

    @cached_property
    def _seeds(self) -> list[Adjoints]:
        return [self._tape.seed(weights) for weights in np.eye(len(self.factors))]

    def linearise(self, points: Array) -> tuple[Array, Array]:
        values = np.empty((len(points), len(self.factors)))
        jacobians = np.empty((*values.shape, points.shape[1]))
        for group in self._groups(len(points), len(self.factors)):
            sweep, values[group] = self._forward(points[group])
            count = group.stop - group.start
            seeds = [{block: np.broadcast_to(a, (count, len(a))) for block, a in seed.items()} for seed in self._seeds]
            for function, adjoints in enumerate(self._tape.reverse(sweep.gradients, seeds)):
                jacobians[group, function] = adjoints.get(0, 0.0)
        self._sweeps += len(points)
        jacobians *= self.factors[:, None]
        return values, jacobians

    def subgradients(self, points: Array, shifts: Array) -> tuple[Array, Array]:
        parts, subgradients = np.empty((len(points), 3)), np.empty(points.shape)
        for group in self._groups(len(points)):
            sweep, values = self._forward(points[group])
            for part in range(3):
                parts[group, part] = values.max(axis=1, where=self._part == part, initial=-np.inf)
            chosen = (values - shifts[group][:, self._part]).argmax(axis=1)
            if (outside := values[:, 0] == np.inf).any():
                chosen[outside] = np.where(self._domains, values[outside], -np.inf).argmax(axis=1)
            weights = np.zeros(values.shape)
            weights[np.arange(len(values)), chosen] = self.factors[chosen]
            subgradients[group] = self._tape.reverse(sweep.gradients, [self._tape.seed(weights)])[0].get(0, 0.0)
        self._sweeps += len(points)
        return parts, subgradients

    def slopes(self, x: Array) -> dict[int, Array]:
        """Each node's gradient at one point, by stage number."""
        return {index: gradient[0] for index, gradient in self._forward(x[None])[0].gradients.items()}
