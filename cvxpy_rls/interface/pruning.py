"""A certificate of infeasibility without the rows that play no part in it.

An interior-point method gives every row a multiplier: both bounds of an idle variable, say, which cancel. So each group
of rows is weighted anew, by a t in [0, 1]. A linear program keeps the combination's gradient as it is and maximises its
constant, which drops what only weakens the proof and keeps every separate conflict. An atom enters as the row
"tangent <= output", and a product with a matrix as equalities with free weights.
"""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler import sweeps
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.graph import Application, Constraint, Multiplication
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.oracles.maps.external import Products
from cvxpy_rls.oracles.sharded.matrix import Sharded

# Beyond these, words are not worth the wait. The rows under a larger product keep their weights.
MOST_ENTRIES = 500_000
MOST_PARTS = 3_000  # constraints, atoms and products
MOST_SECONDS = 2.0

# The price of the certificate's whole size, relative to its constant. It drops rows that neither help nor harm.
SIZE_PRICE = 1e-3

# The gradient may move by this share of its terms, which gives the program an interior.
SLACK = 1e-8

# An interior point leaves about this much of a weight that should be zero.
LEAST_WEIGHT = 1e-3


def kept_shares(model: Model, certificate: Multipliers, x: Array) -> dict[Constraint, Array]:
    """The t of each group of each constraint, or nothing if they cannot be found. Tangents touch at x."""
    if len(model.constraints) + len(model.graph.sources) > MOST_PARTS or model.graph.columns > MOST_ENTRIES:
        return {}
    width = model.graph.columns
    weights, pulled = sweeps.reverse(model, certificate, 0.0)
    values = np.nan_to_num(sweeps.forward(model.graph, x), posinf=0.0, neginf=0.0)
    constraints = [each for each in model.constraints if each.groups]
    rows = [_combined(each.argument, pulled[each], each.groups, width) for each in constraints]
    equalities, their_weights = [], [np.zeros(0)]
    for source in model.graph.sources:
        outputs = slice(source.start, source.start + source.size)
        if isinstance(source, Application):
            tangent = _combined(source.argument, pulled[source], source.size, width)
            row = tangent - _combined(source.value, weights[outputs], source.size, width)
            if not isinstance(source.rule, Support):  # whose tangents pass through the origin
                row = row - _constants(row @ np.append(values, 1.0), width)
            rows.append(row)
        elif isinstance(source, Multiplication) and (product := _product(source, width)) is not None:
            equalities.append(product - _matrix(source.value, width))
            their_weights.append(weights[outputs])
    shares = _reweighted(sp.vstack(rows + equalities, format="csc"), np.concatenate(their_weights))
    if shares is None:
        return {}
    return dict(zip(constraints, np.split(shares, np.cumsum([each.groups for each in constraints])), strict=False))


def _reweighted(rows: sp.csc_array, free_weights: Array) -> Array | None:
    """The last rows have the free weights, and the last column has the constants."""
    bounded = rows.shape[0] - len(free_weights)
    present = np.append(np.ones(bounded), free_weights)
    gradients, constants = rows[:, :-1].T, rows[:, [-1]].toarray().ravel()
    if rows.nnz > MOST_ENTRIES or not constants @ present > 0:
        return None
    sizes = abs(gradients).sum(axis=0) * (np.arange(len(present)) < bounded)
    costs = sizes / (sizes.sum() or 1.0) - constants / (SIZE_PRICE * (constants @ present))
    terms = abs(gradients) @ np.abs(present)
    balance = sp.diags_array(1 / np.where(terms > 0, terms, 1.0)) @ gradients
    weights = cp.Variable(len(present))
    imbalance = balance @ weights - balance @ present
    rules = [imbalance <= SLACK, imbalance >= -SLACK, weights[:bounded] >= 0, weights[:bounded] <= 1]
    program = cp.Problem(cp.Minimize(costs @ weights), rules)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve(solver="RLS", algorithm="interior_point", eps=SLACK, time_limit=MOST_SECONDS)
    # Only words rest on it, so a point that keeps the gradient and does better need not be proved the best.
    if weights.value is None or np.abs(imbalance.value).max() > 100 * SLACK or costs @ weights.value > costs @ present:
        return None
    return np.where(weights.value > LEAST_WEIGHT, weights.value, 0.0)


def _product(source: Multiplication, width: int) -> sp.csr_array | None:
    height, length = source.map.shape
    if isinstance(source.map, Products | Sharded) or max(source.size, length) * length > MOST_ENTRIES:
        return None
    matrix = sp.csr_array(source.map.forward(np.eye(length)).T)
    return sp.kron(sp.eye_array(source.size // height), matrix, format="csr") @ _matrix(source.argument, width)


def _combined(function: Affine, weights: Array, groups: int, width: int) -> sp.csr_array:
    """A row for each group: the weighted sum of its entries."""
    entries = np.arange(function.size)
    return sp.csr_array((weights, (entries % groups, entries)), (groups, function.size)) @ _matrix(function, width)


def _matrix(function: Affine, width: int) -> sp.csr_array:
    slopes = sp.csr_array((function.values, (function.rows, function.columns)), (function.size, width + 1))
    return slopes + _constants(function.offset, width)


def _constants(values: Array, width: int) -> sp.csr_array:
    count = len(values)
    return sp.csr_array((np.array(values), (np.arange(count), np.full(count, width))), (count, width + 1))
