"""Rows of the Jacobian of a node's argument with respect to x, for the metric."""

from functools import cached_property, partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.oracles.curvature.gram import KeptGram
from cvxpy_rls.oracles.curvature.leverage import are_alike, leverage
from cvxpy_rls.oracles.curvature.product_term import opaque_stages
from cvxpy_rls.oracles.maps.linear import Diagonal, LinearMap
from cvxpy_rls.oracles.tape import Affines, Link, Node, Product, Sweep, Tape
from cvxpy_rls.protocol import Factor

# A problem keeps its whole Jacobians, dense, up to this many variables and this many numbers.
WHOLE_VARIABLES = 300
WHOLE_ENTRIES = 1_000_000


# With sparser rows than this share of the variables, and more variables than this, sparse Jacobians are the faster.
SPARSE_BELOW = 0.1
SPARSE_FROM = 80

# A first layer's sparse Jacobian is kept if its rows make up to this many pairs of nonzeros.
FIXED_PAIRS = 8e6

# A Gram matrix is kept from this many multiplications, where making it costs more than seeing what has changed.
KEPT_FROM = 3e7

# Sparser rows than this multiply faster as they are.
KEPT_DENSITY = 0.05


class Rows(Protocol):
    def fixed(self, index: int) -> Matrix | None:
        """The node's whole Jacobian, if it is sparse, small and the same at every point."""

    def kept_gram(self, index: int, weights: Array) -> Factor | None: ...

    def leverage(self, index: int) -> Array | None: ...

    def entries(self, index: int, chosen: Array) -> Matrix:
        """The gradients of these entries of the node's argument."""

    def combinations(self, index: int, directions: Array, groups: Array) -> Matrix:
        """For each i, the gradient of directions[i] · (group groups[i] of the node's argument)."""


class Jacobians:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._fixed: dict[int, Matrix | None] = {}
        self._all_rows: dict[int, Matrix] = {}
        self._grams: dict[int, KeptGram] = {}
        self._alike: dict[int, bool] = {}
        self._leverages: dict[int, Array | None] = {}

    @cached_property
    def opaque(self) -> set[int]:
        return opaque_stages(self._tape)

    @cached_property
    def whole(self) -> bool:
        size = self._tape.variables
        if (
            size > WHOLE_VARIABLES
            or size * sum(layer.size for layer in self._tape.layers()) > WHOLE_ENTRIES
            or self.opaque
        ):
            return False
        return size <= SPARSE_FROM or max(self.widths, default=0.0) > SPARSE_BELOW * size

    @cached_property
    def _identity(self) -> Affines:
        return self._tape.linear(np.eye(self._tape.variables))

    @cached_property
    def widths(self) -> list[float]:
        """For each stage, about how many variables an entry of its layer depends on."""
        tape, blocks, layers = self._tape, [1.0], []
        for stage in tape.stages:
            terms = sum(link.map.entries * blocks[link.block] for link in stage.layer.links)
            layers.append(min(terms / stage.layer.size, tape.variables))
            fan = stage.width if isinstance(stage, Node) else stage.map.entries / stage.map.shape[0]
            blocks.append(min(fan * layers[-1], tape.variables))
        return layers

    def at(self, sweep: Sweep) -> Rows:
        return _Whole(self, self._tape, sweep, self._identity) if self.whole else _Selected(self, self._tape, sweep)

    def fixed(self, index: int, rows: Rows) -> Matrix | None:
        if index not in self._fixed:
            layer, width = self._tape.nodes[index].layer, self.widths[index]
            sparse = width < SPARSE_BELOW * self._tape.variables and layer.size * width**2 <= FIXED_PAIRS
            self._fixed[index] = None
            if sparse and not layer.nonlinear:
                self._fixed[index] = jacobian = sp.csr_array(rows.entries(index, np.arange(layer.size)))
                jacobian.sum_duplicates()
        return self._fixed[index]

    def first_rows(self, index: int, chosen: Array) -> Matrix:
        """Of a first layer's Jacobian."""
        node = self._tape.nodes[index]
        return _pull(self._tape, node.layer.links, _selector(np.ones((len(chosen), 1)), chosen[:, None], node), {})

    def all_rows(self, index: int) -> Matrix:
        """Of a first layer, kept. A few equalities over many variables ask for them at every step."""
        if index not in self._all_rows:
            self._all_rows[index] = self.first_rows(index, np.arange(self._tape.nodes[index].layer.size))
        return self._all_rows[index]

    def leverage(self, index: int) -> Array | None:
        """Of each entry of a node's argument. None where they are alike, or where it changes with the point."""
        if index not in self._leverages:
            layer = self._tape.nodes[index].layer
            self._leverages[index] = None if layer.nonlinear or self.are_alike(index) else leverage(self._tape, layer)
        return self._leverages[index]

    def are_alike(self, index: int) -> bool:
        """Of a first layer's rows."""
        if index not in self._alike:
            self._alike[index] = are_alike(self._tape, self._tape.nodes[index].layer, partial(self.first_rows, index))
        return self._alike[index]

    def kept_gram(self, index: int, weights: Array) -> Factor | None:
        """Of a first layer's rows, if they are dense, and enough that keeping it pays."""
        size, width = self._tape.variables, self.widths[index]
        if self._tape.nodes[index].layer.nonlinear or width < KEPT_DENSITY * size:
            return None
        if index not in self._grams:
            if np.count_nonzero(weights != 0) * size**2 < KEPT_FROM:
                return None
            self._grams[index] = KeptGram(len(weights), size)
        factor, matrix = self._grams[index].near(partial(self.first_rows, index), weights)
        return Factor(None, np.array([factor]), matrix)


class _Whole:
    """One tangent sweep carries every variable's direction."""

    def __init__(self, jacobians: Jacobians, tape: Tape, sweep: Sweep, identity: Affines) -> None:
        self._tape, self._sweep, self._identity, self.kept_gram = tape, sweep, identity, jacobians.kept_gram
        self.leverage = jacobians.leverage

    @cached_property
    def _nested(self) -> dict[int, Array]:
        arguments: dict[int, Array] = {}
        self._tape.tangent(self._sweep, self._identity, arguments)
        return arguments

    def fixed(self, index: int) -> None:
        return None

    def _transposed(self, index: int) -> Array:
        layer, part = self._tape.nodes[index].layer, self._identity[index]
        return self._nested[index].reshape(-1, layer.size) if layer.nonlinear or part is None else part

    def entries(self, index: int, chosen: Array) -> Matrix:
        jacobian = self._transposed(index)
        return (jacobian if len(chosen) == jacobian.shape[1] else jacobian[:, chosen]).T

    def combinations(self, index: int, directions: Array, groups: Array) -> Matrix:
        node, jacobian = self._tape.nodes[index], self._transposed(index)
        if node.groups == 1:
            return directions @ jacobian.T
        if len(groups) > 8 * node.groups:  # gathering a group's Jacobian for each direction would take too much memory
            combined = np.empty((len(groups), len(jacobian)))
            for group in range(node.groups):
                combined[groups == group] = directions[groups == group] @ node.grouped(jacobian)[:, :, group].T
            return combined
        return np.einsum("ndi,id->in", node.grouped(jacobian)[:, :, groups], directions)


class _Selected:
    """A reverse sweep carries a sparse matrix that selects the rows, so the cost follows the rows asked for."""

    def __init__(self, jacobians: Jacobians, tape: Tape, sweep: Sweep) -> None:
        self._jacobians, self._tape, self._sweep, self.kept_gram = jacobians, tape, sweep, jacobians.kept_gram
        self.leverage = jacobians.leverage

    def fixed(self, index: int) -> Matrix | None:
        return self._jacobians.fixed(index, self)

    def entries(self, index: int, chosen: Array) -> Matrix:
        node = self._tape.nodes[index]
        if len(chosen) == node.layer.size <= WHOLE_ENTRIES / self._tape.variables and not node.layer.nonlinear:
            return self._jacobians.all_rows(index)
        return self._pull(index, _selector(np.ones((len(chosen), 1)), chosen[:, None], node))

    def combinations(self, index: int, directions: Array, groups: Array) -> Matrix:
        node = self._tape.nodes[index]
        if node.groups == 1:
            return self._pull(index, directions)
        columns = groups[:, None] + node.groups * np.arange(node.width)
        if len(groups) * node.layer.size <= 4 * directions.size:
            weights = np.zeros((len(groups), node.layer.size))
            np.put_along_axis(weights, columns, directions, axis=1)
            return self._pull(index, weights)
        return self._pull(index, _selector(directions, columns, node))

    def _pull(self, index: int, weights: Matrix) -> Matrix:
        return _pull(self._tape, self._tape.nodes[index].layer.links, weights, self._sweep.gradients)


def _pull(tape: Tape, links: list[Link], weights: Matrix, gradients: dict[int, Array]) -> Matrix:
    pending, count = dict[int, Matrix](), weights.shape[0]

    def scatter(links: list[Link], weights: Matrix) -> None:
        for block, rows, columns, matrix in links:
            share = _padded(_times(weights if rows is None else weights[:, rows], matrix), columns, tape.sizes[block])
            pending[block] = pending[block] + share if block in pending else share

    scatter(links, weights)
    while block := max(pending, default=0):
        stage, weights = tape.stages[block - 1], pending.pop(block)
        if isinstance(stage, Node):
            scatter(stage.layer.links, _through_node(weights, stage, gradients[block - 1]))
        else:
            scatter(stage.layer.links, _through_product(weights, stage))
    return pending[0] if pending else sp.csr_array((count, tape.variables))


def _selector(values: Array, columns: Array, node: Node) -> sp.csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    selector = sp.csr_array((values.flatten(), columns.flatten(), starts), shape=(len(values), node.layer.size))
    selector.eliminate_zeros()
    return selector


def _times(weights: Matrix, matrix: LinearMap) -> Matrix:
    if isinstance(matrix, Diagonal) and np.all(matrix.scale == 1):
        return weights
    return matrix.combine_rows(weights) if sp.issparse(weights) else matrix.adjoint(weights)


def _padded(share: Matrix, columns: slice | None, size: int) -> Matrix:
    if columns is None:
        return share
    if not sp.issparse(share) and 4 * share.shape[1] >= size:
        return np.pad(share, ((0, 0), (columns.start, size - columns.stop)))
    share = sp.csr_array(share)
    return sp.csr_array((share.data, share.indices + columns.start, share.indptr), shape=(share.shape[0], size))


def _through_node(weights: Matrix, node: Node, gradient: Array) -> Matrix:
    if not sp.issparse(weights):
        return (weights[:, None, :] * gradient).reshape(len(weights), -1)
    return weights @ _selector(gradient.T, np.arange(node.layer.size).reshape(gradient.shape).T, node)


def _through_product(weights: Matrix, stage: Product) -> Matrix:
    if not sp.issparse(weights):
        return stage.through(stage.map.adjoint, weights)
    if stage.copies == 1:
        return stage.map.combine_rows(weights)
    count, height = weights.shape[0], stage.map.shape[0]
    rows = stage.map.combine_rows(sp.csr_array(weights.reshape((count * stage.copies, height))))
    return sp.csr_array(rows.reshape((count, -1))) if sp.issparse(rows) else rows.reshape(count, -1)
