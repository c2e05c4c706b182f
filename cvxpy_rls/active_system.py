"""The conditions of optimality as equations, as active-set steps see them. The oracles provide them.

A step solves

    [P + diag(d)    A'] [z]   [top   ]
    [A        -diag(W)] [y] = [bottom]

A row that is held at its limit or its kink has W = 0, and one that is let go has W = `SLACK`. Only values change from
step to step, so one ordering and one symbolic factor serve a whole sweep. Rows, variables and costs are of unit size.
"""

from typing import NamedTuple

import scipy.sparse as sp

from cvxpy_rls.arrays import Array

# As good as infinite, and its square is still a number.
SLACK = 1e100


class Pattern(NamedTuple):
    quadratic: sp.csr_array  # P
    matrix: sp.csr_array  # A, with values that are for the solver to set
    is_equality: Array  # the rows that are always held


class NewtonSystem(NamedTuple):
    entries: Array  # of A; the same array for as long as they stay the same
    diagonal: Array  # d. Where it is zero, the variable needs a positive pivot.
    weights: Array  # W
    top: Array
    bottom: Array
