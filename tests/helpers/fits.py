"""Small models of the kinds that users bring, on seeded data."""

import cvxpy as cp
import numpy as np


def classified(rows=400, columns=8, seed=0):
    random = np.random.default_rng(seed)
    features = random.standard_normal((rows, columns))
    return features, np.sign(features @ random.standard_normal(columns) + random.standard_normal(rows))


def error_limited(loss=lambda margin: cp.pos(1 - margin), limit=0.25, rows=400, columns=8):
    """The least loss on one class under a limit on the other's."""
    features, labels = classified(rows, columns)
    x, b = cp.Variable(columns), cp.Variable()
    first, second = (cp.mean(loss(sign * (features[labels == sign] @ x + b))) for sign in (1, -1))
    return cp.Problem(cp.Minimize(first), [second <= limit])


def logistic(margin):
    return cp.logistic(-margin)


def passes(problem):
    return problem.solver_stats.extra_stats.passes
