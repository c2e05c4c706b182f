"""The walk over an expression tree. What each atom means is in the tables that the walker is given."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from math import prod
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from cvxpy import Constant, Expression, Variable
from cvxpy.error import ParameterError, SolverError

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import Matrices, dense, require_finite
from cvxpy_rls.compiler.graph import Constraint, Graph
from cvxpy_rls.compiler.internals import class_name
from cvxpy_rls.compiler.parameters import Parameters, Varying
from cvxpy_rls.cones.cone import Cone
from cvxpy_rls.oracles.maps.linear import Diagonal, LinearMap
from cvxpy_rls.oracles.tape import Role
from cvxpy_rls.runtime.memory import available_bytes
from cvxpy_rls.runtime.waiting import checkpoint

# Rewrites one CVXPY expression or constraint, by class name: names outlive CVXPY's module layout.
Table: TypeAlias = Mapping[str, Callable[["Walker", Any], Any]]

# A product that makes at most this many triplets is folded into them; a larger one keeps its matrix by reference.
FOLD_DENSE = 5_000
FOLD_SPARSE = 100_000

# So is a small matrix or a column that gives each entry this few terms. CVXPY broadcasts by such products, with ones.
FEW_TERMS = 4

# Entries that are long sums are computed once, not repeated, when repeating them would make this many triplets.
REPEAT_LIMIT = 50_000

# The least that a solve holds for an entry of a variable and of any other expression. Small ones are not counted.
VARIABLE_BYTES = 200
ENTRY_BYTES = 30
COUNTED_FROM = 100_000

# These only move the entries of one argument, or turn their signs. The walk goes through them to the Parameter itself.
_MOVING = {"index", "special_index", "transpose", "reshape", "Promote", "broadcast_to", "NegExpression"}

# The rules of these never look at the numbers of a constant argument, so its Parameters can stay Parameters.
_FOLLOWING = {
    *_MOVING,
    *("AddExpression", "Hstack", "Vstack", "Concatenate", "multiply", "DivExpression", "MulExpression"),
    *("maximum", "minimum", "Variable", "Inequality", "Equality", "NonPos", "NonNeg", "Zero", "SOC", "PSD", "ExpCone"),
}


def _evaluated(constant: Any) -> Any:
    """Many of CVXPY's atoms cannot evaluate a sparse argument. Only then is it made dense."""
    if not constant.args:
        return constant.value
    leaves = [leaf for leaf in constant.constants() + constant.parameters() if sp.issparse(leaf.value)]
    if not leaves:
        return constant.value
    with suppress(ValueError, TypeError, IndexError, NotImplementedError):
        value = constant.value
        if value is None or (np.shape(value) == constant.shape and getattr(value, "dtype", None) != np.dtype(object)):
            return value
    return constant.tree_copy({id(leaf): Constant(dense(leaf.value)) for leaf in leaves}).value


def _is_foldable(height: int, width: int, entries: int, limit: int, vectors: Affine) -> bool:
    terms = entries * max(1.0, vectors.fan)
    is_thin = terms <= FEW_TERMS * height and (width == 1 or entries <= FOLD_DENSE)
    return height == 1 or terms * (vectors.size // width) <= limit or is_thin


class Walker:
    def __init__(self, table: Table, matrices: Matrices, parameters: Parameters | None = None) -> None:
        self.graph = Graph()
        self.constraints: list[Constraint] = []
        self.variables: list[tuple[Any, Affine]] = []
        self.label = "the objective"
        self.real_parts: dict[int, Any] = {}  # by the id of the constraint on the imaginary part
        self.entries: dict[int, Affine] = {}  # by the id of the variable, which its copies share
        self.shortcuts: list[Table] = []  # tried before the atom's arguments are read; a shortcut declines with None
        self._needed = self._available = 0.0
        self._table = table
        self._matrices = matrices
        self._functions: dict[int, tuple[Any, Affine]] = {}  # holding the expression keeps its id in use
        self._parameters = parameters
        self._is_following = False  # whether the rule at work is among `_FOLLOWING`
        self._terms: dict[int, tuple[Any, Affine]] = {}  # like `_functions`, for constants with Parameters
        self._term_starts: list[tuple[int, int]] = []  # in the columns, and in the Parameters' numbers

    def rewrite(self, item: Any) -> Any:
        checkpoint()
        if (name := class_name(item)) not in self._table:
            kind = type(item).__name__
            raise SolverError(f"RLS has no rule for {kind}, which is used in {self.label}. Use another solver for it.")
        if self._parameters is None:
            return self._table[name](self, item)
        outer, self._is_following = self._is_following, name in _FOLLOWING
        if not self._is_following:  # a rule may read a value behind the walker's back
            for part in (*item.args, *(item.get_data() or ())):
                if isinstance(part, Expression) and part.is_constant():
                    self._parameters.pin(part)
        result = self._table[name](self, item)
        self._is_following = outer
        return result

    def follows(self, expression: Any) -> bool:
        """Whether it is a constant whose Parameters stay Parameters in the graph."""
        return self._is_following and expression.is_constant() and bool(expression.parameters()) and expression.size > 0

    def function(self, expression: Any) -> Affine:
        """The expression's entries, in row-major order."""
        if self.follows(expression):
            return self._varying_term(expression)
        known = self._functions
        # Arguments go first, from a stack of our own, so that the depth of the tree never meets Python's limit.
        pending = [] if id(expression) in known else [(expression, False)]
        while pending:
            node, ready = pending.pop()
            if id(node) in known:
                continue
            if ready:
                known[id(node)] = node, self.rewrite(node)
            elif 0 in node.shape:
                known[id(node)] = node, Affine.constant(np.zeros(0))
            elif node.is_constant():
                known[id(node)] = node, Affine.constant(self.array(node))
            elif (whole := self._shortcut(node)) is not None:
                known[id(node)] = node, whole
            else:
                self._budget(node)
                pending.append((node, True))
                # A constant may be a large matrix, which only its atom's rule knows what to do with.
                arguments = (arg for arg in reversed(node.args) if isinstance(arg, Expression))
                pending += [(argument, False) for argument in arguments if not argument.is_constant()]
        return known[id(expression)][1]

    def _varying_term(self, constant: Any) -> Affine:
        if id(constant) not in self._terms:
            is_moved = class_name(constant) in _MOVING and constant.args[0].size < COUNTED_FROM
            function = self.rewrite(constant) if is_moved else self._new_term(constant)
            self._terms[id(constant)] = constant, function
        return self._terms[id(constant)][1]

    def _new_term(self, constant: Any) -> Affine:
        assert self._parameters is not None
        first = self._parameters.count
        term = self._parameters.term(constant, lambda: dense(_evaluated(constant)))
        source = self.graph.add_product(term, Affine.constant(np.ones(1)))
        self._term_starts.append((source.start, first))
        return source.value.only(term.huge == 0).shifted(term.huge)

    def side(self, constant: Any, function: Affine) -> Array:
        """`Constraint.side`, for a constant expression and its entries."""
        sizes = np.abs(function.offset)
        if self.follows(constant):
            columns, numbers = np.array(self._term_starts).T
            terms = np.searchsorted(columns, function.columns, side="right") - 1
            sizes[function.rows] = -(function.columns - columns[terms] + numbers[terms])
        return sizes

    def times_varying(self, constant: Any, shape: tuple[int, int], vectors: Affine, transposed: bool) -> Affine:
        """Like `times`, for a constant that the walk `follows`. It is read in this shape, and then maybe transposed."""
        assert self._parameters is not None
        height, width = shape[::-1] if transposed else shape
        is_folded = _is_foldable(height, width, height * width, FOLD_DENSE, vectors)

        def read() -> Matrix:
            value = _evaluated(constant)
            matrix = (value if sp.issparse(value) and not is_folded else dense(value)).reshape(shape)
            return matrix.T if transposed else matrix

        return self.through(self._parameters.factor(constant, (shape, transposed), read, is_folded), vectors)

    def scaled_by_varying(self, constant: Any, function: Affine, shape: tuple[int, ...], power: int) -> Affine:
        """Each entry times that of a constant which the walk `follows`, to the power 1 or -1."""
        assert self._parameters is not None
        shape = () if constant.size == 1 else shape

        def read() -> Array:
            factors = dense(_evaluated(constant)).reshape(constant.shape if shape else ())
            return (factors if factors.shape == shape else np.broadcast_to(factors, shape)).reshape(-1) ** power

        return self.through(self._parameters.factor(constant, (shape, power), read, True), function)

    def _shortcut(self, atom: Any) -> Affine | None:
        for table in self.shortcuts:
            if (shortcut := table.get(type(atom).__name__)) and (whole := shortcut(self, atom)) is not None:
                return whole
        return None

    def _budget(self, expression: Any) -> None:
        """Refuse on the way down the tree, before anything of this size is allocated."""
        if (size := prod(expression.shape)) < COUNTED_FROM:
            return
        is_variable = isinstance(expression, Variable)
        is_full = is_variable and not (expression.attributes["diag"] or expression.attributes["sparsity"])
        self._available = self._available or available_bytes()
        self._needed += size * (VARIABLE_BYTES if is_full else ENTRY_BYTES)
        if self._needed > self._available:
            name = f"The variable {expression.name()}" if is_variable else f"The term {type(expression).__name__}"
            raise MemoryError(
                f"{name} in {self.label} has {size:,} entries. With it the solve needs over "
                f"{self._needed / 1e9:.3g} GB, and {self._available / 1e9:.3g} GB is available."
            )

    def value(self, constant: Any) -> Any:
        """A constant expression's value as CVXPY holds it: dense or sparse, and not copied."""
        if self._parameters is not None:
            self._parameters.pin(constant)
        value = _evaluated(constant)
        if value is None:
            names = ", ".join(parameter.name() for parameter in constant.parameters() if parameter.value is None)
            raise ParameterError(f"The Parameter {names} in {self.label} has no value. Give it one before solving.")
        return value

    def array(self, constant: Any) -> Array:
        return dense(self.value(constant)).reshape(constant.shape)

    def broadcast(self, expression: Any, shape: tuple[int, ...]) -> Affine:
        function = self.function(expression)
        if function.size == prod(shape):
            return function
        return self.select(function, np.broadcast_to(function.positions.reshape(expression.shape), shape))

    def select(self, function: Affine, entries: Array) -> Affine:
        if entries.size * (function.fan - FEW_TERMS) > REPEAT_LIMIT and entries.size > 2 * function.size:
            function = self.through(Diagonal(1.0, function.size), function)
        return function.take(entries)

    def through(self, matrix: LinearMap, vectors: Affine) -> Affine:
        """The map applied to each of the vectors that lie one after another."""
        if len(vectors.values) == 0 and not isinstance(matrix, Varying):
            return Affine.constant(matrix.forward(vectors.offset.reshape(-1, matrix.shape[1])))
        return self.graph.multiply(matrix, vectors).value

    def times(self, matrix: Matrix, vectors: Affine, owner: Any = None, transposed: bool = False) -> Affine:
        """Like `through`, for a matrix of numbers. See `Matrices.find` for its owner."""
        height, width = matrix.shape
        copies = vectors.size // width
        entries, limit = (matrix.nnz, FOLD_SPARSE) if sp.issparse(matrix) else (matrix.size, FOLD_DENSE)
        if not _is_foldable(height, width, entries, limit, vectors):
            stored, sign = self._matrices.find(matrix, owner, transposed)
            product = self.through(stored, vectors)
            return product if sign > 0 else -product
        if sp.issparse(matrix):
            triplets = matrix.tocoo()
            rows, columns, weights = triplets.row.astype(np.intp), triplets.col.astype(np.intp), triplets.data
        else:
            rows, columns = np.nonzero(matrix)
            weights = matrix[rows, columns]
        require_finite(weights)
        if copies > 1:
            copy = np.arange(copies)[:, None]
            rows, columns, weights = rows + height * copy, columns + width * copy, np.tile(weights, copies)
        return vectors.transformed(rows, columns, weights.astype(float), height * copies)

    def apply(self, rule: Rule, argument: Affine, atom: Any, width: int = 1) -> Affine:
        return self.graph.apply(rule, argument, width, type(atom).__name__).value

    def require(self, cone: Cone, argument: Affine, width: int = 1, role: Role = Role.CONSTRAINT) -> Constraint:
        require_finite(argument.values, argument.offset)
        constraint = Constraint(cone, argument, width, role, self.label)
        if argument.size:
            self.constraints.append(constraint)
        return constraint
