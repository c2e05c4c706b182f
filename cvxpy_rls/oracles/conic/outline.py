"""The size that a tape's conic form would have, from its links alone."""

import math

from cvxpy_rls import costs
from cvxpy_rls.conic_form import Outline
from cvxpy_rls.oracles.conic.prices import summed_stages
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.tape import Product, Role, Tape


def outline(tape: Tape, jacobians: Jacobians) -> Outline:
    summed = summed_stages(tape, jacobians)
    # By block of the tape: the variables in each of its entries, and in all of them together. An atom's value becomes
    # a variable, so the rows above it are no longer than their own terms.
    lengths, reaches = [1.0], [float(tape.variables)]
    rows = kinks = 0
    entries = pairs = decompositions = setup = 0.0
    for index, stage in enumerate(tape.stages):
        size, links = stage.layer.size, stage.layer.links
        reach = sum(min(reaches[link.block], link.map.shape[1] * lengths[link.block]) for link in links)
        length = min(sum(link.map.entries * lengths[link.block] for link in links) / size, reach)
        if isinstance(stage, Product):
            lengths.append(min(length * stage.map.entries / stage.map.shape[0], reach))
            reaches.append(reach)
            continue
        lengths.append(1.0)
        reaches.append(stage.groups)
        if index in summed:
            entries += tape.variables**2
            setup += costs.DENSE_FLOP * size * tape.variables**2
            continue
        footprint = stage.rule.footprint(stage.width)
        extra_rows = stage.groups * footprint.extra_rows
        rows += size + extra_rows
        kinks += stage.groups * footprint.kinks
        entries += size * length + extra_rows + stage.rule.data_work
        pairs += size * length**2
        if footprint.is_spectral:
            decompositions += costs.decomposition(size, math.sqrt(stage.width))
    has_two_forms = any(node.role is Role.ATOM and node.rule.prefers_cones(node.width) for node in tape.nodes.values())
    quadratic_entries = sum(node.rule.data_work for node in tape.nodes.values())
    return Outline(rows, kinks, has_two_forms, entries, quadratic_entries, pairs, decompositions, setup)
