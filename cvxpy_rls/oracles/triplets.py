"""A layer's links written out as triplets, with the products that they read multiplied out."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.oracles.maps.linear import Triplets
from cvxpy_rls.oracles.tape import Layer, Link, Product, Tape

NO_TRIPLETS = Triplets(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))


def linear_triplets(tape: Tape, layer: Layer) -> Triplets:
    """The Jacobian of the part of the layer that is affine in x. No place is repeated."""

    def source(block: int) -> Triplets | int:
        if block == 0:
            return 0
        stage = tape.stages[block - 1]
        assert isinstance(stage, Product)
        return through_product(stage, linear_triplets(tape, stage.layer))

    rows, columns, values = triplets = of_links(tape, layer.linear, source)
    if len(layer.linear) == 1:
        return triplets
    return Triplets.of(sp.csr_array((values, (rows, columns)), shape=(layer.size, tape.variables)))


def of_links(tape: Tape, links: list[Link], source: Callable[[int], Triplets | int]) -> Triplets:
    """`source` gives a block's own triplets, or else its first column."""
    parts = []
    for block, window, read, matrix in links:
        rows, columns, values = matrix.triplets()
        rows = rows + window.start if window else rows
        columns = columns + read.start if read else columns
        if isinstance(inner := source(block), Triplets):
            parts.append(_product(Triplets(rows, columns, values), inner, tape.sizes[block]))
        else:
            parts.append(Triplets(rows, columns + inner, values))
    return parts[0] if len(parts) == 1 else Triplets(*map(np.concatenate, zip(NO_TRIPLETS, *parts, strict=True)))


def through_product(stage: Product, argument: Triplets) -> Triplets:
    rows, columns, values = stage.map.triplets()
    copies, (height, width) = np.arange(stage.copies)[:, None], stage.map.shape
    rows, columns = (rows + height * copies).reshape(-1), (columns + width * copies).reshape(-1)
    return _product(Triplets(rows, columns, np.tile(values, stage.copies)), argument, stage.layer.size)


def _product(left: Triplets, right: Triplets, inner: int) -> Triplets:
    if not len(left.values) or not len(right.values):
        return NO_TRIPLETS
    first = sp.csr_array((left.values, (left.rows, left.columns)), shape=(left.rows.max() + 1, inner))
    second = sp.csr_array((right.values, (right.rows, right.columns)), shape=(inner, right.columns.max() + 1))
    return Triplets.of(first @ second)
