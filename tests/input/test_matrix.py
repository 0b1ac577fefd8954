import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skfwer._input.matrix import column_ranges


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array, sparse.csc_array])
def test_column_ranges(layout, rng):
    X = rng.normal(size=(40, 9)) * (rng.random((40, 9)) < 0.2)
    X[:, 0], X[:, 1], X[:, 2], X[:, 3] = 0, X[:, 1] + 9, X[:, 2] - 9, 5
    X[39, 3], X[::7, [1, 4]] = 0, np.nan
    assert_array_equal(
        column_ranges(layout(X)), [np.nanmin(X, axis=0), np.nanmax(X, axis=0)]
    )
