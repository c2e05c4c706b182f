"""Random DCP problems: a few small variables, atoms nested at random, and constraints of every kind."""

import cvxpy as cp
import numpy as np
from judges import solve_with_clarabel

CONVEX, CONCAVE = 1, -1


class Composer:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        attributes = self.pick([{}, {}, {}, {"nonneg": True}, {"bounds": [-2, 3]}])
        self.variables = [cp.Variable(int(self.random.integers(2, 7)), name="x", **attributes)]
        if self.chance(0.4):
            self.variables.append(cp.Variable((2, 2), name="Y", **self.pick([{}, {"symmetric": True}, {"PSD": True}])))
        for variable in self.variables:
            variable.value = variable.project(self.random.standard_normal(variable.shape))

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return self.random.random() < probability

    def affine(self, size):
        variable = self.pick(self.variables)
        entries = cp.vec(variable, order="F")
        if self.chance(0.25):
            return entries[self.random.integers(variable.size, size=size)] + self.random.integers(-1, 2)
        return self.random.standard_normal((size, variable.size)) @ entries / 2 + self.random.standard_normal(size)

    def positive(self, depth, size):
        """Concave, and positive at the variables' values, which keeps those inside every domain."""
        expression = self.vector(CONCAVE, depth, size)
        return expression + np.maximum(self.random.uniform(0.3, 2) - expression.value, 0)

    def even(self, depth, size):
        return self.affine(size) if depth == 0 or self.chance(0.6) else cp.pos(self.vector(CONVEX, depth, size))

    def symmetric(self, lift=False):
        square = cp.reshape(self.affine(9), (3, 3), order="F")
        matrix = (square + square.T) / 2
        return matrix + lift * (0.5 - np.linalg.eigvalsh(matrix.value)[0]) * np.eye(3)

    def vector(self, curvature, depth, size):
        if depth <= 0:
            return self.affine(size)
        depth = int(self.random.integers(depth))

        def same():
            return self.vector(curvature, depth, size)

        either = [
            lambda: -self.vector(-curvature, depth + 1, size),
            lambda: same() + self.vector(curvature, depth + 1, size),
            lambda: self.random.random((size, 3)) @ self.vector(curvature, depth + 1, 3),
            lambda: self.scalar(curvature, depth + 1) + self.affine(size),
        ]
        convex = [
            lambda: cp.abs(self.even(depth, size)),
            lambda: cp.square(self.even(depth, size)),
            lambda: cp.huber(self.even(depth, size), 0.5),
            lambda: cp.pos(same()),
            lambda: cp.maximum(same(), same()),
            lambda: cp.logistic(same()),
            lambda: cp.exp(same() / 2),
            lambda: cp.power(cp.abs(self.even(depth, size)), self.pick([1.5, 3])),
            lambda: cp.power(self.positive(depth, size), self.pick([-1, -0.5])),
            lambda: cp.kl_div(self.positive(0, size), self.positive(0, size)),
            lambda: cp.norm(cp.reshape(self.even(depth, 2 * size), (2, size), order="F"), axis=0),
        ]
        concave = [
            lambda: cp.minimum(same(), same()),
            lambda: cp.log(self.positive(depth, size)),
            lambda: cp.sqrt(self.positive(depth, size)),
            lambda: cp.entr(self.positive(0, size)),
        ]
        return self.pick(either if self.chance(0.2) else convex if curvature == CONVEX else concave)()

    def scalar(self, curvature, depth):
        size, depth = int(self.random.integers(2, 6)), int(self.random.integers(depth))
        convex = [
            lambda: cp.sum(self.vector(CONVEX, depth + 1, size)),
            lambda: cp.sum(self.vector(CONVEX, depth + 1, size)),
            lambda: cp.max(self.vector(CONVEX, depth, size)),
            lambda: cp.log_sum_exp(self.vector(CONVEX, depth, size)),
            lambda: cp.sum_largest(self.vector(CONVEX, depth, size + 1), 2),
            lambda: cp.norm(self.even(depth, size), self.pick([1, 2, 3, "inf"])),
            lambda: cp.sum_squares(self.even(depth, size)),
            lambda: cp.quad_over_lin(self.affine(size), self.positive(depth, 1)),
            lambda: cp.lambda_max(self.symmetric()),
            lambda: self.pick([cp.normNuc, cp.sigma_max])(cp.reshape(self.affine(6), (2, 3), order="F")),
            lambda: cp.matrix_frac(self.affine(3), self.symmetric(lift=True)),
        ]
        concave = [
            lambda: cp.sum(self.vector(CONCAVE, depth + 1, size)),
            lambda: cp.min(self.vector(CONCAVE, depth, size)),
            lambda: cp.geo_mean(self.positive(depth, size)),
            lambda: cp.harmonic_mean(self.positive(depth, size)),
            lambda: cp.log_det(self.symmetric(lift=True)),
        ]
        return cp.sum(self.pick(convex if curvature == CONVEX else concave)())

    def constraint(self):
        """Most hold at the variables' values, with room to spare; the others may make the problem infeasible."""
        size = int(self.random.integers(1, 4))
        room = self.random.uniform(0.1, 1) if self.chance(0.85) else -self.random.uniform(0, 4)

        def bounded(expression):
            return expression <= expression.value + room

        def equal(expression):
            return expression == expression.value

        def second_order(t, x):
            return cp.SOC(t - t.value + np.linalg.norm(x.value) + room, x)

        kinds = [
            lambda: bounded(self.affine(size + 2)),
            lambda: bounded(self.scalar(CONVEX, 3)),
            lambda: bounded(self.scalar(CONVEX, 2)),
            lambda: bounded(-self.scalar(CONCAVE, 2)),
            lambda: bounded(self.vector(CONVEX, 2, size)),
            lambda: bounded(-self.vector(CONCAVE, 2, size)),
            lambda: equal(self.affine(1)),
            lambda: second_order(self.affine(1), self.affine(3)),
            lambda: self.symmetric(lift=True) >> (0.5 - room) * np.eye(3),
        ]
        return self.pick(kinds)()


def random_problem(seed):
    composer = Composer(seed)
    curvature = composer.pick([CONVEX, CONVEX, CONCAVE])
    terms = [cp.sum(composer.affine(1))] if composer.chance(0.5) else []
    terms += [composer.scalar(curvature, 3) for _ in range(composer.random.integers(not terms, 3))]
    constraints = [composer.constraint() for _ in range(composer.random.integers(4))]
    if composer.chance(0.6):
        order = composer.pick([2, "inf"])
        constraints += [cp.norm(cp.vec(variable, order="F"), order) <= 5 for variable in composer.variables]
    for variable in composer.variables:
        variable.value = None
    return cp.Problem((cp.Minimize if curvature == CONVEX else cp.Maximize)(sum(terms)), constraints)


def lagrangian_bound(problem):
    """The best value of the Lagrangian near the solution, by Clarabel. It is the optimum only if the duals are right.

    Duals need not be unique, so they cannot be compared with Clarabel's own.
    """
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    terms = [sign * problem.objective.expr, *(cp.sum_squares(x - x.value) for x in problem.variables())]
    for constraint in problem.constraints:
        dual = constraint.dual_value
        if isinstance(constraint, cp.SOC):
            assert np.linalg.norm(dual[1]) <= dual[0] + 1e-9
            terms += [
                -np.ravel(part) @ cp.vec(side, order="F") for part, side in zip(dual, constraint.args, strict=True)
            ]
        elif isinstance(constraint, cp.PSD):
            assert np.linalg.eigvalsh(dual)[0] >= -1e-9
            terms.append(-cp.sum(cp.multiply(dual, constraint.expr)))
        else:
            assert isinstance(constraint, cp.constraints.Equality) or np.all(dual >= 0)
            terms.append(cp.sum(cp.multiply(dual, constraint.expr)))
    return sign * solve_with_clarabel(cp.Problem(cp.Minimize(sum(terms)))).solution.opt_val


def in_other_units(problem, seed, decades, columns=True, rows=True, objective=True):
    """The problem with each variable, each constraint and the objective in a random unit; and the objective's."""
    random = np.random.default_rng(seed)

    def factor(wanted, shape=()):
        return 10.0 ** (wanted * random.uniform(-decades, decades, shape))

    replacements = {}
    for variable in problem.variables():
        unit = factor(columns, variable.shape if variable.ndim == 1 else ())
        attributes = {name: True for name in ("nonneg", "symmetric", "PSD") if variable.attributes[name]}
        if variable.attributes["bounds"] is not None:
            attributes["bounds"] = [bound / unit for bound in variable.attributes["bounds"]]
        replacements[id(variable)] = cp.multiply(unit, cp.Variable(variable.shape, **attributes))
    constraints = []
    for constraint in problem.constraints:
        weight = factor(rows)
        constraints.append(type(constraint)(*(weight * side.tree_copy(replacements) for side in constraint.args)))
    weight = factor(objective)
    return cp.Problem(
        type(problem.objective)(weight * problem.objective.expr.tree_copy(replacements)), constraints
    ), weight
