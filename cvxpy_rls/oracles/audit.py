"""Every claim of a point rests on this file: it judges it on the user's own, unsmoothed functions."""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, distance_in
from cvxpy_rls.oracles.domains import Domains
from cvxpy_rls.oracles.program import Program, cone_of
from cvxpy_rls.oracles.scales.calibration import Calibration
from cvxpy_rls.oracles.tape import Affines, Node
from cvxpy_rls.oracles.terms import value_terms
from cvxpy_rls.protocol import Check

# A constraint's size is at least this share of its terms, so that the default tolerance stays above their rounding.
ROUNDING_SHARE = 1e-7

# Terms count up to this many of the first units of length. Any further, rows that contradict each other would hold.
FARTHEST_TERMS = 1e9

# A start this many units of length away is dropped unless it beats the origin; a violation this small is forgiven.
FAR_START = 1e3
NEARLY_FEASIBLE = 1e-3


class Exact(NamedTuple):
    outputs: Array
    rows: dict[int, Array]  # the violation of each group of the constraints' nodes


class _Sizes:
    """A constraint's constant side, but at least 1, or at least its slope where the constraint is that small."""

    def __init__(self, side: Array, slope: Array, offset: Array) -> None:
        self._slope, self.offset = slope, offset
        self.natural = np.maximum(side, np.minimum(np.maximum(slope, offset), 1.0)) + 1e-300
        # Up to this many units of length from the origin, no row's terms can be large enough to matter.
        self.safe_reach = np.fmin.reduce((self.natural / ROUNDING_SHARE - offset) / slope, initial=np.inf)

    def at(self, reach: float, terms: Array) -> Array:
        """A row's own terms count, so a variable that is far out loosens no row that it is not in."""
        return np.maximum(self.natural, ROUNDING_SHARE * np.fmin(self.offset + self._slope * reach, terms))


class Auditor:
    def __init__(self, program: Program, calibration: Calibration, earlier: "Auditor | None" = None) -> None:
        """An earlier one lends what it knows of the nodes that the two programs share."""
        self._program, self._tape, self._calibration = program, program.tape, calibration
        self._scale, self._slopes = calibration.scales.variables, calibration.scales.slopes
        self._row_norms, self._farthest = calibration.row_norms, FARTHEST_TERMS / calibration.growth
        earlier = earlier if earlier is not None and earlier._calibration is calibration else None
        self._fresh: tuple[Array, Exact] | None = None
        self._function_sizes: _Sizes
        if earlier is not None and earlier._program.function_sides is program.function_sides:
            self._function_sizes = earlier._function_sizes
        else:
            self._function_sizes = _Sizes(program.function_sides, self._slopes[1:], np.zeros(1))
        self._row_sizes: dict[int, _Sizes] = {}
        # The rows that have an inside, less the constant ones and those that clipping settles.
        self.loose: dict[int, Array] = {}
        for index, node in program.cones.items():
            if earlier is None or not earlier._shares(program, index):
                self._add_node(index, node)
                continue
            self._row_sizes[index] = earlier._row_sizes[index]
            if index in earlier.loose:
                self.loose[index] = earlier.loose[index]
        offsets = {index: sizes.offset for index, sizes in self._row_sizes.items()}
        self._domains = Domains(program, calibration, offsets, self.loose)

    def _shares(self, other: Program, index: int) -> bool:
        return self._program.cones[index] is other.cones[index] and self._program.sides[index] is other.sides[index]

    def _add_node(self, index: int, node: Node) -> None:
        offsets = np.abs(node.grouped(np.full(node.layer.size, node.layer.offset))).max(axis=0)
        self._row_sizes[index] = _Sizes(self._program.sides[index], self._row_norms[index], offsets)
        if cone_of(node).inward(node.width).any():
            is_clipped = np.full(node.layer.size, node.lone)[: node.groups] & (node.width == 1)
            self.loose[index] = ~is_clipped & ((self._row_norms[index] > 0) | bool(node.layer.nonlinear))

    def sizes(self, x: Array) -> tuple[Array, dict[int, Array]]:
        """What violations are relative to, for f_1 to f_m and for each group of the constraints' nodes."""
        reach = min(distance_in(x, self._scale), self._farthest)
        functions, rows = self._function_sizes, self._row_sizes
        if all(reach <= sizes.safe_reach for sizes in (functions, *rows.values())):
            return functions.natural, {index: sizes.natural for index, sizes in rows.items()}
        sweep = self._program.evaluate(self._tape.affine(x))[0]
        # A variable that ends near zero keeps the rounding of the steps that took it there.
        outputs, nodes = value_terms(self._tape, np.abs(x) + np.minimum(self._scale, 1.0), sweep)
        return functions.at(reach, outputs[1:-1]), {i: sizes.at(reach, nodes[i]) for i, sizes in rows.items()}

    def measure(self, affines: Affines) -> Exact:
        sweep, rows = self._program.evaluate(affines)
        return Exact(sweep.outputs, rows)

    def check(self, x: Array, exact: Exact) -> Check:
        (outputs, rows), (function_sizes, row_sizes) = exact, self.sizes(x)
        functions = outputs[1:-1]
        relative = {index: values / row_sizes[index] for index, values in rows.items()}
        inequalities = [functions / function_sizes, *(relative[index][loose] for index, loose in self.loose.items())]
        violation = max(_worst([inequalities[0], *relative.values()]), 0.0)
        excess = max(_worst([functions, *rows.values()]), 0.0)
        return Check(x, _worst([outputs[:1]]), violation, excess, _worst(inequalities))

    def clip(self, x: Array) -> Array:
        return self._domains.clip(x)

    def start(self, x: Array) -> Array:
        """Where to begin, given the variables' values. Those may be left over from quite another problem."""
        if not distance_in(x, self._scale) <= FAR_START:
            given, origin = self.settle(x), self.settle(np.zeros_like(x))
            as_feasible = given.violation <= max(origin.violation, NEARLY_FEASIBLE)
            if not (as_feasible and (given.objective <= origin.objective or given.violation < origin.violation)):
                x = origin.x
        # Outside an atom's domain its extension is steep, and the exponential of that would overflow.
        fragile = any(node.rule.steep and node.layer.nonlinear for node in self._tape.nodes.values())
        return self.settle(x).x if fragile else self.clip(x)

    def note(self, x: Array, exact: Exact) -> None:
        """This point has just been evaluated afresh, so settling it need not read the data again."""
        self._fresh = x, exact

    def settle(self, x: Array) -> Check:
        if self._fresh is not None and self._fresh[0] is x and self._domains.surely_hold(x):
            return self.check(*self._fresh)
        x, affines = self._domains.enter(x)
        return self.check(x, self.measure(affines))


def _worst(arrays: list[Array]) -> float:
    """The largest entry, where NaN, which comes only from outside a domain, counts as infinite."""
    worst = np.concatenate(arrays).max(initial=-np.inf)
    return np.inf if np.isnan(worst) else float(worst)
