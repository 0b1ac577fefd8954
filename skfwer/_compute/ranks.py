"""Replace each column by its centred ranks, with ties averaged and NaN kept.

The linear tests then treat the ranks as data (Conover and Iman). `scipy.stats.rankdata` would
make a sparse matrix dense, and makes a fit 1.7 times slower.

References
----------
Conover, W. J. and Iman, R. L. (1981). Rank transformations as a bridge between parametric and
nonparametric statistics. The American Statistician 35, 124-129.
"""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import ROUNDED
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Sparse,
    column_ranges,
    refuse_infinite,
    slices,
    stored_columns,
    with_data,
)


def ranked(block: Block) -> Block:
    """Return the ranks plus a constant. In a sparse block it gives zeros the rank 0."""
    refuse_infinite(block)
    if not isinstance(block, np.ndarray):
        return _sparse_ranks(block)
    ranks = np.empty(block.shape[::-1])
    # Sorting holds about four arrays of the size of its input.
    for at in slices(len(ranks), BLOCK_ELEMENTS // 4 // len(block)):
        _rank_dense(block[:, at], ranks[at].reshape(-1))
    return ranks.T


def _is_rounding(low: NDArray, high: NDArray) -> NDArray:
    """Mark the columns whose whole range is rounding error, which ranks would magnify."""
    if low.dtype.kind != "f":
        return np.zeros(len(low), dtype=bool)
    # A range is about eight standard deviations.
    return high.astype(float) - low <= 8 * ROUNDED * np.abs(high.astype(float))


def _run_middles(starts_run: NDArray) -> NDArray:
    """Give each position the mean position of the run of ties that holds it."""
    starts = np.flatnonzero(starts_run)
    lengths = np.diff(starts, append=starts_run.size)
    return np.repeat(starts + (lengths - 1) / 2, lengths)


def _rank_dense(block: NDArray, ranks: NDArray) -> None:
    """Write the ranks, column after column, into a flat array."""
    columns = np.ascontiguousarray(block.T)
    n_columns, n_rows = columns.shape
    first = np.arange(n_columns)[:, None] * n_rows
    order = columns.argsort(axis=1, kind="stable" if columns.itemsize <= 2 else None)
    order += first
    ordered = columns.take(order)
    starts_run = np.ones(columns.shape, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=starts_run[:, 1:])
    has_missing = np.isnan(ordered[:, -1]).any()
    largest = np.fmax.reduce(ordered, axis=1) if has_missing else ordered[:, -1]
    is_constant = _is_rounding(ordered[:, 0], largest)
    starts_run[is_constant, 1:] = np.isnan(ordered[is_constant, 1:])

    middle = (n_rows - 1) / 2  # centred ranks spare the sums any cancellation
    if starts_run.all():
        ranks[order] = np.arange(n_rows) - middle
    else:
        ranks[order] = _run_middles(starts_run).reshape(order.shape) - (first + middle)
    if has_missing:
        ranks[np.isnan(columns).ravel()] = np.nan


def _sparse_ranks(block: Sparse) -> Sparse:
    n_rows, n_columns = block.shape
    block = block.copy()
    block.eliminate_zeros()
    columns = stored_columns(block)
    by_value = block.data.argsort()
    narrow = columns.astype(np.min_scalar_type(n_columns))  # sorts in linear time
    order = by_value[narrow[by_value].argsort(kind="stable")]
    ordered = block.data[order]
    starts_run = np.ones(len(order), dtype=bool)
    starts_run[1:] = (ordered[1:] != ordered[:-1]) | (columns[1:] != columns[:-1])

    is_constant = _is_rounding(*column_ranges(block).astype(block.dtype))[columns]
    is_first = np.diff(columns, prepend=-1) > 0
    starts_run &= is_first | ~is_constant | np.isnan(ordered)

    n_zeros = n_rows - np.diff(block.indptr)
    n_negative = np.bincount(columns[ordered < 0], minlength=n_columns)
    zero_position = block.indptr[:-1] + n_negative - 0.5
    side = np.sign(ordered.astype(float))  # NaN stays NaN
    ranks = np.empty(len(order))
    from_zero = _run_middles(starts_run) - zero_position[columns]
    ranks[order] = from_zero + side * n_zeros[columns] / 2
    return with_data(block, ranks)
