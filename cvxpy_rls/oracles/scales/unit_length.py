"""The unit of length: how far the variables must move, in their balanced scales, for the constants to matter."""

import numpy as np

from cvxpy_rls.arrays import Array, inverse, median, without_outliers
from cvxpy_rls.oracles.curvature.norms import row_squares
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.tape import Affines, Kernel, Node, Role, Tape, advance, exact_kernel
from cvxpy_rls.sets.groups import EPS

# A probe takes the argument of an exponential no further than this many times the atom's own scale.
STEEPEST_PROBE = 3.0

# Nor does it go where a function grows by more than this factor over the second half of the way.
STEEPEST_GROWTH = 10.0
MOST_HALVINGS = 10
SAME_GROWTH = 0.9

# People write a bound this large to mean none, so it says nothing about the scale.
NO_BOUND = 1e15

# A constant this much smaller than another in its constraint is a zero with rounding in it.
LEAST_CONSTANT = 1e-13

# Where to look for the slope of a function that is flat at a probe, in multiples of it. A convex function that is flat
# both ways along a whole random line is constant.
FURTHER_PROBES = [sign * 2.0**doublings for doublings in range(20) for sign in (1, -1)]


def unit_length(program: Program, start: Affines, probe: Affines, row_norms: dict[int, Array]) -> float:
    """How far to go along a random direction, whose `linear` parts are `probe`, for the constants to matter."""
    tape = program.tape
    votes, slack_votes, ceiling = [], [], safe_length(tape, probe)
    for index, node in tape.nodes.items():
        offset, response = start[index], probe[index]
        if offset is None or response is None or node.layer.nonlinear or not _rms(response):
            continue
        if node.role is Role.ATOM:
            if size := max(_rms(without_outliers(offset)), node.rule.bend or 0.0):
                votes.append(size / _rms(response))
        else:
            violations = node.rule.exact(node.grouped(offset))[0]
            # The constants of a cone may lie on its boundary, but for the rounding of a norm or an eigenvalue.
            is_rounding = np.abs(violations) < LEAST_CONSTANT * np.abs(node.grouped(offset)).max(axis=0)
            distances = np.where(is_rounding, 0.0, violations) * inverse(row_norms[index])
            distances[offset[: node.groups] <= -NO_BOUND] = 0.0
            distances[np.abs(distances) < LEAST_CONSTANT * np.abs(distances).max()] = 0.0
            if (distances > 0).any():
                votes.append(median(distances[distances > 0]))
            elif (distances < 0).any():
                slack_votes.append(median(-distances[distances < 0]))
    if slack_votes:  # a constraint whose constants are all rounding has none of its own to show that
        votes = [vote for vote in votes if vote > EPS * min(slack_votes) / 10]
    length = min(_geometric_mean(votes or slack_votes), ceiling)
    if curved := _curved_votes(program, start, probe, length):
        length = min(_geometric_mean(votes + curved), ceiling)
    return length


def safe_length(tape: Tape, probe: Affines) -> float:
    """How far along the probe the exponentials stay tame."""
    lengths = [
        STEEPEST_PROBE * node.rule.bend / _rms(response)
        for index, node in tape.nodes.items()
        if node.rule.steep and node.rule.bend and (response := probe[index]) is not None and _rms(response)
    ]
    return min(lengths, default=np.inf)


def tame_length(tape: Tape, start: Affines, probe: Affines, length: float, kernel: Kernel) -> float:
    """Atoms of atoms can grow like any power. This is a length within which none of the functions has taken off."""
    if not any(node.layer.nonlinear and node.role is Role.ATOM for node in tape.nodes.values()):
        return length
    far, here = (tape.forward(advance(start, probe, distance), kernel).outputs for distance in (length, 0.0))
    last_growth = np.inf
    for _ in range(MOST_HALVINGS):
        near = tape.forward(advance(start, probe, length / 2), kernel).outputs
        growths = (far - here) / np.maximum(np.abs(near - here), np.abs(here))
        growth = growths.max(where=np.isfinite(far) & (far > here), initial=0.0)
        if growth <= STEEPEST_GROWTH:
            break
        if np.isfinite(growth) and growth > SAME_GROWTH * last_growth:  # a pure power is no tamer however near
            return 2 * length
        length, far, last_growth = length / 2, near, growth
    return length


def _curved_votes(program: Program, start: Affines, probe: Affines, length: float) -> list[float]:
    """Where the nonlinear constraints would use up their slack, if they grow like a power of the distance."""
    tape = program.tape
    nested = [(index, node) for index, node in program.cones.items() if node.layer.nonlinear]
    if not nested and not program.functions:
        return []

    def values(distance: float) -> Array:
        sweep = tape.forward(advance(start, probe, distance), exact_kernel)
        return np.concatenate([sweep.outputs[1:-1], *(sweep.arguments[index][0] for index, _ in nested)])

    here = values(0.0)
    near, far = values(length) - here, values(4 * length) - here
    power = np.log(far / near) / np.log(4)
    usable = (here < 0) & (near > 0) & (power > 0.9) & np.isfinite(power)
    return [length * median((-here / near)[usable] ** (1 / power[usable]))] if usable.any() else []


def group_norms(tape: Tape, node: Node, scale: Array) -> Array:
    """The typical change of a first-layer node's entries, in each group, under a random move of this scale."""
    return np.sqrt(node.group_means(row_squares(tape, node.layer, np.square(scale))))


def _rms(values: Array) -> float:
    return float(np.sqrt(values @ values / len(values)))


def _geometric_mean(values: list[float]) -> float:
    return float(np.exp(sum(map(np.log, values)) / len(values))) if values else 1.0
