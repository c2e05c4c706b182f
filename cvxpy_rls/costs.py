"""The cost model. Its unit is the time to read one entry of a dense matrix in a product with a vector.

Every choice of an algorithm, a factor or a metric rests on these and never on a clock, so a solve is repeatable.
"""

# Arithmetic: a multiplication in a product of dense matrices, and of sparse ones.
DENSE_FLOP = 0.06
SPARSE_FLOP = 12.0

# Calls: into NumPy, to set up sparse work, through SciPy's checks to a user's operator, and of a user's own functions.
# The last is unknown, and is taken as enough to make a dense metric worth its while.
NUMPY_CALL = 3e4
SPARSE_SETUP = 3e5
OPERATOR_CALL = 2e4
FUNCTION_CALL = 1e7

# A pass: for each stored entry of a sparse matrix, and for each entry of an atom's argument.
SPARSE_ENTRY = 4
ATOM_ENTRY = 40

# An eigenvalue or singular value decomposition: for each entry, and for each entry times the matrix's side.
SPECTRUM_ENTRY = 130.0
SPECTRUM_CUBE = 0.3

# A solve with a sparse factor: for each of its entries, and for each unknown.
FACTOR_ENTRY = 5.0
FACTOR_UNKNOWN = 40.0

# A factor by columns: for the square of each column's length.
COLUMN_FLOP = 1.4

# A factor by supernodes: for each multiplication, each entry of a panel and of the square of its boundary, each panel,
# and each block of pivots in a batch of panels. Then a solve: for each entry, each row of a panel, and each such block.
PANEL_FLOP = 0.2
PANEL_ENTRY = 12.0
UPDATE_ENTRY = 5.0
PANEL = 1500.0
BATCH_FACTOR = 3e5
PANEL_SOLVE_ENTRY = 2.5
PANEL_SOLVE_ROW = 20.0
BATCH_SOLVE = 4e4

# The symbolic analysis: for each entry, each unknown, and the square of each hub's number of neighbours.
ANALYSIS_ENTRY = 200.0
ANALYSIS_UNKNOWN = 500.0
ANALYSIS_PAIR = 20.0

# The usual solves with one factor.
SOLVES_PER_FACTOR = 4

# Gathering and multiplying for one pair of a matrix's entries, in the Schur complement of a semidefinite cone.
SCHUR_PAIR = 40.0

# For each entry of few sparse rows in the metric: gathering it, and some ten steps of conjugate gradients.
ITERATED_ENTRY = 120.0

# The level-set method: a step costs this many passes beside its metric.
LEVEL_SET_PASSES = 3.0

# It has no exact metric for a matrix's spectrum, and takes about this many times the steps there.
LEVEL_SET_ON_MATRICES = 5.0

# Writing a conic form out at all, and a step on it for each entry.
CONIC_SETUP = 5e6
CONIC_ENTRY = 25.0

# The interior-point method: its usual steps, a step's solves, and its cost for each row, block and decomposition.
INTERIOR_POINT_STEPS = 18
INTERIOR_POINT_SOLVES = 3
INTERIOR_POINT_ROW = 100.0
INTERIOR_POINT_BLOCK = 4e5
INTERIOR_POINT_DECOMPOSITIONS = 6

# ADMM: its usual steps, those between two factors, and a step's cost for each row and each block.
ADMM_STEPS = 250
ADMM_STEPS_PER_FACTOR = 25
ADMM_ROW = 50.0
ADMM_BLOCK = 2e5

# Work that may take half a second goes to another thread, where the time limit need not wait for it. For a conic step
# the bar is lower, since the fill of a grid is guessed several times too low.
LONG_METRIC = 1e9
LONG_STEP = 5e7


def cholesky(size: float) -> float:
    return DENSE_FLOP * size**3 / 4 + 6 * size**2


def sparse_solve(entries: float, unknowns: int) -> float:
    return FACTOR_ENTRY * entries + FACTOR_UNKNOWN * unknowns


def decomposition(entries: int, side: float) -> float:
    """Of matrices of this side that have so many entries together."""
    return entries * (SPECTRUM_ENTRY + SPECTRUM_CUBE * side)


def level_set_steps(kinks: int, has_matrices: bool) -> float:
    """A step moves few rows across their kinks, so a solve takes about this many where so many rows can end at one."""
    return (10.0 + 3.0 * kinks**0.5) * (LEVEL_SET_ON_MATRICES if has_matrices else 1.0)


def level_set_step(pass_cost: float, decompositions: float = 0.0, quadratic_entries: float = 0.0) -> float:
    """Beside its metric. A quadratic form is multiplied again for each trial of the line search."""
    return LEVEL_SET_PASSES * (pass_cost + decompositions + 2 * quadratic_entries)


def interior_point_step(rows: int, blocks: int, decompositions: float = 0.0) -> float:
    """Beside its factor and its solves."""
    return INTERIOR_POINT_ROW * rows + INTERIOR_POINT_BLOCK * blocks + INTERIOR_POINT_DECOMPOSITIONS * decompositions
