"""From a graph to the stages of a network. Small atoms of one kind, such as a Python loop makes, share a stage."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.forms.linker import MERGE_BELOW
from cvxpy_rls.compiler.graph import Application, Graph, Multiplication, Source
from cvxpy_rls.derivatives.network import PERTURBATIONS, VARIABLES, Atoms, Network, Perturbation, Products, Reading
from cvxpy_rls.derivatives.perturbations import Form
from cvxpy_rls.oracles.tape import Role


class Perturbed(Source):
    """A form of an operand and of the change in a constant. Its value is zero, so it has no depth."""

    form: Form
    operand: Affine
    constant: Any


class Staged(NamedTuple):
    network: Network
    members: dict[Atoms, list[Application]]  # side by side in the stage, in this order
    positions: Array  # of each of the graph's columns in its block


def staged(graph: Graph, objective: Affine) -> Staged:
    blocks = _blocks(graph)
    owners = np.zeros(graph.columns, dtype=np.int32)
    positions = np.zeros(graph.columns, dtype=np.int32)
    sizes = []
    for block, sources in enumerate(blocks):
        size = 0
        for source in sources:
            owners[source.start : source.start + source.size] = block
            positions[source.start : source.start + source.size] = np.arange(size, size + source.size)
            size += source.size
        sizes.append(size)

    def reading(function: Affine) -> Reading:
        matrices = {}
        of_triplets = owners[function.columns]
        for block in np.flatnonzero(np.bincount(of_triplets)).tolist():
            part = function.only(of_triplets == block)
            places = part.rows.astype(np.int32), positions[part.columns]
            matrices[block] = sp.csr_array((part.values, places), shape=(function.size, sizes[block]))
        offset = function.offset
        return Reading(matrices, offset if offset.any() else np.broadcast_to(0.0, offset.shape))

    stages: list[Atoms | Products] = []
    members = {}
    for block, sources in enumerate(blocks[PERTURBATIONS + 1 :], PERTURBATIONS + 1):
        first = sources[0]
        if isinstance(first, Multiplication):
            stages.append(Products(block, reading(first.argument), first.map))
            continue
        names = [(source.name, source.size) for source in sources]
        stage = Atoms(
            block, reading(_side_by_side(sources)), first.rule, first.width, first.role is not Role.ATOM, names
        )
        stages.append(stage)
        members[stage] = sources

    perturbations = []
    start = 0
    for source in blocks[PERTURBATIONS]:
        outputs = slice(int(positions[source.start]), int(positions[source.start]) + source.size)
        perturbations.append(Perturbation(source.form, outputs, slice(start, start + source.operand.size)))
        start += source.operand.size
    operands = stack([Affine.constant(np.zeros(0)), *(source.operand for source in blocks[PERTURBATIONS])])
    return Staged(
        Network(sizes[VARIABLES], stages, reading(objective), perturbations, reading(operands)), members, positions
    )


def _blocks(graph: Graph) -> list[list[Any]]:
    """The variables, the perturbations, and then the sources of each stage in an order that works."""
    stages: dict[Hashable, list[Source]] = {}
    for source in graph.sources:
        if isinstance(source, Application) and source.argument.size < MERGE_BELOW:
            stages.setdefault((source.depth, source.rule, source.width, source.role is Role.ATOM), []).append(source)
        elif isinstance(source, Application | Multiplication):
            stages[source] = [source]
    return [
        [source for source in graph.sources if type(source) is Source],
        [source for source in graph.sources if isinstance(source, Perturbed)],
        *sorted(stages.values(), key=lambda sources: (sources[0].depth, isinstance(sources[0], Multiplication))),
    ]


def _side_by_side(atoms: list[Application]) -> Affine:
    argument = stack([atom.argument for atom in atoms])
    if len(atoms) == 1 or atoms[0].width == 1:
        return argument
    grid = np.arange(argument.size).reshape(atoms[0].width, -1)
    parts = np.split(grid, np.cumsum([atom.size for atom in atoms])[:-1], axis=1)
    return argument.summed(np.concatenate(parts, axis=None), argument.size)
