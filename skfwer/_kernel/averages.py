"""Sums and means over sets of rows, with no dense dummy columns."""

import numpy as np
from scipy import sparse

from skfwer._data.chunks import transform_columns
from skfwer._data.matrix import (
    Matrix,
    column_spans,
    columns_known_as,
    refuse_infinite,
    stored_columns,
    with_data,
)
from skfwer._kernel.shape import extremes
from skfwer._utils.threads import thread_map


def membership(codes: np.ndarray) -> Matrix:
    """Return the sparse matrix that adds up the rows of each code."""
    parts = np.ones(len(codes)), codes, np.arange(len(codes) + 1)
    return sparse.csc_array(parts, shape=(codes.max() + 1, len(codes))).tocsr()


def average_rows(X: Matrix, codes: np.ndarray) -> Matrix:
    """Average the rows that share a code, skipping NaN. X stays sparse, or lazy."""
    return transform_columns(_averaged, X, codes.max() + 1, membership(codes))


def _averaged(X: Matrix, members: Matrix) -> Matrix:
    if sparse.issparse(X):
        return _sparse_averages(X.tocsc(), members)
    averages = np.empty((members.shape[0], X.shape[1]))

    def fill(span: slice) -> None:
        block = X[:, span].astype(float, order="C")
        low, high = extremes(block)
        with columns_known_as(range(span.start, span.stop)):
            refuse_infinite(np.array([low, high]))
        missing, counts = np.isnan(block), np.diff(members.indptr)[:, None]
        if missing.any():
            block[missing], counts = 0, counts - members @ missing
        with np.errstate(invalid="ignore"):
            # Clipped, or rounding would make a constant column vary with the group's size.
            np.clip(members @ block / counts, low, high, out=averages[:, span])

    list(thread_map(fill, column_spans(X), work=X.size))
    return averages


def _sparse_averages(X: Matrix, members: Matrix) -> Matrix:
    refuse_infinite(X)
    missing = np.isnan(X.data)
    # The imaginary part counts the gaps, so that both sums share one pattern.
    sums = (
        members
        @ with_data(X, np.where(missing, 1j, X.data) if missing.any() else X.data)
    ).tocsc()
    sums.sort_indices()
    (low, high), at = extremes(X), stored_columns(sums)
    with np.errstate(invalid="ignore"):
        means = sums.data.real / (
            np.diff(members.indptr)[sums.indices] - sums.data.imag
        )
    return sparse.csc_matrix(with_data(sums, means.clip(low[at], high[at])))


def varies_within(values: np.ndarray, cells: np.ndarray) -> bool:
    """Whether the values vary within some cell."""
    last = np.empty(cells.max() + 1, values.dtype)
    last[cells] = values
    return bool((last[cells] != values).any())
