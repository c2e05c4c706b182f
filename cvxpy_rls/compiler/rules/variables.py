"""Variables: their free entries become the solver's variables, and their other attributes become constraints."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression
from cvxpy.error import SolverError

from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import dense
from cvxpy_rls.compiler.rules.arguments import matrices
from cvxpy_rls.compiler.rules.constraints import at_most_zero
from cvxpy_rls.compiler.walker import Walker
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.oracles.tape import Role

MIRRORED = {"symmetric", "PSD", "NSD", "hermitian"}


def variable(walk: Walker, leaf: Any) -> Affine:
    attributes = {name for name, value in leaf.attributes.items() if value}
    if any(np.size(leaf.attributes[name]) for name in attributes & {"boolean", "integer"}):
        raise SolverError(f"RLS solves continuous problems, but the variable {leaf.name()} is integer or boolean.")
    if leaf.id not in walk.entries:
        walk.entries[leaf.id] = _entries(walk, leaf, attributes)
        walk.variables.append((leaf, walk.entries[leaf.id]))
    function = walk.entries[leaf.id]
    if attributes:
        label, walk.label = walk.label, f"the attributes of the variable {leaf.name()}"
        _constrain(walk, leaf, function, attributes)
        walk.label = label
    return function


def _entries(walk: Walker, leaf: Any, attributes: set[str]) -> Affine:
    if not attributes & {*MIRRORED, "diag", "sparsity"}:
        return walk.graph.variables(leaf.size).value
    positions = np.arange(leaf.size).reshape(leaf.shape)
    if "sparsity" in attributes:
        rows = owners = positions[tuple(leaf.sparse_idx)]
    elif "diag" in attributes:
        rows = owners = np.diagonal(positions, axis1=-2, axis2=-1).reshape(-1)
    else:
        rows, owners = positions.reshape(-1), np.minimum(positions, np.swapaxes(positions, -1, -2)).reshape(-1)
    free, columns = np.unique(owners, return_inverse=True)
    unknowns = walk.graph.variables(max(len(free), 1))  # an empty pattern gets an idle one, for its atoms to lie on
    return Affine(rows, columns + unknowns.start, np.ones(len(rows)), np.zeros(leaf.size))


def _constrain(walk: Walker, leaf: Any, function: Affine, attributes: set[str]) -> None:
    mirrored = bool(attributes & MIRRORED)
    free = function.rows[np.unique(function.columns, return_index=True)[1]] if mirrored else function.rows
    entries = function.take(free)
    if attributes & {"nonneg", "pos"}:
        at_most_zero(walk, -entries)
    if attributes & {"nonpos", "neg"}:
        at_most_zero(walk, entries)
    if "bounds" in attributes:
        for sign, bound in zip((-1.0, 1.0), leaf.bounds, strict=True):
            if (
                isinstance(bound, Expression)
                and walk.follows(bound)
                and not attributes & {*MIRRORED, "diag", "sparsity"}
            ):
                limit = walk.broadcast(bound, leaf.shape)
                at_most_zero(walk, (function - limit).scaled(sign), walk.side(bound, limit))
                continue
            value = walk.value(bound) if isinstance(bound, Expression) else bound
            ceilings = np.broadcast_to(sign * (dense(value) if sp.issparse(value) else np.asarray(value)), leaf.shape)
            if mirrored:  # an entry and its mirror image are one variable, under the tighter of their bounds
                ceilings = np.minimum(ceilings, np.swapaxes(ceilings, -1, -2))
            ceilings, bounded = ceilings.reshape(-1), free
            if attributes & {"diag", "sparsity"}:  # an entry that is always zero needs a row only if that fails
                bounded = np.union1d(free, np.flatnonzero(ceilings < 0))
            limits = ceilings[bounded].astype(float)
            at_most_zero(walk, function.take(bounded).scaled(sign).shifted(-limits), np.abs(limits))
    for name, sign in (("PSD", -1.0), ("NSD", 1.0)):
        if name in attributes:
            walk.require(Semidefinite(), matrices(function, leaf.shape).scaled(sign), leaf.shape[-1] ** 2, Role.DOMAIN)
