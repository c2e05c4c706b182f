"""A variable written as over - under, with no equality between them.

Their difference becomes a variable in place of `over`. That leaves `under` with the two bounds as rows of its own.
"""

import numpy as np

from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.presolve.reductions.rows import multiples
from cvxpy_rls.compiler.presolve.table.flat import Flat, firsts, marked
from cvxpy_rls.compiler.presolve.table.shapes import trends
from cvxpy_rls.compiler.presolve.table.signs import all_signed, bounds, halve, known_signs
from cvxpy_rls.compiler.presolve.table.trail import Formula


def join_splits(flat: Flat) -> bool:
    if np.count_nonzero(flat.is_bound) < 2:
        return False
    lower, upper = bounds(flat)
    side = np.isfinite(lower) * 1 - np.isfinite(upper)
    terms, size = flat.on_variables, len(side)
    terms = terms.only((side[terms.columns] != 0) & ~flat.is_bound[terms.rows])
    # Each part has a cost, and a use that it shares.
    if np.count_nonzero(np.bincount(terms.columns) > 1) < 2:
        return False
    signs = known_signs(flat)
    is_signed = all_signed(flat, signs)
    pushes = np.sign(terms.values) * (trends(flat) + signs * is_signed)[terms.rows] * side[terms.columns]
    # Costs push a part to its bound. Whatever else reads one part must read only the difference.
    shared = marked(terms.rows[pushes <= 0], flat.forms.size)[terms.rows]
    parts = np.flatnonzero(marked(terms.columns[shared], size) & marked(terms.columns[~shared], size))
    if len(parts) < 2:
        return False
    reads = terms.only(shared)
    vectors = Affine(reads.columns, reads.rows, reads.values * side[reads.columns], np.zeros(size))
    unders, overs, factors = multiples(vectors, parts)
    paired = (factors < 0) & ((vectors.take(unders) - vectors.take(overs).scaled(factors)).merged().lengths() == 0)
    chosen = np.flatnonzero(paired)[firsts(overs[paired])]
    unders, overs, factors = unders[chosen], overs[chosen], factors[chosen]
    kept = flat.worth_it(np.append(overs, unders))[: len(overs)]
    if not kept.any():
        return False
    unders, overs = unders[kept], overs[kept]
    halve(flat, terms.rows[marked(overs, size)[terms.columns] & is_signed[terms.rows]], signs)
    under = Affine.picking(unders).scaled(factors[kept] * side[unders] * side[overs])
    differences = flat.add_variables(Formula(overs, Affine.picking(overs) + under), flat.home[overs])
    flat.eliminate(overs, differences - under)
    flat.report["split variables"] += len(overs)
    return True
