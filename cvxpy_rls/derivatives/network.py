"""A model as stages, each of which reads an affine function of earlier ones, and its linearisation at a point.

Block 0 is x, block 1 holds the perturbations, whose value is zero, and every stage's output is a further block. A
constraint is a stage too: the support function of its multipliers' cone, with weight 1 in the objective.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.derivatives.perturbations import Form
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.records import Record

VARIABLES = 0
PERTURBATIONS = 1

# Values or adjoints by block. A block that is missing is zero.
Vectors: TypeAlias = dict[int, Array]


class Reading(Record):
    """An affine function of the blocks."""

    matrices: dict[int, sp.csr_array]
    offset: Array

    @cached_property
    def _transposes(self) -> dict[int, sp.csc_array]:
        return {block: matrix.T for block, matrix in self.matrices.items()}

    @property
    def squared(self) -> "Reading":
        return Reading({block: matrix.power(2) for block, matrix in self.matrices.items()}, self.offset)

    def linear(self, blocks: Vectors) -> Array:
        shares = [matrix @ blocks[block] for block, matrix in self.matrices.items() if block in blocks]
        return sum(shares[1:], shares[0]) if shares else np.zeros(len(self.offset))

    def scatter(self, weights: Array, adjoints: Vectors) -> None:
        """Add the adjoint. The perturbations get theirs only if they have an entry already."""
        for block, matrix in self._transposes.items():
            if block in adjoints:
                adjoints[block] = adjoints[block] + matrix @ weights
            elif block != PERTURBATIONS:
                adjoints[block] = matrix @ weights


class Atoms(Record):
    """A rule on groups of entries, which lie as a (width, groups) array."""

    block: int
    argument: Reading
    rule: Rule
    width: int
    is_constraint: bool
    names: list[tuple[str, int]]  # of the atoms or constraints that were merged here, with the number of their groups

    @property
    def size(self) -> int:
        return len(self.argument.offset) // self.width

    @property
    def has_multipliers(self) -> bool:
        """Whether its slope is an unknown of its own, as at a kink or a constraint."""
        return self.rule.smoothing is Smoothing.CENTRED

    def name_of(self, group: int) -> str:
        ends = np.cumsum([count for _, count in self.names])
        return self.names[int(np.searchsorted(ends, group, side="right"))][0]


class Products(Record):
    """A data matrix times vectors that lie one after another."""

    block: int
    argument: Reading
    map: LinearMap

    @property
    def copies(self) -> int:
        return len(self.argument.offset) // self.map.shape[1]

    @property
    def size(self) -> int:
        return self.copies * self.map.shape[0]

    def through(self, product: Callable[[Array], Array], vectors: Array) -> Array:
        return product(vectors if self.copies == 1 else vectors.reshape(self.copies, -1)).reshape(-1)

    def each(self, product: Callable[[Array], Array], vectors: Array) -> Array:
        return np.concatenate([product(vector) for vector in vectors.reshape(self.copies, -1)])


class Perturbation(NamedTuple):
    form: Form
    outputs: slice  # of block 1
    operand: slice  # of `Network.operands`


class Network(Record):
    variables: int
    stages: list[Atoms | Products]
    objective: Reading
    perturbations: list[Perturbation]
    operands: Reading

    @cached_property
    def atoms(self) -> list[Atoms]:
        return [stage for stage in self.stages if isinstance(stage, Atoms)]

    @cached_property
    def perturbed_entries(self) -> int:
        return self.perturbations[-1].outputs.stop if self.perturbations else 0

    def stage(self, block: int) -> Atoms | Products:
        return self.stages[block - PERTURBATIONS - 1]


# An array of (width, groups) for some of the stages of atoms.
ByStage: TypeAlias = dict[Atoms, Array]

# The value and the slope of a stage's groups at an argument.
Kernel: TypeAlias = Callable[[Atoms, Array], tuple[Array, Array]]


class Linearisation:
    """The network at x. J is the Jacobian of the atoms' arguments, with inner atoms replaced by their tangents."""

    def __init__(self, network: Network, x: Array, kernel: Kernel) -> None:
        self.network = network
        self.x = x
        self.values: Vectors = {VARIABLES: x}
        self.arguments: ByStage = {}
        self.slopes: ByStage = {}
        for stage in network.stages:
            u = stage.argument.linear(self.values) + stage.argument.offset
            if isinstance(stage, Products):
                self.values[stage.block] = stage.through(stage.map.forward, u)
            else:
                self.arguments[stage] = u = u.reshape(stage.width, -1)
                self.values[stage.block], self.slopes[stage] = kernel(stage, u)
        seed = {PERTURBATIONS: np.zeros(network.perturbed_entries)}
        network.objective.scatter(np.ones(1), seed)
        self.adjoints = self.pull({}, seed)  # the Lagrangian's derivative in each block
        self.gradient = self.adjoints[VARIABLES]

    def weights(self, stage: Atoms) -> Array:
        """Of its groups in the Lagrangian. Only rounding makes one negative."""
        return np.maximum(self.adjoints.get(stage.block, np.zeros(stage.size)), 0.0)

    def push(self, moves: Vectors) -> tuple[ByStage, Vectors]:
        """How the atoms' arguments and all the blocks follow a move of x and of the perturbations."""
        blocks = dict(moves)
        arguments = {}
        for stage in self.network.stages:
            du = stage.argument.linear(blocks)
            if isinstance(stage, Atoms):
                arguments[stage] = du = du.reshape(stage.width, -1)
                if not stage.is_constraint:
                    blocks[stage.block] = np.einsum("dg,dg->g", self.slopes[stage], du)
            elif du.any():
                blocks[stage.block] = stage.through(stage.map.forward, du)
        return arguments, blocks

    def pull(self, forces: Mapping[Atoms, Array], seed: Vectors | None = None) -> Vectors:
        """The adjoint of `push`, from weights on the atoms' arguments and on the blocks."""
        adjoints = {VARIABLES: np.zeros(len(self.x))} | (seed or {})
        for stage in reversed(self.network.stages):
            outer = adjoints.get(stage.block)
            if isinstance(stage, Products):
                if outer is not None and outer.any():
                    stage.argument.scatter(stage.through(stage.map.adjoint, outer), adjoints)
                continue
            force = forces.get(stage)
            if outer is not None:
                passed = self.slopes[stage] * outer
                force = passed if force is None else force + passed
            if force is not None:
                stage.argument.scatter(force.reshape(-1), adjoints)
        return adjoints

    def row_squares(self, weights: Array, slopes: ByStage) -> ByStage:
        """Σ_j weights_j J_ij², for J with these slopes. Paths from one variable to one entry are added in squares."""
        blocks = {VARIABLES: weights}
        rows = {}
        for stage in self.network.stages:
            squares = stage.argument.squared.linear(blocks)
            if isinstance(stage, Products):
                blocks[stage.block] = stage.each(stage.map.squared_forward, squares)
            else:
                rows[stage] = squares.reshape(stage.width, -1)
                blocks[stage.block] = np.sum(np.square(slopes[stage]) * rows[stage], axis=0)
        return rows

    def column_squares(self, weights: Mapping[Atoms, Array], seed: Vectors | None = None) -> Array:
        """Σ_i weights_i J_ij², likewise. The seed holds weights on the blocks."""
        blocks = {VARIABLES: np.zeros(len(self.x))} | (seed or {})
        for stage in reversed(self.network.stages):
            outer = blocks.get(stage.block)
            if isinstance(stage, Products):
                if outer is not None and outer.any():
                    stage.argument.squared.scatter(stage.each(_column_squares(stage.map), outer), blocks)
            elif outer is not None or stage in weights:
                squares = weights.get(stage, 0.0) + np.square(self.slopes[stage]) * (0.0 if outer is None else outer)
                stage.argument.squared.scatter(squares.reshape(-1), blocks)
        return blocks[VARIABLES]


def _column_squares(matrix: LinearMap) -> Callable[[Array], Array]:
    """Equal weights need no pass over the data."""
    return lambda w: w[0] * matrix.column_squares if (w == w[0]).all() else matrix.squared_adjoint(w)
