"""Cut ranges of rows and columns into pieces of a handy size."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix

BLOCK_ELEMENTS = 2**18  # 2 MB of float64
_MAX_SPARSE_WIDTH = 2**13


def spans(length: int, most: int) -> list[slice]:
    """Cut range(length) into the fewest nearly equal slices of at most `most`."""
    n_spans = -(-length // max(most, 1))
    edges = [length * i // max(n_spans, 1) for i in range(n_spans + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def column_spans(
    X: Matrix, elements: int = BLOCK_ELEMENTS, *, cells: int = 0
) -> list[slice]:
    """Cut a dense or CSC matrix into blocks of about `elements` stored values."""
    n_rows, n_columns = X.shape
    if not sparse.issparse(X):
        return spans(n_columns, elements // max(n_rows, cells))
    by_values = np.searchsorted(X.indptr, np.arange(elements, X.nnz, elements))
    by_width = np.arange(
        0, n_columns, min(_MAX_SPARSE_WIDTH, elements // max(cells, 1) + 1)
    )
    edges = np.unique(np.r_[by_values, by_width, n_columns]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]
