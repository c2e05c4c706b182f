"""Atoms of a matrix's eigenvalues or singular values."""

from typing import Any

from cvxpy_rls.atoms.singular import NegEntropy, NegLog, SingularPower, SingularRule
from cvxpy_rls.atoms.spectral import Trace
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.rules.arguments import matrices, semidefinite, symmetric
from cvxpy_rls.compiler.rules.reduction_atoms import top_sum_set
from cvxpy_rls.compiler.walker import Table, Walker
from cvxpy_rls.sets.balls import L1Ball
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.matrix_paraboloid import MatrixParaboloid
from cvxpy_rls.sets.matrix_sets import Eigenvalues, SingularValues


def _top_eigenvalues(walk: Walker, atom: Any) -> Affine:
    side = atom.args[0].shape[-1]
    rule = Support(Eigenvalues(top_sum_set(getattr(atom, "k", 1), side)))
    return walk.apply(rule, symmetric(walk, atom.args[0]), atom, side * side)


def _singular_norm(walk: Walker, atom: Any, dual_ball: ConvexSet) -> Affine:
    shape = (*atom.args[0].shape, 1, 1)[: max(2, atom.args[0].ndim)]
    function = matrices(walk.function(atom.args[0]), shape)
    return walk.apply(Support(SingularValues(dual_ball, shape[-2])), function, atom, shape[-2] * shape[-1])


def _trace_of(walk: Walker, atom: Any, rule: SingularRule, matrix: Affine) -> Affine:
    return walk.apply(Trace(rule), semidefinite(walk, matrix), atom, matrix.size)


def _matrix_frac(walk: Walker, atom: Any) -> Affine:
    top, bottom = atom.args
    function = stack([walk.function(top), semidefinite(walk, symmetric(walk, bottom))])
    return walk.apply(Support(MatrixParaboloid(bottom.shape[0])), function, atom, function.size)


SPECTRAL_ATOMS: Table = {
    "lambda_max": _top_eigenvalues,
    "lambda_sum_largest": _top_eigenvalues,
    "sigma_max": lambda walk, atom: _singular_norm(walk, atom, L1Ball()),
    "normNuc": lambda walk, atom: _singular_norm(walk, atom, Box(-1.0, 1.0)),
    "log_det": lambda walk, atom: -_trace_of(walk, atom, NegLog(), walk.function(atom.args[0])),
    "tr_inv": lambda walk, atom: _trace_of(walk, atom, SingularPower(-1.0), symmetric(walk, atom.args[0])),
    "von_neumann_entr": lambda walk, atom: -_trace_of(walk, atom, NegEntropy(), symmetric(walk, atom.args[0])),
    "MatrixFrac": _matrix_frac,
}
