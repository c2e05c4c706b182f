"""Variables that an equality defines: a named residual, the slack of a standard form, or one part of over - under.

A variable must occur in no other equality, so the states of a chain stay. So do the entries of a semidefinite matrix.
A variable's bounds become rows on its definition. What is left of over - under is then an epigraph variable.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.presolve.table.flat import Flat, firsts, is_linear, marked
from cvxpy_rls.compiler.presolve.table.shapes import in_matrices
from cvxpy_rls.compiler.presolve.table.signs import all_signed, halve, known_signs

# A row that could be solved for more variables, such as sum(w) == 1, defines none of them. Huber's QP has three.
MOST_CHOICES = 3

# A definition is copied to at most this many places, unless it is this short.
MOST_COPIES = 4


def solve_for(flat: Flat, pivots: Affine) -> None:
    """Eliminate each triplet's variable by the triplet's row, which holds no other of these variables."""
    rest = flat.read(pivots.rows)
    rest = rest.only(rest.columns != pivots.columns[rest.rows]).scaled(-1 / pivots.values)
    flat.drop(flat.owner[pivots.rows])
    flat.eliminate(pivots.columns, rest)


def remove_defined(flat: Flat) -> bool:
    if not flat.is_equality.any():
        return False
    terms, size = flat.on_variables, len(flat.maker)
    in_equality = flat.is_equality[terms.rows]
    once = (np.bincount(terms.columns[in_equality], minlength=size) == 1) & ~flat.is_state & ~in_matrices(flat)
    pivots = terms.only(in_equality & once[terms.columns])
    if not len(pivots.values):
        return False
    # A variable whose every entry could go comes before the odd entry of another, such as the weight of a rare word.
    is_whole = flat.shares(pivots.columns) == 1
    pivots = pivots.only(is_whole | ~marked(pivots.rows[is_whole], pivots.size)[pivots.rows])
    pivots = pivots.only(_is_cheap(flat, pivots) & (pivots.lengths() <= MOST_CHOICES)[pivots.rows])
    bounds = np.bincount(terms.columns[flat.is_bound[terms.rows] & ~flat.is_domain[terms.rows]], minlength=size)
    # A variable in a box is a decision rather than a name, if the row has any other to offer.
    pivots = pivots.only((bounds[pivots.columns] < 2) | (pivots.lengths() == 1)[pivots.rows])
    pivots = pivots.only(np.lexsort((flat.uses[pivots.columns], bounds[pivots.columns])))
    pivots = pivots.only(firsts(pivots.rows))
    pivots = pivots.only(flat.worth_it(pivots.columns))
    if not len(pivots.values):
        return False
    signs = known_signs(flat)
    halve(flat, terms.rows[marked(pivots.columns, size)[terms.columns] & all_signed(flat, signs)[terms.rows]], signs)
    solve_for(flat, pivots)
    flat.report["defined variables"] += len(pivots.values)
    return True


def _is_cheap(flat: Flat, pivots: Affine) -> Array:
    """A data matrix must not come to multiply anything wider than it does, nor its own product."""
    forms, terms = flat.forms, flat.on_variables
    lengths = flat.lengths[pivots.rows] - 1
    is_product = flat.where(is_linear)[flat.owner]
    multiplied = marked(terms.columns[is_product[terms.rows]], len(flat.maker))[pivots.columns]
    reads_product = marked(forms.rows[flat.maker[forms.columns] >= 0], forms.size)[pivots.rows]
    is_short = (lengths <= 2) & ~reads_product
    return is_short | (~multiplied & (np.minimum(flat.uses[pivots.columns] - 1, lengths) <= MOST_COPIES))
