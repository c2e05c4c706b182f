"""Random models in two spellings: with atoms, and with the extra variables and rows of a textbook or a library."""

import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
from judges import solve_with_clarabel


class Modeller:
    """`data` draws the model, and is used alike in both spellings. `style` draws how the textbook writes it."""

    def __init__(self, seed, textbook, mischief, pinches):
        self.data, self.style = np.random.default_rng(seed), np.random.default_rng([seed, 1])
        self.textbook, self.mischief, self.pinches = textbook, mischief, pinches
        self.constraints, self.extra_costs = [], []
        self.x = cp.Variable(int(self.data.integers(2, 7)), name="x")

    def spelling(self, *ways):
        """The first is the one with atoms."""
        return ways[self.style.integers(1, len(ways)) if self.textbook else 0]()

    def factor(self):
        return 10.0 ** self.style.uniform(-1, 1) if self.style.random() < 0.4 else 1.0

    def below(self, low, high):
        """low <= high: scaled, rearranged, or in a loop."""
        k, form = self.factor(), self.style.integers(5)
        if form == 0 and np.ndim(low) == np.ndim(high) == 1:
            self.constraints += [k * low[i] <= k * high[i] for i in range(low.shape[0])]
        else:
            self.constraints.append([k * high >= k * low, k * (low - high) <= 0, k * (high - low) + 1 >= 1][form % 3])

    def equal(self, left, right):
        k, form = self.factor(), self.style.integers(6)
        if form == 0 and self.pinches:
            self.below(left, right)
            self.below(right, left)
        elif form == 1:
            self.constraints += [k * left[i] == k * right[i] for i in range(left.shape[0])]
        else:
            self.constraints.append(k * left == k * right if form % 2 else k * (right - left) == 0)

    def slack(self, shape, nonneg=False):
        by_attribute = nonneg and self.style.random() < 0.5
        t = cp.Variable(shape, nonneg=by_attribute)
        if nonneg and not by_attribute:
            self.below(np.zeros(shape), t)
        if self.style.random() < self.mischief:
            self.spoil(t)
        return t

    def spoil(self, t):
        """A near miss: the model is another one now, and the variable may no longer be a slack."""
        kind = self.style.integers(6)
        if kind == 0:
            self.below(t, self.style.uniform(0.5, 3, t.shape))
        elif kind == 1:
            self.extra_costs.append(-self.style.uniform(0, 2) * cp.sum(t))
        elif kind == 2:
            self.below(t, self.x[0] + self.style.uniform(0.5, 3, t.shape))
        elif kind == 3:
            self.constraints.append(cp.sum(t) >= self.style.uniform(0, 2) * t.size)
        elif kind == 4:
            self.extra_costs.append(cp.sum_squares(t - 1))
        else:
            self.constraints.append(cp.sum(t) == self.style.uniform(1, 3) * t.size)

    def above(self, *bounds, nonneg=False):
        t = self.slack(bounds[0].shape, nonneg)
        for bound in bounds:
            self.below(bound, t)
        return t

    def parts(self, u):
        over, under = self.slack(u.shape, True), self.slack(u.shape, True)
        self.equal(u, over - under)
        return over, under

    def named(self, u):
        r = self.slack(u.shape)
        self.equal(r, u)
        return r

    def cone(self, x, y, z):
        k = self.factor()
        self.constraints.append(cp.ExpCone(k * x, k * y, k * z))

    # Affine vectors.

    def affine(self, size):
        u = self.data.standard_normal((size, self.x.size)) @ self.x / 2 + self.data.standard_normal(size)
        return self.spelling(lambda: u, lambda: u, lambda: u, lambda: self.named(u), lambda: u + self.fixed(size) - 2)

    def fixed(self, size):
        return self.named(np.full(size, 2.0) + cp.Constant(0))

    # Convex vectors.

    def hinge(self, u):
        ways = [lambda: self.above(u, nonneg=True), lambda: self.above(cp.pos(u))]
        return self.spelling(lambda: cp.pos(u), *ways, *[lambda: self.parts(u)[0]] * u.is_affine())

    def size_of(self, u):
        ways = [lambda: self.above(u, -u), lambda: self.above(u, -u, nonneg=True), lambda: self.above(cp.abs(u))]
        return self.spelling(lambda: cp.abs(u), *ways, lambda: sum(self.parts(u)))

    def largest(self, *terms):
        def nested():
            result = terms[0]
            for term in terms[1:]:
                result = cp.maximum(result, term)
            return result

        def mirrored():
            t = self.slack(terms[0].shape)
            for term in terms:
                self.below(t, -term)
            return -t

        ways = [lambda: self.above(*terms), nested, lambda: self.above(nested()), mirrored]
        return self.spelling(lambda: cp.maximum(*terms), *ways)

    def tube(self, u):
        return self.spelling(lambda: cp.pos(cp.abs(u) - 0.3), lambda: self.above(u - 0.3, -u - 0.3, nonneg=True))

    def expectile(self, u):
        def split():
            over, under = self.parts(u)
            return 2 * cp.square(over) + cp.square(under)

        return self.spelling(lambda: 2 * cp.square(cp.pos(u)) + cp.square(cp.neg(u)), split)

    def squared_hinge(self, u):
        ways = [lambda: cp.square(self.above(u, nonneg=True)), lambda: cp.square(self.above(u))]
        return self.spelling(lambda: cp.square(cp.pos(u)), *ways)

    def huber(self, u):
        def quadratic_program():
            inner = self.slack(u.shape)
            return cp.square(inner) + 1.4 * sum(self.parts(u - inner))

        def with_size():
            inner = self.slack(u.shape)
            return cp.square(inner) + 1.4 * self.size_of(u - inner)

        def boxed():
            inner = cp.Variable(u.shape, bounds=[0, 0.7])
            return cp.square(inner) + 1.4 * self.above(u - inner, -u - inner, nonneg=True)

        return self.spelling(lambda: cp.huber(u, 0.7), quadratic_program, with_size, boxed)

    def square(self, u):
        def rotated():
            t = self.slack(u.shape)
            self.constraints.append(cp.SOC(t + 1, cp.vstack([2 * u, t - 1][:: self.style.choice([1, -1])]), axis=0))
            return t

        return self.spelling(lambda: cp.square(u), rotated, lambda: self.above(cp.square(u)))

    def distances(self, u, v):
        def cones():
            t = self.slack(u.shape, self.style.random() < 0.3)
            self.constraints.append(cp.SOC((k := self.factor()) * t, k * cp.vstack([u, v]), axis=0))
            return t

        return self.spelling(lambda: cp.norm(cp.vstack([u, v]), axis=0), cones)

    def exponential(self, u):
        def cones():
            self.cone(u, np.ones(u.shape), t := self.slack(u.shape))
            return t

        return self.spelling(lambda: cp.exp(u), cones, lambda: self.above(cp.exp(u)))

    def logistic(self, u):
        def summed():
            t = self.slack(u.shape)
            self.below(self.exponential(-t) + self.exponential(u - t), np.ones(u.shape))
            return t

        return self.spelling(lambda: cp.logistic(u), summed)

    def barrier(self, u):
        def cones():
            self.cone(-(t := self.slack(u.shape)), np.ones(u.shape), u + 4)
            return t

        return self.spelling(lambda: -cp.log(u + 4), cones)

    def entropy(self, u, v):
        def cones():
            self.cone(-(t := self.slack(u.shape)), u + 4, v + 4)
            return t

        return self.spelling(lambda: cp.rel_entr(u + 4, v + 4), cones)

    def vector(self, size, depth=2):
        def inner():
            return self.vector(size, depth - 1) - 1 if depth > 1 and self.data.random() < 0.3 else self.affine(size)

        of_affine = self.size_of, self.tube, self.expectile, self.huber, self.square, self.exponential, self.logistic
        kinds = [lambda loss=loss: loss(self.affine(size)) for loss in (*of_affine, self.barrier)]
        kinds += [
            lambda: self.hinge(inner()),
            lambda: self.squared_hinge(inner()),
            lambda: self.largest(*(inner() for _ in range(self.data.integers(2, 6)))),
            lambda: self.distances(self.affine(size), self.affine(size)),
            lambda: self.entropy(self.affine(size), self.affine(size)),
            lambda: self.entropy(self.affine(size), np.zeros(size)),
        ]
        return kinds[self.data.integers(len(kinds))]()

    # Convex scalars.

    def entropic_risk(self, u):
        """The twin has the cones too, since CVXPY has no quicker way to write it."""
        t, scale, shares = cp.Variable(), self.slack((), True), self.slack(u.shape)
        self.cone(u - t, scale * np.ones(u.shape), shares)
        self.below(cp.sum(shares) / u.size, scale)
        return t + self.data.uniform(0.1, 2.5) * scale

    def sparsity(self):
        def split():
            over, under = self.slack(self.x.shape, True), self.slack(self.x.shape, True)
            return cp.sum(over + under) + cp.sum_squares(mixing @ (over - under) - self.x[0] - 1)

        mixing, v = self.data.standard_normal((5, self.x.size)), cp.Variable(self.x.size)
        return self.spelling(lambda: cp.norm1(v) + cp.sum_squares(mixing @ v - self.x[0] - 1), split)

    def storage(self):
        """A level that a running sum of new variables keeps within limits."""
        flow, prices = cp.Variable(steps := int(self.data.integers(10, 90))), self.data.standard_normal(90)
        terms = 0.9 * flow + 0.05 * self.x[0]

        def recurrence():
            level = cp.Variable(steps)
            self.constraints += [level[0] == terms[0], level[1:] == level[:-1] + terms[1:]]
            return level

        level = self.spelling(
            recurrence,
            lambda: cp.cumsum(terms),
            lambda: np.tri(steps) @ terms,
            lambda: (np.tri(steps).T @ terms[::-1])[::-1],
            lambda: cp.hstack([cp.sum(terms[: k + 1]) for k in range(steps)]),
        )
        self.below(level, np.full(steps, 2.0))
        self.below(-level, np.ones(steps))
        self.below(cp.abs(flow), np.ones(steps))
        return prices[:steps] @ flow / steps

    def scalar(self):
        size, kind = int(self.data.integers(1, 9)), self.data.integers(12)
        if kind == 0:
            return self.entropic_risk(self.affine(size + 2))
        if kind == 1:
            return self.sparsity()
        if kind == 2:
            return self.storage()
        if kind == 3:
            return cp.max(self.vector(10 * size, 1))
        if kind == 4:
            u = self.affine(size)
            ways = [lambda: cp.norm(self.above(u, nonneg=True)), lambda: cp.norm(self.above(u))]
            return self.spelling(lambda: cp.norm(cp.pos(u)), *ways)
        total = self.data.uniform(0.2, 1, size) @ self.vector(size) / size
        return self.spelling(lambda: total, lambda: total, lambda: total, lambda: self.above(total))


def random_model(seed, textbook, mischief=0.0, pinches=True):
    """Some are infeasible. With mischief, the two spellings are no longer the same model, and some are unbounded.

    With `pinches`, an equality may be written as two inequalities.
    """
    modeller = Modeller(seed, textbook, mischief, pinches)
    data, x = modeller.data, modeller.x
    cost = data.standard_normal(x.size) @ x / 3 + sum(modeller.scalar() for _ in range(data.integers(1, 3)))
    for _ in range(data.integers(3)):
        modeller.below(modeller.scalar(), data.uniform(0.2, 4))
    modeller.below(cp.abs(x), np.full(x.size, 3.0))
    cost = cost + sum(modeller.extra_costs)
    return cp.Problem(cp.Minimize(cost) if data.random() < 0.7 else cp.Maximize(-cost), modeller.constraints)


def worst_violation(problem):
    def of(constraint):
        if not isinstance(constraint, cp.ExpCone):
            return np.max(constraint.violation())
        x, y, z = (np.asarray(side.value) for side in constraint.args)
        return np.max(x + cp.rel_entr(y, z).value)

    return max(map(of, problem.constraints))


def weighed_constraints(problem):
    """The constraints, each times its dual value, which must lie in its cone."""
    terms = []
    for constraint in problem.constraints:
        dual = constraint.dual_value
        if isinstance(constraint, cp.SOC | cp.ExpCone):
            parts = [np.reshape(part, side.shape) for part, side in zip(dual, constraint.args, strict=True)]
            if isinstance(constraint, cp.SOC):
                assert np.all(np.linalg.norm(parts[1], axis=0) <= parts[0] * (1 + 1e-9) + 1e-12)
            else:
                u, v, w = parts
                assert np.all((u <= 0) & (w >= 0))
                assert np.all(u + cp.rel_entr(-u, w + 1e-12).value - v <= 1e-6 * (1 + np.abs(v)))
            terms += [-cp.sum(cp.multiply(part, side)) for part, side in zip(parts, constraint.args, strict=True)]
        else:
            assert isinstance(constraint, cp.constraints.Equality) or np.all(dual >= 0)
            terms.append(cp.sum(cp.multiply(dual, constraint.expr)))
    return cp.sum(cp.hstack(terms))


def _least(expression, constraints=()):
    """By Clarabel. The variables keep their values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the expression is long
        problem = cp.Problem(cp.Minimize(expression), list(constraints))
        values = [(variable, variable.value) for variable in problem.variables()]
        least = solve_with_clarabel(problem).solution.opt_val
    for variable, value in values:
        variable.save_value(value)
    return least


def dual_bound(problem):
    """The Lagrangian's best value near the solution. It is the optimum only if the duals are optimal."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    pull = sum(cp.sum_squares(variable - variable.value) for variable in problem.variables())
    return sign * _least(sign * problem.objective.expr + weighed_constraints(problem) + 0.1 * pull)


def certified_excess(problem):
    """The least of the weighed constraints, over a wide box. It is positive only if the duals prove infeasibility."""
    box = [cp.abs(variable) <= 100 for variable in problem.variables()]
    return _least(weighed_constraints(problem), box)


def least(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def assert_solved(problem, **options):
    """Clarabel's value, at a point that meets the written constraints, with duals that prove it optimal."""
    expected = solve_with_clarabel(problem).solution.opt_val
    problem.solve(solver="RLS", warm_start=False, **options)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(expected, rel=1e-5, abs=1e-5)
    if problem.constraints:
        assert worst_violation(problem) < 3e-5
        assert dual_bound(problem) == pytest.approx(expected, rel=1e-4, abs=1e-4)


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
