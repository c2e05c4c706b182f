"""One probe of the problem, from which come the scales, the constraints' sizes and the first smoothing."""

import numpy as np

from cvxpy_rls.arrays import Array, norm, random_numbers, without_outliers
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.scales.equilibration import equilibrate
from cvxpy_rls.oracles.scales.gentlest import term_slopes
from cvxpy_rls.oracles.scales.softening import Softening, begin, by_group
from cvxpy_rls.oracles.scales.unit_length import FURTHER_PROBES, group_norms, safe_length, tame_length, unit_length
from cvxpy_rls.oracles.tape import Affines, Kernel, Node, Role, Sweep, Tape, advance, exact_kernel
from cvxpy_rls.protocol import Scales, gentlest
from cvxpy_rls.records import Record

# The first mu as a share of the rule's natural one.
FIRST_MU = {Smoothing.CENTRED: 0.3, Smoothing.EXTENDED: 0.01}

# The first penalty on a row of unit norm, where the objective's gradient and the variables are of unit size.
FIRST_PENALTY = 10.0
FIRST_MULTIPLIER = 0.1

# The objective's gradient at the origin sets those two, unless it is below this share of the one at the probe.
GENTLEST_PULL = 1e-6

# Random directions that measure the slope of nonlinear rows; fewer would too often miss a row's gradient.
ROW_PROBES = 3

# A slope at the probe below this share of the mean slope on the way there is not typical.
LANDED = 1e-3

# Multipliers that are off by more than this factor are a worse start than none.
ALIKE = 100.0


class Calibration(Record):
    scales: Scales
    row_norms: dict[int, Array]  # how much each group of a constraint's node changes under a typical move
    softenings: dict[int, Softening]
    multipliers: dict[int, Array]  # a guess at their size, for each group of a constraint's node
    growth: float  # the most that any variable's scale may have grown since it was first measured


def calibrate(
    program: Program, earlier: Calibration | None = None, x: Array | None = None, scale: Array | None = None
) -> Calibration:
    """Measure the problem around the origin. The unit of length comes from its constants, or else is the size of x.

    Given the variables' scales, measure it at x itself.
    """
    tape, random = program.tape, random_numbers()
    size, local = tape.variables, scale is not None
    start = tape.affine(x if local and x is not None else np.zeros(size))
    if scale is None:
        scale = equilibrate(tape, start) if earlier is None else earlier.scales.variables
    row_norms = {index: group_norms(tape, node, scale) for index, node in program.cones.items()}
    probe = tape.linear(scale * (random.standard_normal(size).clip(-2, 2) if size > 8 else _uneven(size)))
    if x is None:
        length = unit_length(program, start, probe, row_norms)
    else:
        length = 1.0 if local else float(np.linalg.norm(x / scale) / np.sqrt(size)) or 1.0
    scale, row_norms = scale * length, {index: norms * length for index, norms in row_norms.items()}
    reach, softenings = min(length, safe_length(tape, probe)), dict[int, Softening]()

    def kernel(index: int, node: Node, u: Array) -> tuple[Array, Array]:
        if node.role is not Role.ATOM:
            return np.zeros(node.groups), u
        if node.rule.smoothing is Smoothing.NONE:
            return node.rule.exact(u)
        if index not in softenings:
            softenings[index] = begin(node, _first_mu(node, u, probe[index], reach))
        # The probe may fall outside a domain, where a sharp extension is far steeper than the atom is in use.
        blunt = 1 / FIRST_MU[Smoothing.EXTENDED] if node.rule.smoothing is Smoothing.EXTENDED else 1.0
        return node.rule.smoothed(u, 0.0, softenings[index].mu * blunt)

    def slopes_at(sweep: Sweep, count: int) -> Array:
        return np.array([norm(f.get(0, 0.0) * scale) for f in tape.reverse(sweep.gradients, tape.seeds[:count])])

    reach = tame_length(tape, start, probe, reach, kernel)
    softenings.clear()
    sweep = tape.forward(start if local else advance(start, probe, reach), kernel)
    slopes = slopes_at(sweep, program.functions + 1)
    curved_norms = _nonlinear_row_norms(tape, program, sweep, scale, random)
    at_start, steps = tape.forward(start, kernel), np.sqrt(size) * reach / length
    _mend_landings(slopes, (sweep.outputs - at_start.outputs)[:-1] / steps)
    for index, norms in curved_norms.items():
        _mend_landings(norms, np.abs(sweep.arguments[index] - at_start.arguments[index]).mean(axis=0) / steps)
    for multiple in FURTHER_PROBES:
        if slopes[int(program.constant_objective) :].all() and all(norms.all() for norms in curved_norms.values()):
            break
        further = tape.forward(advance(start, probe, multiple * reach), _unsmoothed(kernel))
        _fill_zeros(slopes, curved_norms, tape, further, probe, length)
    slopes = _or_else(slopes, _or_else(np.abs(sweep.outputs[:-1]), 1.0))
    if earlier is not None and length > 1:
        # An objective that flattens far out must not take its tolerance down with it.
        slopes = np.maximum(slopes, earlier.scales.slopes)
    row_norms |= curved_norms
    # A curved objective may be far steeper at the probe than at the solution. Penalties that start too soft grow in a
    # few cheap rounds, whereas too stiff ones slow every step; and the tolerance must not be as loose as that slope.
    multipliers = {}
    pull = np.clip(_or_else(slopes_at(at_start, 1)[0], slopes[0]), GENTLEST_PULL * slopes[0], slopes[0])
    for index, node in program.cones.items():
        norms = _or_else(row_norms[index], _or_else(np.abs(sweep.arguments[index]).max(axis=0), 1.0))
        softenings[index] = begin(node, np.square(norms) * np.sqrt(size) / (FIRST_PENALTY * pull))
        multipliers[index] = FIRST_MULTIPLIER * pull / np.sqrt(size) / norms
    most_unit = float(min(1.0, max(pull, abs(at_start.outputs[0]))))
    # Far out, a curved term is so steep that a cost which is real would pass for its rounding.
    least = gentlest(term_slopes(program, scale, sweep, probe, length), float(pull if earlier else slopes[0]))
    scales = Scales(scale, slopes, most_unit, least)
    if earlier is not None and x is not None:
        here, origin = (tape.forward(tape.affine(point), exact_kernel).outputs[0] for point in (x, np.zeros(size)))
        scales = scales.after(earlier.scales, here - origin)
    scales = scales._replace(most_unit=min(scales.most_unit, _coefficients(tape)))
    growth = 1.0 if earlier is None else earlier.growth * float(np.max(scale / earlier.scales.variables))
    return Calibration(scales, row_norms, softenings, multipliers, growth)


def _coefficients(tape: Tape) -> float:
    """The sum of those of the objective's terms. Unlike a slope, it is small in a small objective at any scale."""
    return sum(np.abs(weights).sum() for weights in tape.seeds[0].values()) or 1.0


def is_alike(first: Calibration, second: Calibration) -> bool:
    """Whether multipliers that suit one problem are of a size to suit the other."""
    pairs = [(first.scales.variables, second.scales.variables), (first.scales.slopes, second.scales.slopes)]
    pairs += [(first.multipliers[index], second.multipliers[index]) for index in first.multipliers]
    return all(np.all((a <= ALIKE * b) & (b <= ALIKE * a)) for a, b in pairs)


def _uneven(size: int) -> Array:
    """A few random numbers may all be small or cancel; these neither."""
    return np.array([1.0, -0.7, 1.3, 0.8, -1.2, -0.9, 1.1, 0.6])[:size]


def _first_mu(node: Node, u: Array, response: Array | None, length: float) -> Array | float:
    u = without_outliers(u)
    squares = np.einsum("ij,ij->j", u, u)
    if response is not None:
        squares += length**2 * np.einsum("ij,ij->j", node.grouped(response), node.grouped(response))
    starts = np.cumsum(node.parts) - node.parts
    sizes = _or_else(np.sqrt(np.add.reduceat(squares, starts) / (2 * node.width * node.parts)), 1.0)
    mu = FIRST_MU[node.rule.smoothing] * node.rule.natural_mu(sizes)
    return by_group(node, mu) if node.rule.smoothing is Smoothing.CENTRED else np.repeat(mu, node.parts)


def _nonlinear_row_norms(
    tape: Tape, program: Program, sweep: Sweep, scale: Array, random: np.random.Generator
) -> dict[int, Array]:
    squares = {index: np.zeros(node.groups) for index, node in program.cones.items() if node.layer.nonlinear}
    for _ in range(ROW_PROBES if squares else 0):
        changes: dict[int, Array] = {}
        tape.tangent(sweep, tape.linear(scale * random.standard_normal(len(scale))), changes)
        for index, total in squares.items():
            total += np.square(changes[index]).mean(axis=0) / ROW_PROBES
    return {index: _or_else(np.sqrt(total), 0.0) for index, total in squares.items()}


def _mend_landings(slopes: Array, means: Array) -> None:
    """A probe that lands on a function's minimiser reads next to no slope. Its mean slope on the way stands in."""
    means = np.abs(means)
    np.copyto(slopes, means, where=(slopes > 0) & (slopes < LANDED * means) & np.isfinite(means))


def _unsmoothed(kernel: Kernel) -> Kernel:
    """Just past a kink, a smoothed atom shows only a little of its slope."""

    def sharp(index: int, node: Node, u: Array) -> tuple[Array, Array]:
        kinked = node.role is Role.ATOM and node.rule.smoothing is Smoothing.CENTRED
        return node.rule.exact(u) if kinked else kernel(index, node, u)

    return sharp


def _fill_zeros(
    slopes: Array, row_norms: dict[int, Array], tape: Tape, sweep: Sweep, probe: Affines, length: float
) -> None:
    """Give the functions and rows that have been flat so far their change over `length` times the probe."""
    changes: dict[int, Array] = {}
    outputs = tape.tangent(sweep, probe, changes)[None, :-1]
    for known, change in [(slopes, outputs), *((norms, changes[index]) for index, norms in row_norms.items())]:
        np.copyto(known, _or_else(np.sqrt(np.square(length * change).mean(axis=0)), 0.0), where=known == 0)


def _or_else(values: Array, fallback: Array | float) -> Array:
    return np.where((values > 0) & (values < np.inf), values, fallback)
