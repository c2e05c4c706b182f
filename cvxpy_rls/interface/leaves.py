"""The user's variables and Parameters under differentiation: their structure, and what CVXPY rewrites them as.

Gradients pair with changes as Re Σ conj(gradient) × delta, which is PyTorch's convention for complex numbers.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.compiler.internals import hidden_parameters, new_parameters
from cvxpy_rls.derivatives.perturbations import as_dense
from cvxpy_rls.interface.rewriting import Rewritten

# A sparse Parameter's gradient is dense, as CVXPY's is, up to this many entries.
LARGEST_DENSE = 10_000_000

# A random change repeats after this many entries, a prime: drawing a data matrix afresh would take as long as a solve.
PERIOD = 65_537


def given(leaf: Any, name: str) -> Matrix:
    """Its `delta` or `gradient`, checked, and broadcast to its shape."""
    value = getattr(leaf, name)
    what = f"The {name} of {leaf.name()}"
    try:
        value = sp.csr_array(value) if sp.issparse(value) and value.ndim == 2 else as_dense(value)
        value = value.astype(complex if np.iscomplexobj(value) else float, copy=False)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a number or an array of numbers, not {type(value).__name__}.") from None
    if np.iscomplexobj(value) and not leaf.is_complex():
        raise ValueError(f"{what} is complex, but {leaf.name()} is real.")
    if not np.isfinite(value.data if sp.issparse(value) else value).all():
        raise ValueError(f"{what} holds NaN or an infinity.")
    if value.shape == leaf.shape:
        return value
    if np.prod(value.shape) != 1:
        raise ValueError(f"{what} has shape {value.shape}, but {leaf.name()} has shape {leaf.shape}.")
    return np.broadcast_to(as_dense(value).reshape(()), leaf.shape)


def structured(parameter: Any, value: Matrix) -> Matrix:
    """The nearest change or gradient with the Parameter's symmetry and zeros."""
    attributes = parameter.attributes
    if parameter.is_imag():
        value = 1j * value.imag
    if attributes["sparsity"] and parameter.ndim == 2:
        pattern = tuple(parameter.sparse_idx)
        entries = (sp.csr_array(value) if sp.issparse(value) else value)[pattern]
        return sp.csr_array((entries, pattern), shape=parameter.shape)
    if attributes["sparsity"]:
        kept = np.zeros(parameter.shape, dtype=value.dtype)
        kept[tuple(parameter.sparse_idx)] = value[tuple(parameter.sparse_idx)]
        return kept
    value = as_dense(value)
    if attributes["diag"]:
        return value * np.eye(parameter.shape[-1])
    if attributes["symmetric"]:
        return (value + value.swapaxes(-1, -2)) / 2
    if attributes["hermitian"] or attributes["PSD"] or attributes["NSD"]:
        return (value + value.swapaxes(-1, -2).conj()) / 2
    return value


def random_change(parameter: Any, random: np.random.Generator) -> Matrix:
    def drawn(size: int) -> Array:
        count = min(size, PERIOD)
        numbers = random.standard_normal(count)
        return np.resize(numbers + 1j * random.standard_normal(count) if parameter.is_complex() else numbers, size)

    if parameter.attributes["sparsity"] and parameter.ndim == 2:
        pattern = tuple(parameter.sparse_idx)
        return sp.csr_array((drawn(len(pattern[0])), pattern), shape=parameter.shape)
    return structured(parameter, drawn(parameter.size).reshape(parameter.shape))


class Leaves:
    """Changes and gradients by id, between the user's leaves and those of the real, convex problem that was solved."""

    def __init__(self, problem: Any, rewritten: Rewritten | None, values: dict[int, Any]) -> None:
        self.variables = problem.variables()
        bounds = [bound for leaf in self.variables for bound in leaf.bounds or () if isinstance(bound, cp.Expression)]
        held = [*problem.parameters(), *hidden_parameters(problem)]
        held += [parameter for bound in bounds for parameter in bound.parameters()]
        self.parameters = list({parameter.id: parameter for parameter in held}.values())
        self._variable_parts: dict[int, list[_Part]] = {}
        self._parameter_parts: dict[int, list[_Part]] = {}
        for old, new, function in rewritten.links if rewritten else ():
            parts = self._variable_parts.setdefault(old.id, [])
            if function is np.log:
                parts.append(_Logarithm(new.id, values[old.id]))
            else:
                parts.append(_Part(new.id) if function is np.real else _Imaginary(new.id, old))
        for reduction in rewritten.reductions if rewritten else ():
            for old, new in new_parameters(reduction).items():
                self._parameter_parts[old.id] = list(_parameter_parts(old, new))

    def parts(self, variable: Any) -> list["_Part"]:
        return self._variable_parts.get(variable.id) or [_Part(variable.id)]

    def inner_deltas(self, deltas: dict[int, Matrix]) -> dict[int, Matrix]:
        parts = [(part, deltas[key]) for key, parts in self._parameter_parts.items() if key in deltas for part in parts]
        return deltas | {part.id: part.of_change(as_dense(delta)) for part, delta in parts}

    def inner_gradients(self, gradients: dict[int, Array]) -> dict[int, Array]:
        return {
            part.id: part.of_gradient(gradients[variable.id])
            for variable in self.variables
            for part in self.parts(variable)
        }

    def delta_of(self, variable: Any, deltas: dict[int, Array]) -> Array:
        changes = [part.to_change(deltas[part.id]) for part in self.parts(variable) if part.id in deltas]
        return np.asarray(sum(changes, np.zeros(variable.shape)))

    def gradient_of(self, parameter: Any, gradients: dict[int, Matrix]) -> Matrix:
        terms = [gradients.pop(parameter.id)] if parameter.id in gradients else []
        parts = self._parameter_parts.get(parameter.id, [])
        terms += [part.to_gradient(gradients.pop(part.id)) for part in parts if part.id in gradients]
        gradient = structured(parameter, sum(terms[1:], terms[0]) if terms else np.broadcast_to(0.0, parameter.shape))
        if sp.issparse(gradient) and parameter.size > LARGEST_DENSE:
            return sp.coo_array(gradient)
        return np.require(as_dense(gradient), complex if parameter.is_complex() else float, "W")


class _Part:
    """A new leaf that is a function of the user's: here its real part. The `of` methods lead to it, and `to` back."""

    def __init__(self, identifier: int) -> None:
        self.id = identifier

    def of_change(self, change: Array) -> Array:
        return np.real(change)

    def to_change(self, change: Array) -> Array:
        return change

    def of_gradient(self, gradient: Array) -> Array:
        return np.real(gradient)

    def to_gradient(self, gradient: Array) -> Array:
        return gradient


class _Imaginary(_Part):
    """Of a Hermitian matrix, it holds only the entries above the diagonal."""

    def __init__(self, identifier: int, whole: Any) -> None:
        super().__init__(identifier)
        self._shape = whole.shape
        self._above = np.triu_indices(whole.shape[0], 1) if whole.is_hermitian() and not whole.is_imag() else None

    def of_change(self, change: Array) -> Array:
        return np.imag(change) if self._above is None else np.imag(change)[self._above]

    def to_change(self, change: Array) -> Array:
        upper = self.to_gradient(change)
        return upper if self._above is None else upper - upper.T

    def of_gradient(self, gradient: Array) -> Array:
        return self.of_change(gradient if self._above is None else gradient - gradient.T)

    def to_gradient(self, gradient: Array) -> Array:
        if self._above is None:
            return 1j * gradient
        upper = np.zeros(self._shape, dtype=complex)
        upper[self._above] = 1j * gradient
        return upper


class _Logarithm(_Part):
    def __init__(self, identifier: int, value: Array) -> None:
        super().__init__(identifier)
        self._value = np.array(value, dtype=float)

    def of_change(self, change: Array) -> Array:
        return change / self._value

    def to_change(self, change: Array) -> Array:
        return change * self._value

    def of_gradient(self, gradient: Array) -> Array:
        return gradient * self._value

    def to_gradient(self, gradient: Array) -> Array:
        return gradient / self._value


def _parameter_parts(old: Any, new: Any) -> Iterator[_Part]:
    if not isinstance(new, tuple):
        yield _Logarithm(new.id, old.value)
        return
    real, imaginary = new
    if real is not None:
        yield _Part(real.id)
    if imaginary is not None:
        yield _Imaginary(imaginary.id, old)
