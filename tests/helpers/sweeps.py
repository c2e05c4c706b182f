"""Random models with Parameters in every place, and random ways for their values to change."""

import cvxpy as cp
import numpy as np

SIZE = 6

HAS_PARAMETER_BOUNDS = not cp.__version__.startswith(("1.7.", "1.8."))


class RandomModel:
    """Every variable is in a box, so the model is never unbounded. It may be infeasible."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.parameters, self.x = [], cp.Variable(SIZE)
        self.variables, self.rows = [self.x], [cp.abs(self.x) <= 10]
        terms = [COSTS[number](self) for number in random.choice(len(COSTS), 3, replace=False)]
        for number in random.choice(len(LIMITS), 2, replace=False):
            self.rows += LIMITS[number](self)
        self.objective = sum(terms) + 0.1 * cp.sum_squares(self.x)
        self.problem = self.fresh()

    def fresh(self):
        return cp.Problem(cp.Minimize(self.objective), self.rows)

    def data(self, *shape):
        return self.random.normal(size=shape)

    def parameter(self, *shape, **sign):
        value = self.data(*shape)
        self.parameters.append(cp.Parameter(shape, value=np.abs(value) + 0.2 if sign else value, **sign))
        return self.parameters[-1]

    def weight(self, *shape):
        return self.parameter(*shape, nonneg=True)

    def variable(self, size, **attributes):
        self.variables.append(cp.Variable(size, **attributes))
        return self.variables[-1]

    def change(self):
        """Most changes are small, so that what a solve leaves behind is put to use."""
        random = self.random
        for parameter in self.parameters:
            if random.random() < 0.4:
                continue
            kind = random.choice(list(CHANGES), p=[0.6, 0.15, 0.07, 0.07, 0.07, 0.04])
            value = CHANGES[kind](np.array(parameter.value), random)
            value = np.abs(value) if parameter.is_nonneg() else value
            if parameter.is_pos():
                value = np.maximum(value, 0.05)
            if parameter.ndim and random.random() < 0.3:
                parameter.value[...] = value
            else:
                parameter.value = value


CHANGES = {
    "drift": lambda value, random: value * (1 + 0.05 * random.normal(size=value.shape)),
    "unrelated": lambda value, random: random.normal(size=value.shape),
    "sign": lambda value, random: -value,
    "zeros": lambda value, random: value * (random.random(value.shape) < 0.5),
    "jump": lambda value, random: random.normal(size=value.shape) * random.choice([1e-2, 30.0]),
    "nothing": lambda value, random: 0 * value,
}


def _slack_hinges(m):
    slack = m.variable(8)
    m.rows += [slack >= m.data(8, SIZE) @ m.x - m.parameter(8), slack >= 0]
    return m.weight() * cp.sum(slack)


def _slack_of_either_sign(m):
    """Where its cost turns negative, the slack is no longer an epigraph variable."""
    slack = m.variable(SIZE)
    m.rows += [slack >= m.x, slack >= -m.x, slack <= 20]
    return m.parameter() * cp.sum(slack) + 0.1 * cp.sum_squares(slack)


def _named_residual(m):
    residual = m.variable(7)
    m.rows.append(residual == m.parameter(7, SIZE) @ m.x - m.parameter(7))
    return cp.sum_squares(residual)


def _chain(m):
    states, step, targets = m.variable((5, 2)), m.parameter(), m.parameter(5, 2)
    m.rows.append(states[0] == m.parameter(2))
    m.rows += [states[t + 1] == 0.5 * states[t] + step * m.x[t : t + 2] for t in range(4)]
    return sum(cp.sum_squares(states[t] - targets[t]) for t in range(5))


def _bounded(m):
    lower, upper = -m.weight(SIZE), m.weight()
    y = m.variable(SIZE, bounds=[lower, upper] if HAS_PARAMETER_BOUNDS else None)
    m.rows += [] if HAS_PARAMETER_BOUNDS else [y >= lower, y <= upper]
    return cp.sum_squares(y - m.x)


COSTS = [
    lambda m: m.parameter(SIZE) @ m.x,
    lambda m: m.weight() * cp.norm1(m.x - m.data(SIZE)),
    lambda m: cp.sum_squares(m.parameter(4, SIZE) @ m.x - m.parameter(4)),
    lambda m: cp.sum_squares(m.parameter(900, SIZE) @ m.x - 1) / 900,
    lambda m: cp.sum(cp.multiply(m.weight(SIZE), cp.abs(m.x))),
    lambda m: cp.norm(m.x @ m.parameter(SIZE, 3) - 1),
    lambda m: cp.sum(cp.maximum(m.x, m.parameter(SIZE))),
    lambda m: cp.sum(cp.huber(m.x - m.parameter(SIZE), m.parameter(pos=True))),
    lambda m: cp.sum(cp.logistic(m.data(9, SIZE) @ m.x + m.parameter())) / m.parameter(pos=True),
    lambda m: m.weight() * cp.max(m.weight() * (m.x + m.data(3, SIZE)[0] * m.parameter())),
    lambda m: cp.log_sum_exp(cp.hstack([m.x, m.parameter(2)])),
    lambda m: -m.parameter(pos=True) * cp.sum(cp.log(m.x + 11)),
    _slack_hinges,
    _slack_of_either_sign,
    _named_residual,
    _chain,
    _bounded,
]

LIMITS = [
    lambda m: [cp.sum(m.x) == m.parameter()],
    lambda m: [m.x >= -m.weight(SIZE), m.x[:3] <= m.parameter()],
    lambda m: [m.parameter(3, SIZE) @ m.x <= m.data(3) + 1],
    lambda m: [cp.multiply(m.parameter(SIZE), m.x) <= 1],
    lambda m: [cp.norm(m.x - m.parameter(SIZE)) <= 1 + m.weight()],
    lambda m: [cp.norm1(m.x) <= m.parameter() + 2],
    lambda m: [cp.SOC(m.x[0] + 1 + m.weight(), m.x[1:4] - m.data(3, 2) @ m.parameter(2))],
    lambda m: [cp.sum_squares(m.x) <= 1 + m.weight(), m.x[5] == m.parameter() / 4],
]
