"""Random problems that invite a false claim. Each verdict is known by construction, or from a well-scaled twin."""

import itertools
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from judges import solve_with_clarabel

CLAIMS = ("optimal", "infeasible", "unbounded")


class Trap(NamedTuple):
    problem: cp.Problem
    status: str
    value: float = np.nan


def pick(random, options):
    return options[random.integers(len(options))]


def whole_numbers(random, *shape, density=0.6):
    """Small ones, with which sums and products are exact."""
    return 1.0 * random.integers(-3, 4, shape) * (random.random(shape) < density)


def like(problem, twin):
    judge = solve_with_clarabel(twin)
    return Trap(problem, judge.status, judge.solution.opt_val)


def _gentle_term(random, x):
    """It has a least value, and a slope of about 1."""
    target, table = pick(random, [1.0, random.normal(size=x.size)]), random.normal(size=(2 * x.size, x.size))
    return pick(
        random,
        [
            lambda: cp.sum_squares(x - target),
            lambda: cp.norm1(x - target),
            lambda: cp.norm(x - target),
            lambda: cp.sum(cp.huber(table @ (x - target))),
            lambda: cp.sum(cp.logistic(table @ x)) + cp.sum_squares(x - target),
            lambda: cp.log_sum_exp(cp.hstack([x - target, target - x])),
        ],
    )()


def large_penalty(seed):
    """A weight of 1e7 to 1e12 makes a penalty as good as the constraint that it stands for."""
    random = np.random.default_rng(seed)
    rows, x = pick(random, [5, 30, 300]), cp.Variable(pick(random, [1, 2, 4, 10]))
    table, weight = random.normal(size=(rows, x.size)), 10.0 ** random.integers(7, 13)
    inside = pick(random, [0, 0, 1]) * random.normal(size=x.size)
    excess, gap = table @ (x - inside) - random.random(rows), table[: max(x.size // 2, 1)] @ (x - inside)
    slack, gentle = cp.Variable(rows, nonneg=True), _gentle_term(random, x)
    penalty, extra, limit = pick(
        random,
        [
            (cp.sum(slack), [excess <= slack], excess <= 0),
            (cp.sum(cp.pos(excess)), [], excess <= 0),
            (cp.pos(cp.max(excess)), [], excess <= 0),
            (cp.norm(cp.pos(excess)), [], excess <= 0),
            (cp.norm1(gap), [], gap == 0),
            (100 * cp.sum_squares(gap), [], gap == 0),
        ],
    )
    objective = gentle + weight * penalty
    if random.random() < 0.2:
        top = cp.Variable()
        objective, extra = top, [*extra, objective <= top]
    return like(cp.Problem(cp.Minimize(objective), extra), cp.Problem(cp.Minimize(gentle), [limit]))


def large_cost(seed):
    """Costs 1e6 to 1e12 apart. The small ones fall along a ray that the large ones ignore, which a far row may end."""
    random = np.random.default_rng(seed)
    dear, cheap = cp.Variable(random.integers(1, 4)), cp.Variable(random.integers(1, 7))
    ratio, unit = 10.0 ** random.integers(6, 13), pick(random, [1.0, 1.0, 1e-8])
    ray = np.append(1.0, whole_numbers(random, cheap.size - 1))
    count = random.integers(1, 9)
    of_dear, of_cheap = whole_numbers(random, count, dear.size), whole_numbers(random, count, cheap.size)
    of_cheap[:, 0] -= of_cheap @ ray + random.integers(2, size=count)
    rows = of_dear @ (dear - 2) + of_cheap @ cheap - random.integers(3, size=count)
    costs = whole_numbers(random, cheap.size)
    costs[0] -= costs @ ray + 1
    large = pick(random, [cp.sum, cp.sum, cp.sum_squares, cp.max, cp.log_sum_exp])(dear)
    small = pick(random, [costs @ cheap, costs @ cheap, cp.maximum(costs @ cheap, 2 * costs @ cheap)])
    constraints = [dear >= 1, rows <= 0]
    if random.random() < 0.7:
        return Trap(cp.Problem(cp.Minimize(unit * ratio * large + unit * small), constraints), "unbounded")
    # With the small costs' variables on their own, the optimum is the sum of two.
    constraints, far = [dear >= 1, of_dear @ (dear - 2) <= 1], ratio / 100
    least = solve_with_clarabel(cp.Problem(cp.Minimize(large), constraints)).solution.opt_val
    constraints += [of_cheap @ cheap <= 1, costs @ cheap >= -far]
    return Trap(cp.Problem(cp.Minimize(ratio * large + costs @ cheap), constraints), "optimal", ratio * least - far)


def dependent_rows(seed):
    """Repeated columns, and equalities that are sums of others. One in five contradicts them."""
    random = np.random.default_rng(seed)
    table = whole_numbers(random, random.integers(2, 7), random.integers(3, 8), density=pick(random, [0.3, 0.7]))
    table = np.hstack([table, table[:, random.integers(table.shape[1], size=random.integers(1, 4))]])
    table = np.vstack([table, whole_numbers(random, random.integers(1, 4), len(table)) @ table])
    x = cp.Variable(table.shape[1], nonneg=bool(random.random() < 0.3))
    sides = table @ random.integers(0, 4, x.size)
    sides[-1] += random.random() < 0.2
    part, costs = x[1:-1], whole_numbers(random, x.size)
    objective = pick(
        random,
        [
            cp.norm1(part) + cp.max(part),
            cp.norm_inf(part),
            cp.sum_squares(part - 1),
            cp.norm(part) + cp.sum(cp.pos(x)),
            cp.sum_squares(part) + costs @ x,
            costs @ x,
        ],
    )
    problem = cp.Problem(cp.Minimize(objective), [table @ x == sides])
    if np.linalg.matrix_rank(np.column_stack([table, sides])) > np.linalg.matrix_rank(table):
        return Trap(problem, "infeasible")
    return like(problem, problem)


def thin_wedge(seed):
    """Two rows that meet at an angle of 1e-6 to 1e-12, or are parallel, in variables that mix their sides."""
    random = np.random.default_rng(seed)
    x, slope = cp.Variable(random.integers(2, 6)), 2.0 ** -random.integers(20, 41)
    mixing = np.eye(x.size) + pick(random, [0, 1]) * np.triu(whole_numbers(random, x.size, x.size), 1)
    u = mixing[:, random.permutation(x.size)] @ x
    apart = u[0] - u[1]
    curved = [cp.abs(apart - 2) <= 1, cp.square(apart - 2) <= 1, cp.exp(1 - apart) <= 1]
    wall = pick(random, [apart >= 1, apart >= 1, *curved])
    others = [cp.abs(u[2:]) <= 1] if x.size > 2 else []

    def wedge(objective, tilt, room=0.0):
        return cp.Problem(cp.Minimize(objective), [wall, u[0] - (1 + tilt) * u[1] <= room, *others])

    return pick(
        random,
        [
            Trap(wedge(u[1], slope), "optimal", 1 / slope),
            Trap(wedge(-u[1], -slope, 2.0), "optimal", -1 / slope),
            Trap(wedge(0, slope), "optimal", 0.0),
            Trap(wedge(-u[1], slope), "unbounded"),
            Trap(wedge(-u[1], 0.0, 2.0), "unbounded"),
            Trap(wedge(u[1], 0.0), "infeasible"),
        ],
    )


def growing_chain(seed):
    """Each variable is a multiple of the last, so the solution is 1e3 to 1e24 times as far as any constant."""
    random = np.random.default_rng(seed)
    x, growth = cp.Variable(random.integers(4, 14)), pick(random, [10.0, 100.0])
    values = growth ** np.arange(x.size)
    rising = [x[0] >= 1, x[1:] >= growth * x[:-1], *pick(random, [[], [x >= -1], [cp.sum(x) >= 1]])]
    capped = [x[0] <= 1, x[1:] <= growth * x[:-1]]
    return pick(
        random,
        [
            Trap(cp.Problem(cp.Minimize(x[-1]), rising), "optimal", values[-1]),
            Trap(cp.Problem(cp.Minimize(cp.norm1(x[:2])), rising), "optimal", 1 + growth),
            Trap(cp.Problem(cp.Minimize(-cp.sum(x)), capped), "optimal", -values.sum()),
        ],
    )


def far_variable(seed):
    """One variable goes 1e8 to 1e16 times as far as the others, whose rows may just fail to meet."""
    random = np.random.default_rng(seed)
    x, far, distance = cp.Variable(3), cp.Variable(), 10.0 ** random.integers(8, 17)
    room, row = pick(random, [-1e-2, 1e-2]), 1 + random.random(3)
    floor = pick(random, [row @ x >= 1, cp.geo_mean(cp.multiply(row, x)) >= 1 / 3])
    constraints = [floor, row @ x <= 1 + room, x >= 0, cp.abs(far + cp.sum(x)) <= distance]
    objective = pick(random, [-far / distance, cp.square(far / distance - 1) - 1])
    return Trap(cp.Problem(cp.Minimize(objective), constraints), "optimal" if room > 0 else "infeasible", -1.0)


SIDE = 3
PATTERN = np.array([[1, 1, 0], [0, 1, 0], [1, 0, 1]], dtype=bool)

# What each attribute asks of a plain matrix.
MEANINGS = {
    "nonneg": lambda x: [x >= 0],
    "nonpos": lambda x: [x <= 0],
    "pos": lambda x: [x >= 0],
    "neg": lambda x: [x <= 0],
    "symmetric": lambda x: [x == x.T],
    "diag": lambda x: [x[~np.eye(SIDE, dtype=bool)] == 0],
    "PSD": lambda x: [x == x.T, x >> 0],
    "NSD": lambda x: [x == x.T, x << 0],
    "sparsity": lambda x: [x[~PATTERN] == 0],
    "bounds": None,
}
PAIRS = list(itertools.combinations(MEANINGS, 2))


def paired_attributes(seed):
    """A matrix with two attributes, each spelled as any true or false value. None if CVXPY refuses the two together."""
    random = np.random.default_rng(seed)
    plain, attributes, constraints = cp.Variable((SIDE, SIDE)), {}, []
    for name in PAIRS[seed % len(PAIRS)]:
        if random.random() < 0.15:
            attributes[name] = None if name == "bounds" else pick(random, [False, np.False_, 0, None])
        elif name == "bounds":
            lower = pick(random, [-1.0, random.normal(-1.5, 1, plain.shape).clip(max=0.9)])
            upper = pick(random, [1.0, 1 + random.random(plain.shape)])
            attributes[name] = [lower, upper]
            constraints += [plain >= lower, plain <= upper]
        else:
            attributes[name] = np.nonzero(PATTERN) if name == "sparsity" else pick(random, [True, np.True_, 1])
            constraints += MEANINGS[name](plain)
    try:
        x = cp.Variable(plain.shape, **attributes)
    except ValueError:
        return None
    target, loss = 2 * random.normal(size=x.shape), pick(random, [cp.square, cp.abs, cp.huber])
    problem = cp.Problem(cp.Minimize(cp.sum(loss(x - target))))
    return like(problem, cp.Problem(cp.Minimize(cp.sum(loss(plain - target))), constraints))


FAMILIES = [large_penalty, large_cost, dependent_rows, thin_wedge, growing_chain, far_variable, paired_attributes]


def outcome(trap, **options):
    """Solves it. A claim is "right" or "false"; any other status is "no claim", unless it leans to a wrong verdict."""
    problem, truth = trap.problem, trap.status
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="RLS", warm_start=False, **options)
    if problem.status not in CLAIMS:
        return "no claim" if problem.status in ("user_limit", "optimal_inaccurate", truth + "_inaccurate") else "false"
    is_close = truth != "optimal" or abs(problem.value - trap.value) <= 1e-4 * (1 + abs(trap.value))
    return "right" if problem.status == truth and is_close else "false"
