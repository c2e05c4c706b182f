"""A tape's conditions of optimality, as equations for the semismooth Newton method.

A constraint or a kinked atom with argument u has a slope s in its set Y. The slope is right where

    s = Π(s + u / μ),    for the projection Π on Y and any μ > 0,

and x is optimal where, besides, the Lagrangian with those slopes has no gradient. Let r = Π - s, let D be the Jacobian
of Π, and let e be what the new slope has beyond Π. Linearised, the equation is e = D (r + e + du / μ), or

    du - μ (D⁻¹ - I) e = -μ r.

So a row with D = 1 is held at its limit or kink, and one with D = 0 keeps its piece: on polyhedra this is the
primal-dual active-set method. On a cone, D between the two gives the surface's curvature. A smooth atom with Hessian D
has du - D⁻¹ e = 0. For D = Δ + Σ c v v', each term of low rank is one more unknown τ, a border of the matrix:

    du - μ (Δ⁻¹ - I) e + Δ⁻¹ v τ = -μ r,    v'Δ⁻¹ e - (1 / c + v'Δ⁻¹ v) τ / μ = 0.

An atom's multiplier is its weight in the Lagrangian times its slope.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxpy_rls.active_system import SLACK, NewtonSystem, Pattern
from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.atoms.smooth import Quadratic, Square
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.oracles.newton.assembly import Assembly
from cvxpy_rls.oracles.newton.node_rows import Rows, Sizes
from cvxpy_rls.oracles.scales.calibration import FIRST_PENALTY, Calibration
from cvxpy_rls.oracles.tape import Adjoints, Affines, Node, Role, Sweep, Tape
from cvxpy_rls.protocol import Duals
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.groups import dot

# The most terms of low rank in a group. Each is a column as long as the group.
MOST_DIRECTIONS = 2

# Where a term of low rank has an entry, the diagonal is raised to this, so that it has an inverse.
LEAST_DIAGONAL = 1e-6

# A hinge's μ is this many times its first smoothing's, so that an entry which crosses its kink is held there before it
# may go on. Of 16 trades with a cost of turnover, 5 converge with 1 and all with this. Curved sets do best with 1.
STICKY = 100.0

# With more entries under kinked atoms than this, as in a hinge loss on tall data, any step carries more of them across
# their kinks than it can hold there, and the steps cycle.
KINKS_PER_VARIABLE = 8
FEW_KINKS = 300


class Estimate(NamedTuple):
    """A point and slopes, evaluated."""

    x: Array
    affines: Affines
    sweep: Sweep  # its gradients are the projected slopes, and its values those of their tangents
    duals: Array  # of f_1 to f_m, projected
    adjoints: Adjoints  # of the Lagrangian
    unprojected: dict[int, Array]  # s + u / μ
    misses: Array  # -μ r, for each row in its unit
    error: float


class Unsuitable(np.linalg.LinAlgError):
    """Some atom's curvature is not of a form that the Newton system takes."""


def takes(tape: Tape) -> bool:
    """A matrix's spectrum has a dense curvature. Other kinds of smoothing have no equation for their slopes."""
    kinks = sum(node.layer.size for node in tape.nodes.values() if node.rule.kinked)
    if kinks > KINKS_PER_VARIABLE * tape.variables + FEW_KINKS:
        return False
    return not any(
        node.rule.footprint(node.width).is_spectral
        or (node.rule.smoothing is Smoothing.CENTRED and not isinstance(node.rule, Support))
        for node in tape.nodes.values()
    )


def is_curved(tape: Tape) -> bool:
    """Whether the objective has a square for each variable, and no atom has a domain or many pieces to choose from."""
    squares = 0
    for index, node in tape.nodes.items():
        if node.role is Role.ATOM and not (node.rule.finite and node.rule.footprint(node.width).kinks <= 1):
            return False
        if isinstance(node.rule, Square | Quadratic) and not node.layer.nonlinear and index + 1 in tape.seeds[0]:
            squares += node.width * int(np.count_nonzero(tape.seeds[0][index + 1]))
    return squares >= tape.variables


class TapeConditions:
    """See `protocol.Conditions`."""

    def __init__(self, tape: Tape, calibration: Calibration, earlier: "TapeConditions | None") -> None:
        """It may raise `Unsuitable`. An earlier one, of a tape with the same layout, saves work."""
        self._tape, self._softenings, scales = tape, calibration.softenings, calibration.scales
        self._unit = float(scales.slopes[0]) / math.sqrt(tape.variables)  # a typical variable's cost
        self._rows: Rows = Rows(tape, earlier._rows if earlier else None)
        self._functions = self._rows.spans[len(tape.stages)]
        self._assembly: Assembly
        self._sizes: Sizes
        self._entries: Array | None = None  # once they are known, where they are constant
        if earlier is None or not (_has_same_forms(tape, earlier._tape) and self._rows.has_pattern_of(earlier._rows)):
            self._assembly, earlier = Assembly(tape, self._rows, _probed(tape)), None
        else:
            self._assembly = earlier._assembly
        if earlier is not None and earlier._sizes.scale is scales.variables and self._rows.has_values_of(earlier._rows):
            self._sizes, self._entries = earlier._sizes, earlier._entries
        else:
            self._sizes = Sizes(tape, self._rows, scales.variables)
        self._mu = {index: _mu(tape.nodes[index], state.mu) for index, state in self._softenings.items()}
        self._function_mu = np.square(self._sizes.rows[self._functions.rows]) / (FIRST_PENALTY * self._unit)

    @property
    def pattern(self) -> Pattern:
        return self._assembly.pattern

    def first(self, x: Array, multipliers: Duals | None) -> Estimate:
        if multipliers is None:
            nodes = self._tape.nodes
            slopes = {
                i: np.full((node.width, 1), np.nan if node.role is Role.ATOM else 0.0) for i, node in nodes.items()
            }
            multipliers = Duals(np.zeros(len(self._function_mu)), slopes)
        return self._evaluate(x, multipliers.functions, multipliers.gradients)

    def _evaluate(self, x: Array, duals: Array, slopes: dict[int, Array]) -> Estimate:
        """A slope that is NaN is unknown, and its atom's own stands in."""
        tape, spans = self._tape, self._rows.spans
        unprojected, misses = dict[int, Array](), np.zeros(self._assembly.height)

        def kernel(index: int, node: Node, u: Array) -> tuple[Array, Array]:
            if not isinstance(node.rule, Support):
                return node.rule.exact(u)
            slope, mu = slopes[index], self._mu[index]
            if node.role is Role.ATOM and (is_unknown := np.isnan(slope)).any():
                slope = np.where(is_unknown, node.rule.exact(u)[1], slope)
            unprojected[index] = slope + u / mu
            projected = node.rule.dual_set.project(unprojected[index])
            misses[spans[index].rows] = (mu * (slope - projected)).reshape(-1)
            return dot(projected, u), projected

        affines = tape.affine(x)
        sweep = tape.forward(affines, kernel)
        weights = np.ones(tape.outputs.size)
        if len(duals):
            unprojected[len(tape.stages)] = duals + sweep.outputs[1:-1] / self._function_mu
            weights[1:-1] = np.maximum(unprojected[len(tape.stages)], 0.0)
            misses[self._functions.rows] = self._function_mu * (duals - weights[1:-1])
        misses /= self._sizes.rows
        adjoints = tape.reverse(sweep.gradients, [self._seed(weights)])[0]
        slope = np.abs(self._top(adjoints)).max()
        is_finite = math.isfinite(sweep.outputs.sum() + slope)
        error = max(np.abs(misses).max(initial=0.0), slope) if is_finite else math.inf
        return Estimate(x, affines, sweep, weights[1:-1], adjoints, unprojected, misses, float(error))

    def _seed(self, weights: Array) -> Adjoints:
        """The objective reads no penalty, so alone with them it needs no sum."""
        objective, *functions, penalties = self._tape.seeds
        return self._tape.seed(weights) if functions else objective | penalties

    def _top(self, adjoints: Adjoints) -> Array:
        return adjoints.get(0, 0.0) * self._sizes.scale / -self._unit

    def system(self, estimate: Estimate) -> NewtonSystem:
        assembly, spans = self._assembly, self._rows.spans
        height, width = assembly.pattern.matrix.shape
        diagonal, top = np.zeros((2, width))
        weights, bottom = np.zeros((2, height))
        top[: len(estimate.x)] = self._top(estimate.adjoints)
        bottom[: assembly.height] = estimate.misses
        borders = []
        for index, node in self._tape.nodes.items():
            weights[spans[index].rows], column, corner = self._node_rows(estimate, index, node)
            if index in assembly.borders:
                borders.append(column.reshape(-1))
                diagonal[assembly.borders[index].columns] = corner.reshape(-1)
        if len(estimate.duals):
            weights[self._functions.rows] = np.where(estimate.duals > 0, 0.0, SLACK)
        if (entries := self._entries) is None:
            slopes = self._slopes(estimate) if len(assembly.named) else None
            entries = assembly.entries(self._sizes, slopes, borders)
            self._entries = entries if assembly.is_constant else None
        return NewtonSystem(entries, diagonal, weights, top, bottom)

    def _slopes(self, estimate: Estimate) -> Array:
        """In every row."""
        return np.concatenate([*estimate.sweep.gradients.values(), estimate.duals], axis=None)

    def _node_rows(self, estimate: Estimate, index: int, node: Node) -> tuple[Array, Array, Array]:
        """W, and the entries and the diagonal of the node's border."""
        span, state = self._rows.spans[index], self._softenings.get(index)
        norms = self._sizes.rows[span.rows].reshape(node.width, -1)
        if isinstance(node.rule, Support):
            blocks, mu, held = node.rule.dual_set.jacobian(estimate.unprojected[index]), self._mu[index], 1.0
        else:
            blocks = node.rule.curvature(estimate.sweep.arguments[index], 0.0, state.floor if state else 0.0)
            mu, held = 1.0, 0.0
        weight = np.maximum(estimate.adjoints.get(index + 1, 0.0), 0.0)
        softness = mu * self._unit / weight  # infinite where the node has no weight
        border = self._assembly.borders.get(index)
        if border is not None and border.roots is not None:
            is_used = np.isfinite(softness)
            column = -np.sqrt(np.where(is_used, softness, 0.0)) / (border.roots[:, None] * norms)
            return np.where(is_used, 0.0, SLACK), column, np.zeros(1)
        inverse, column, corner = 1 / blocks.diagonal, np.zeros(0), np.zeros(0)
        if border is not None:
            count = border.columns.stop - border.columns.start
            if blocks.directions is None or blocks.weights is None or blocks.weights.size != count:
                raise Unsuitable
            vectors = blocks.directions * np.sqrt(np.abs(blocks.weights) * (weight > 0))[:, None]
            is_raised = (blocks.diagonal < LEAST_DIAGONAL * held) & vectors.any(axis=0)
            inverse = np.where(is_raised, 1 / LEAST_DIAGONAL, inverse)
            vectors = vectors * np.where(is_raised.any(axis=0), math.sqrt(1 - LEAST_DIAGONAL), 1.0)
            column, corner = _border(vectors, blocks.weights, inverse, softness, norms)
        elif blocks.directions is not None:
            raise Unsuitable
        return np.fmin(softness * (inverse - held) / (norms * norms), SLACK).reshape(-1), column, corner

    def after(self, estimate: Estimate, z: Array, y: Array, length: float) -> Estimate:
        assembly, sizes, spans = self._assembly, self._sizes, self._rows.spans
        x = estimate.x + length * z[: len(estimate.x)] * sizes.scale
        pulls = y[: assembly.height] * (length * self._unit) / sizes.rows
        gains = np.zeros(len(sizes.values))  # of the groups' weights
        gains[assembly.named] = y[assembly.height :] * (length * self._unit) / sizes.values[assembly.named]
        slopes = {}
        for index, node in self._tape.nodes.items():
            if not isinstance(node.rule, Support):
                continue
            pull = pulls[spans[index].rows].reshape(node.width, -1)
            if node.role is Role.ATOM:
                before = estimate.adjoints.get(index + 1, 0.0)
                weight = before + gains[spans[index].groups]
                pull = np.where((weight > 0) & (before > 0), pull / weight, np.nan)
            slopes[index] = estimate.sweep.gradients[index] + pull
        return self._evaluate(x, estimate.duals + pulls[self._functions.rows], slopes)


def _mu(node: Node, first: Array | float) -> Array | float:
    return STICKY * first if node.role is Role.ATOM and node.width == 1 else first


def _border(vectors: Array, weights: Array, inverse: Array, softness: Array, norms: Array) -> tuple[Array, Array]:
    """Its entries and its diagonal, for terms ±v v' with the signs of the weights."""
    solved = np.where(vectors != 0, vectors * inverse, 0.0)
    signs = np.copysign(1.0, weights)
    typical = norms.max(axis=0)
    corner = -(signs + (solved * vectors).sum(axis=1)) * (typical * typical) / softness
    # A projection's own normal has no curvature, and rounding must not give it a negative one.
    corner = np.where(signs < 0, np.maximum(corner, 0.0), corner)
    return solved * (typical / norms), np.where(vectors.any(axis=1), corner, -signs)


def _has_same_forms(first: Tape, second: Tape) -> bool:
    """Whether the quadratic forms' matrices are the same, which alone of the rules' numbers enter the pattern."""
    return all(node.rule == second.nodes[index].rule for index, node in first.nodes.items() if node.rule.data_work)


def _probed(tape: Tape) -> dict[int, Blocks]:
    """Each node's curvature at some point, for its form."""
    probes = {}
    for index, node in tape.nodes.items():
        u = np.ones((node.width, node.groups))
        probes[index] = blocks = node.rule.curvature(u, 0.0, np.ones(node.groups))
        if blocks.matrix is not None and blocks.matrix is not node.rule.curvature(-u, 0.0, 1.0).matrix:
            raise Unsuitable
        if not blocks.exact or (blocks.directions is not None and len(blocks.directions) > MOST_DIRECTIONS):
            raise Unsuitable
    return probes
