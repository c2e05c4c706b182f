"""The rare expressions with no direct oracle: each is rewritten alone, with variables and constraints of its own."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.internals import graph_form, quadrature_form
from cvxpy_rls.compiler.rules.arguments import semidefinite
from cvxpy_rls.compiler.rules.constraints import DualReader
from cvxpy_rls.compiler.walker import Table, Walker


def _under(walk: Walker, constraints: list[Any]) -> None:
    for constraint in constraints:
        walk.rewrite(constraint)


def _rewritten(walk: Walker, form: tuple[Any, list[Any]]) -> Affine:
    expression, constraints = form
    _under(walk, constraints)
    return walk.function(expression)


def _conic_form(expression: Any) -> tuple[Any, list[Any]]:
    """Like `graph_form`, for a whole tree. The expression and the constraints' arguments are affine."""
    if expression.is_affine():
        return expression, []
    if type(expression).__name__ == "perspective":
        return _perspective_form(expression)
    forms = [_conic_form(argument) for argument in expression.args]
    result, constraints = graph_form(expression, [form[0] for form in forms])
    return result, [*constraints, *(constraint for form in forms for constraint in form[1])]


def _perspective_form(atom: Any) -> tuple[Any, list[Any]]:
    """s f(x / s) has the conic form of f, with every constant term multiplied by s."""

    def homogeneous(affine: Any) -> Any:
        zeros = {id(variable): cp.Constant(np.zeros(variable.shape)) for variable in affine.variables()}
        origin = affine.tree_copy(zeros) if affine.args else zeros.get(id(affine), affine)
        return affine + (atom.args[0].flatten(order="C")[0] - 1) * origin

    expression, constraints = _conic_form(atom.f)
    return homogeneous(expression), [each.copy([homogeneous(side) for side in each.args]) for each in constraints]


def _quantum_rel_entr(walk: Walker, atom: Any) -> Affine:
    """tr X log X - tr X log Y. CVXPY's form has matrices of side n², which a constant X or Y does not need."""
    x, y = atom.args
    if y.is_constant():
        values, vectors = np.linalg.eigh(walk.array(y))
        if values[0] > 0:
            logarithm = (vectors * np.log(values)) @ vectors.T
            return walk.function(-cp.von_neumann_entr(cp.symmetric_wrap(x)) - cp.sum(cp.multiply(logarithm, x)))
    # The graph forms alone would hold the matrices in their domain only to a tolerance.
    for argument in atom.args:
        if not argument.is_constant():
            semidefinite(walk, walk.function(argument))
    if x.is_constant() and (mean := np.trace(walk.array(x)) / x.shape[0]) > 0:
        # The cone bounds -log(Y / mean) from above. Its quadrature is exact where that is zero.
        matrix, bound = walk.array(x), cp.Variable(x.shape, symmetric=True)
        identity = cp.Constant(np.eye(len(matrix)))
        cone = cp.OpRelEntrConeQuad(identity, cp.symmetric_wrap(y / mean), bound, *atom.quad_approx)
        values = np.linalg.eigvalsh(matrix).clip(min=0.0)
        return _rewritten(walk, (cp.sum(cp.multiply(matrix, bound)) + xlogy(values, values / mean).sum(), [cone]))
    return _rewritten(walk, graph_form(atom, atom.args))


def _partial_problem(walk: Walker, expression: Any) -> Affine:
    problem = expression.args[0]
    return _rewritten(walk, (problem.objective.expr, problem.constraints))


def _indicator(walk: Walker, expression: Any) -> Affine:
    _under(walk, expression.args)
    return Affine.constant(np.zeros(1))


def _quadrature_cone(walk: Walker, cone: Any) -> DualReader:
    """CVXPY keeps no dual for these cones, but its complex reduction wants an entry for every constraint."""
    _under(walk, quadrature_form(cone))
    return lambda multipliers: None


GRAPH_FORMS: Table = {
    "perspective": lambda walk, atom: _rewritten(walk, _perspective_form(atom)),
    "SuppFuncAtom": lambda walk, atom: _rewritten(walk, graph_form(atom, atom.args)),
    "quantum_rel_entr": _quantum_rel_entr,
    "PartialProblem": _partial_problem,
    "indicator": _indicator,
    **dict.fromkeys(("RelEntrConeQuad", "OpRelEntrConeQuad"), _quadrature_cone),
}
