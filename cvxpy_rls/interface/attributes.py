"""What a variable's attributes ask of its value.

This reading shares nothing with the compiler's, so that it can check that one. Nor does it use `Leaf.project`, which
does nothing for a variable with two attributes.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array


def _has(variable: Any, *names: str) -> bool:
    return any(variable.attributes[name] for name in names)


def _dense(value: Any) -> Array:
    value = value.value if isinstance(value, cp.Expression) else value
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def _interval(variable: Any) -> tuple[Array, Array]:
    lower, upper = map(_dense, variable.bounds or (-np.inf, np.inf))
    if _has(variable, "nonneg", "pos"):
        lower = np.maximum(lower, 0.0)
    if _has(variable, "nonpos", "neg"):
        upper = np.minimum(upper, 0.0)
    return lower, upper


def _is_bounded(variable: Any) -> bool:
    return _has(variable, "nonneg", "pos", "nonpos", "neg", "bounds")


def _pattern(variable: Any) -> Array:
    """The entries that need not be zero."""
    if _has(variable, "diag"):
        return np.broadcast_to(np.eye(variable.shape[-1], dtype=bool), variable.shape)
    pattern = np.zeros(variable.shape, dtype=bool)
    pattern[tuple(variable.sparse_idx)] = True
    return pattern


def _structured(variable: Any, value: Array) -> Array:
    """The nearest value with the variable's zeros, symmetry and definiteness. CVXPY allows only one of the three."""
    if _has(variable, "diag", "sparsity"):
        return value * _pattern(variable)
    if _has(variable, "symmetric"):
        return (value + value.swapaxes(-1, -2)) / 2
    if _has(variable, "hermitian", "PSD", "NSD"):
        value = (value + value.swapaxes(-1, -2).conj()) / 2
    if _has(variable, "PSD", "NSD"):
        spectrum, vectors = np.linalg.eigh(value)
        wrong = np.minimum(spectrum, 0.0) if _has(variable, "PSD") else np.maximum(spectrum, 0.0)
        value = value - (vectors * wrong[..., None, :]) @ vectors.swapaxes(-1, -2).conj()
    return value


def moved_inside(variable: Any, value: Any) -> Any:
    """The value with the variable's structure, and then in its bounds. The second may undo the first."""
    value = _dense(value)
    value = _structured(variable, 1j * value.imag if variable.is_imag() else value)
    if _is_bounded(variable):
        value = np.clip(value.real, *_interval(variable))
    return sp.diags_array(value.diagonal()) if _has(variable, "diag") and variable.ndim == 2 else value


def attribute_violation(variable: Any, value: Any) -> float:
    """Relative to 1 + the entry for a bound, and to 1 + the matrix's norm for its structure."""
    if not any(variable.attributes.values()) or not variable.size:
        return 0.0
    value = _dense(value)
    violation = np.abs(value - _structured(variable, value)).max() / (1 + np.linalg.norm(value))
    if _is_bounded(variable):
        lower, upper = _interval(variable)
        outside = np.maximum(np.maximum(lower - value.real, value.real - upper), np.abs(value.imag))
        violation = max(violation, np.max(outside / (1 + np.abs(value))))
    return float(violation)


def restated(variable: Any) -> list[Any]:
    """A complex variable's other attributes as constraints, since CVXPY drops some as it splits the variable."""
    if not variable.is_complex():
        return []
    constraints = []
    if _has(variable, "diag", "sparsity") and not (pattern := _pattern(variable)).all():
        constraints.append(variable[~pattern] == 0)
    if _has(variable, "symmetric"):
        constraints.append(variable == variable.T)
    if _has(variable, "PSD", "NSD", "hermitian") and variable.is_imag():
        constraints.append(variable == -variable.T)
    if _has(variable, "PSD", "NSD") and variable.is_imag():
        constraints.append(variable == 0)  # its diagonal is zero, and so are all its eigenvalues
    elif _has(variable, "PSD", "NSD") and cp.__version__.startswith(("1.7.", "1.8.")):  # later ones keep these
        constraints.append(variable >> 0 if _has(variable, "PSD") else variable << 0)
    if _is_bounded(variable):
        lower, upper = (np.broadcast_to(limit, variable.shape) for limit in _interval(variable))
        constraints += [cp.imag(variable) == 0, cp.real(variable) >= lower, cp.real(variable) <= upper]
    return constraints
