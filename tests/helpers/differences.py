"""Derivatives of a solution beside central differences of solves."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxpy_rls  # noqa: F401

STEPS = (1e-3, 1e-2, 1e-4, 1e-5)


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def value_of(leaf):
    return dense(leaf.value_sparse if leaf.attributes["sparsity"] else leaf.value)


def assign(parameter, value):
    """Without CVXPY's checks, since a difference may step just outside a sign."""
    if parameter.attributes["sparsity"]:
        parameter.value_sparse = sp.coo_array((value[parameter.sparse_idx], parameter.sparse_idx), parameter.shape)
    else:
        parameter.save_value(value)


def drawn(leaf, random):
    values = random.normal(size=leaf.shape)
    return values + 1j * random.normal(size=leaf.shape) if leaf.is_complex() else values


def random_move(parameter, random):
    """It keeps the Parameter's structure."""
    move = drawn(parameter, random)
    attributes = parameter.attributes
    if parameter.is_imag():
        move = 1j * move.imag
    if any(attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD")):
        move = move + move.conj().swapaxes(-1, -2)
    if attributes["diag"] or attributes["sparsity"]:
        move = move * (value_of(parameter) != 0)
    return move * np.abs(value_of(parameter)).mean()


def pairing(gradients, changes):
    return sum(np.sum(np.conj(dense(a)) * dense(b)).real for a, b in zip(gradients, changes, strict=True))


def flat(arrays):
    return np.concatenate([dense(array).reshape(-1) for array in arrays])


def central_difference(problem, watched, moves, step, **options):
    values = {parameter: value_of(parameter) for parameter in moves}
    points = []
    for sign in (1, -1):
        for parameter, move in moves.items():
            assign(parameter, values[parameter] + sign * step * move)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(**options)
        points.append(flat(map(value_of, watched)))
    for parameter, value in values.items():
        assign(parameter, value)
    return (points[0] - points[1]) / (2 * step)


def both_directions(problem, watched=None, seed=0, **options):
    """The moves, and the change that they make. `backward` must be the adjoint of `derivative`."""
    random = np.random.default_rng(seed)
    watched = watched or problem.variables()
    moves = {parameter: random_move(parameter, random) for parameter in problem.parameters()}
    for variable in problem.variables():
        variable.gradient = drawn(variable, random) * any(variable is each for each in watched)
    for parameter, move in moves.items():
        parameter.delta = move
    problem.solve(solver="RLS", requires_grad=True, **options)
    problem.backward()
    problem.derivative()
    gradients = [variable.gradient for variable in watched]
    deltas = [variable.delta for variable in watched]
    backward = pairing([parameter.gradient for parameter in moves], moves.values())
    size = np.linalg.norm(flat(gradients)) * np.linalg.norm(flat(deltas))
    assert abs(backward - pairing(gradients, deltas)) <= 1e-6 * size + 1e-12
    return moves, flat(deltas)


def assert_matches_differences(problem, watched=None, **options):
    """Within 1e-3, and with no warning. A long step may cross a kink and a short one shows the solves' error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The solution|The linear system")
        moves, found = both_directions(problem, watched, **options)
    tight = {"solver": "RLS", "eps": 1e-11, "gp": options.get("gp", False)}
    assert np.linalg.norm(found) > 1e-4
    differences = (central_difference(problem, watched or problem.variables(), moves, step, **tight) for step in STEPS)
    assert any(np.linalg.norm(found - wanted) <= 1e-3 * np.linalg.norm(wanted) for wanted in differences)


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)
