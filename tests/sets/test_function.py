"""The light functions of a conic form agree with dense arrays, below and above the size where SciPy takes over."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxpy_rls.sets.epigraph import summed
from cvxpy_rls.sets.function import Function, stack


@pytest.mark.parametrize("size", [4, 12, 120])
def test_each_operation(size):
    random = np.random.default_rng(size)
    a, b, matrix = random.normal(size=(3, size, size)) * (random.random((3, size, size)) < 0.4)
    a[1] = 0.0
    f, g = (Function.of(sp.csr_array(each)) for each in (a, b))
    picks, terms = random.integers(size, size=2 * size), sp.coo_array(matrix)
    pairs = [
        (f + g, a + b),
        (np.float64(2) * f - g / 4, 2 * a - b / 4),
        (f[1:-1], a[1:-1]),
        (f[picks], a[picks]),
        (stack([f, g[:0], -g]), np.vstack([a, -b])),
        (summed(f, 2), a[: size // 2] + a[size // 2 :]),
        (f.combined(terms.row, terms.col, terms.data, size), matrix @ a),
        (f.premultiplied(matrix), matrix @ a),
    ]
    for function, expected in pairs:
        assert_allclose(function.to_sparse().toarray(), expected, atol=1e-12)
    assert (f - f).nnz == 0
