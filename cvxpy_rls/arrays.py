"""Array types shared by every layer."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A two-dimensional NumPy array or SciPy sparse array.
Matrix: TypeAlias = Any


# Any seed would do but one that users choose: their data would then be the very numbers that probe it.
_SEED = 0x6C0D_51E7_A93B_F428

# As a multiple of the median.
OUTLIER = 1e8


def random_numbers() -> np.random.Generator:
    """The same numbers every time, so that a solve is repeatable."""
    return np.random.default_rng(_SEED)


def flat_index(rows: Array, columns: Array, width: int) -> Array:
    """Row-major positions in 64 bits. On Windows, NumPy 1 would compute them in 32."""
    return rows.astype(np.int64, copy=False) * width + columns


def norm(vector: Array) -> float:
    """Several times quicker than NumPy's on a short vector."""
    return math.sqrt(vector @ vector)


def distance_in(x: Array, scale: Array) -> float:
    """How far x is from the origin, in typical moves of every variable."""
    return norm(x / scale) / math.sqrt(len(x))


def finite_or_zero(values: Array) -> Array:
    """Several times quicker than `np.nan_to_num` on a short array."""
    return np.where(np.isfinite(values), values, 0.0)


def inverse(values: Array) -> Array:
    """With zero for what is not positive."""
    return np.where(values > 0, 1 / values, 0.0)


def compact(values: Array) -> Array | float:
    """One number where all the entries are the same."""
    return float(values[0]) if values[0] == values[-1] and (values == values[0]).all() else values


def without_outliers(values: Array) -> Array:
    """With zero for entries so far above most others that they can only be meant to switch their rows off."""
    sample = np.abs(values.reshape(-1)[:: max(values.size // 1000, 1)])
    if not sample.any() or (limit := OUTLIER * median(sample[sample > 0])) >= max(values.max(), -values.min()):
        return values
    return np.where(np.abs(values) > limit, 0.0, values)


def median(values: Array) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
