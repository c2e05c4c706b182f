"""Chains, networks, images and matrices, where a cone solver is at home. Each model generates its data from a size."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def inventory(periods: int, products: int = 5) -> cp.Problem:
    """Orders that share one capacity, at the least cost of buying, holding, owing and changing the orders."""
    random = np.random.default_rng(0)
    demand, price = random.gamma(4, 2, (periods, products)), random.uniform(1, 2, (periods, products))
    orders = cp.Variable((periods, products), nonneg=True)
    stock = cp.cumsum(orders - demand, axis=0)
    costs = cp.multiply(price, orders) + 0.1 * cp.pos(stock) + 2 * cp.neg(stock)
    changes = cp.sum(cp.abs(cp.diff(orders, axis=0)))
    return cp.Problem(cp.Minimize(cp.sum(costs) + 0.2 * changes), [cp.sum(orders, axis=1) <= 9 * products])


def battery(hours: int) -> cp.Problem:
    """A lossy battery that buys and sells at a daily cycle of prices, with a quadratic cost of wear."""
    price = 1 + 0.5 * np.sin(2 * np.pi * np.arange(hours) / 24) + 0.2 * np.random.default_rng(0).standard_normal(hours)
    bought, sold = cp.Variable(hours, nonneg=True), cp.Variable(hours, nonneg=True)
    charge = cp.Variable(hours + 1, nonneg=True)
    dynamics = [charge[0] == 2, charge[1:] == 0.999 * charge[:-1] + 0.95 * bought - sold / 0.95]
    cost = price @ (bought - sold) + 0.05 * cp.sum_squares(bought + sold)
    return cp.Problem(cp.Minimize(cost), [*dynamics, bought <= 1, sold <= 1, charge <= 4])


def landing(steps: int) -> cp.Problem:
    """The least fuel that brings a craft to rest on its pad in 40 seconds, with bounded thrust and a glide slope."""
    step, gravity = 40 / steps, np.tile([0, 0, -3.7], (steps, 1))
    position, velocity, thrust = cp.Variable((steps + 1, 3)), cp.Variable((steps + 1, 3)), cp.Variable((steps, 3))
    constraints = [
        position[0] == [400, -200, 1000],
        velocity[0] == [10, 20, -50],
        velocity[1:] == velocity[:-1] + step * (thrust + gravity),
        position[1:] == position[:-1] + step * (velocity[1:] + velocity[:-1]) / 2,
        position[-1] == 0,
        velocity[-1] == 0,
        cp.norm(thrust, axis=1) <= 9,
        cp.norm(position[:, :2], axis=1) <= 2 * position[:, 2],
    ]
    return cp.Problem(cp.Minimize(step * cp.sum(cp.norm(thrust, axis=1))), constraints)


def control(horizon: int, states: int, inputs: int) -> tuple[cp.Problem, cp.Parameter]:
    """Model predictive control with limits on the inputs and the states, and the Parameter that is its first state."""
    random = np.random.default_rng(0)
    drift = np.eye(states) + 0.1 * random.standard_normal((states, states))
    drift /= np.abs(np.linalg.eigvals(drift)).max()
    push = 0.3 * random.standard_normal((states, inputs))
    x, u, first = cp.Variable((states, horizon + 1)), cp.Variable((inputs, horizon)), cp.Parameter(states)
    constraints = [x[:, 0] == first, x[:, 1:] == drift @ x[:, :-1] + push @ u, cp.abs(u) <= 0.5, cp.abs(x[:, 1:]) <= 20]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), constraints), first


def least_cost_flow(nodes: int) -> cp.Problem:
    """Flows within capacities on a ring of nodes, each of which has five arcs to others nearby."""
    random, arcs = np.random.default_rng(0), np.arange(5 * nodes)
    tails = arcs % nodes
    heads = (tails + random.integers(1, min(nodes, 60), arcs.size) * random.choice([-1, 1], arcs.size)) % nodes
    incidence = sp.csr_array((np.repeat([1.0, -1.0], arcs.size), (np.r_[tails, heads], np.r_[arcs, arcs])))
    capacity, cost = random.uniform(1, 10, (2, arcs.size))
    supply = incidence @ (capacity * random.random(arcs.size))
    flow = cp.Variable(arcs.size, nonneg=True)
    return cp.Problem(cp.Minimize(cost @ flow), [incidence @ flow == supply, flow <= capacity])


def assignment(workers: int) -> cp.Problem:
    """The cheapest way to give each worker one job, as a linear program."""
    shares = cp.Variable((workers, workers), nonneg=True)
    cost = cp.sum(cp.multiply(np.random.default_rng(0).random(shares.shape), shares))
    return cp.Problem(cp.Minimize(cost), [cp.sum(shares, axis=0) == 1, cp.sum(shares, axis=1) == 1])


def inpainting(side: int) -> cp.Problem:
    """The image of least total variation that has the known 40% of the pixels of a disc and a bar on a ramp."""
    down, across = np.mgrid[:side, :side] / side
    truth = 0.7 * (np.hypot(down - 0.4, across - 0.5) < 0.25) + 0.3 * (abs(down - 0.8) < 0.1) + 0.2 * across
    known = np.random.default_rng(0).random(truth.shape) < 0.4
    image = cp.Variable(truth.shape)
    return cp.Problem(cp.Minimize(cp.tv(image)), [image[known] == truth[known]])


def eigenvalue_bound(side: int) -> cp.Problem:
    """The least largest eigenvalue of a symmetric matrix plus a combination of others, with weights in an l1 ball."""
    matrices = np.random.default_rng(0).standard_normal((side, side, side))
    first, *others = (matrices + matrices.transpose(0, 2, 1)) / 2
    weights = cp.Variable(len(others))
    combination = cp.reshape(weights @ np.reshape(others, (len(others), -1)), first.shape, order="C")
    return cp.Problem(cp.Minimize(cp.lambda_max(first + combination)), [cp.norm1(weights) <= 3])


def max_cut(nodes: int) -> cp.Problem:
    """The semidefinite bound on the largest cut of a random graph with about six edges at a node."""
    edges = np.triu(np.random.default_rng(0).random((nodes, nodes)) < 6 / nodes, 1).astype(float)
    edges += edges.T
    laplacian = np.diag(edges.sum(axis=1)) - edges
    gram = cp.Variable((nodes, nodes), PSD=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(laplacian, gram)) / 4), [cp.diag(gram) == 1])


def block_sdp(blocks: int, side: int = 10) -> cp.Problem:
    """Small semidefinite blocks under sparse equalities of rank one, as in the design of a truss.

    The data is made from a primal and a dual point that are complementary, so there is a solution.
    """
    random, rows = np.random.default_rng(0), 6 * blocks
    multipliers, in_range = random.standard_normal(rows), np.arange(side) < 3
    objective, sides, target = 0, 0, np.zeros(rows)
    for _ in range(blocks):
        bars = random.standard_normal((rows, side)) * (random.random((rows, side)) < 0.3)
        bars[random.permutation(rows)[40:]] = 0
        matrix = sp.csr_array(np.einsum("ri,rj->rij", bars, bars).reshape(rows, -1))
        basis, sizes = np.linalg.qr(random.standard_normal((side, side)))[0], 10 ** random.uniform(-2, 2, side)
        primal, dual = ((basis * sizes * part) @ basis.T for part in (in_range, ~in_range))
        entries = cp.vec(cp.Variable((side, side), PSD=True), order="C")
        objective += (matrix.T @ multipliers + dual.ravel()) @ entries
        sides += matrix @ entries
        target += matrix @ primal.ravel()
    return cp.Problem(cp.Minimize(objective), [sides == target])


def graphical_lasso(side: int) -> cp.Problem:
    """A sparse inverse of the covariance of samples that share one factor."""
    random = np.random.default_rng(0)
    covariance = np.cov(random.standard_normal((side, 2 * side)) + 0.5 * random.standard_normal(2 * side))
    precision = cp.Variable((side, side), symmetric=True)
    misfit = cp.sum(cp.multiply(covariance, precision)) - cp.log_det(precision)
    return cp.Problem(cp.Minimize(misfit + 0.1 * cp.sum(cp.abs(precision))))
