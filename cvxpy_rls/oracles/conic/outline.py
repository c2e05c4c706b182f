"""The size that a tape would have if it were unfolded, from its links alone."""

import math

from cvxpy_rls.atoms.spectral import Trace
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.linear import SecondOrder, Semidefinite
from cvxpy_rls.conic_form import Outline
from cvxpy_rls.oracles.conic.epigraph_rows import has_rows
from cvxpy_rls.oracles.conic.prices import summed_stages
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.tape import Node, Product, Role, Tape
from cvxpy_rls.sets.balls import Ball
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.matrix_sets import Eigenvalues, SingularValues
from cvxpy_rls.sets.permutahedron import Permutahedron

# What decomposing a matrix costs for each entry, and for each entry times its side, in dense entries read.
ENTRY_COST = 130.0
CUBE_COST = 0.3

# Likewise for a row and an entry of a Gram matrix.
GRAM_COST = 0.06


def outline(tape: Tape, jacobians: Jacobians) -> Outline | None:
    """None for data that is known only by its products, and for atoms that neither kind of step takes."""
    atoms = [node.rule for node in tape.nodes.values() if node.role is Role.ATOM]
    if jacobians.opaque or not all(isinstance(rule, Support) or has_rows(rule, is_priced=True) for rule in atoms):
        return None
    # An atom's value becomes a variable, so the rows above it are no longer than their own terms.
    lengths, reaches, rows, kinks, entries, pairs = [1.0], [float(tape.variables)], 0, 0, 0.0, 0.0
    summed, setup = summed_stages(tape, jacobians), 0.0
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
            entries, setup = entries + tape.variables**2, setup + GRAM_COST * size * tape.variables**2
            continue
        dual_set = stage.rule.dual_set if isinstance(stage.rule, Support) else None
        added = size * len(set(dual_set.weights)) if isinstance(dual_set, Permutahedron) else 0
        rows, kinks = rows + size + added, kinks + _kinks(stage, dual_set)
        entries, pairs = entries + size * length + added + stage.rule.data_work, pairs + size * length**2
    decompositions = sum(_decompositions(node) for node in tape.nodes.values())
    return Outline(rows, kinks, any(isinstance(rule, Support) for rule in atoms), entries, pairs, decompositions, setup)


def _kinks(node: Node, dual_set: ConvexSet | None) -> int:
    """A norm and a second-order cone have one for each group."""
    return 0 if dual_set is None else node.groups if isinstance(dual_set, Ball | SecondOrder) else node.layer.size


def _decompositions(node: Node) -> float:
    kind = node.rule.dual_set if isinstance(node.rule, Support) else node.rule
    if isinstance(kind, Semidefinite | Eigenvalues | SingularValues | Trace):
        return node.layer.size * (ENTRY_COST + CUBE_COST * math.sqrt(node.width))
    return 0.0
