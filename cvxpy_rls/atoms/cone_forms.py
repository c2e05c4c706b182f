"""The conic forms that several smooth atoms share. Each reader gives the atom's slope, as a ratio of multipliers."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.epigraph import Epigraph, Writer, group_sizes, ones, scaled, share, summed, tiled
from cvxpy_rls.sets.function import Function

# The argument at which a slope is attained is kept between this and its reciprocal, where no atom overflows.
LEAST_CONTACT = 1e-100


def positive(contact: Array) -> Array:
    return np.nan_to_num(contact, nan=1.0).clip(LEAST_CONTACT, 1 / LEAST_CONTACT)


def power_of_size(writer: Writer, u: Function, p: float) -> Epigraph:
    """|u|^p <= t, for p > 1, is |u| <= t^(1/p)."""
    value = writer.variables(group_sizes(u, 1, constants=True) ** p)
    multipliers = writer.power(value, ones(writer, u), u, 1 / p)
    return Epigraph(value, lambda y: -share(multipliers(y)[2:], multipliers(y)[0]))


def log_of_sum(writer: Writer, u: Function, width: int, scale: Function) -> Epigraph:
    """s log Σ exp(u_i / s) <= t is Σ z_i <= s, with s exp((u_i - t) / s) <= z_i. The slopes are those in u."""
    sizes = group_sizes(scale, 1, constants=True)
    value = writer.variables(np.maximum(group_sizes(u, width), sizes))
    terms = writer.variables(np.tile(sizes, width))
    # Terms of the size of the scale keep each cone's rows alike, however many there are.
    shift = scaled(tiled(scale, width), np.log(width))
    multipliers = writer.exponential(u - tiled(value, width) + shift, tiled(scale, width), terms)
    writer.at_most_zero(scaled(summed(terms, width), 1 / width) - scale)

    def shares(y: list[Array]) -> Array:
        pulls = -multipliers(y)[0].reshape(width, -1)
        return share(pulls, pulls.sum(axis=0))

    return Epigraph(value, shares)
