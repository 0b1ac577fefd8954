"""Replace each column by its ranks, which the moment kernel then treats as data."""

import numpy as np
from scipy import sparse

from skfwer._data.matrix import (
    Matrix,
    refuse_infinite,
    spans,
    stored_columns,
    with_data,
)
from skfwer._utils.threads import buffer

_TILE_ELEMENTS = 2**16  # sorting takes several arrays of this size


def ranked(block: Matrix) -> Matrix:
    """Return the ranks of each column plus a constant, with ties averaged and NaN kept.

    In a sparse (CSC) block the constant gives zeros the rank 0, so it stays sparse.
    A dense result is a buffer: copy it to keep it past the next call.
    """
    refuse_infinite(block)
    return _sparse_ranks(block) if sparse.issparse(block) else _dense_ranks(block)


def _run_middles(starts_run: np.ndarray) -> np.ndarray:
    """Give each position the mean position of the run of ties that holds it."""
    starts = np.flatnonzero(starts_run)
    lengths = np.diff(starts, append=starts_run.size)
    return np.repeat(starts + (lengths - 1) / 2, lengths)


def _dense_ranks(block: np.ndarray) -> np.ndarray:
    ranks = buffer("ranks", block.shape[::-1])
    for at in spans(len(ranks), _TILE_ELEMENTS // len(block)):
        _rank_tile(block[:, at], ranks[at].reshape(-1))
    return ranks.T


def _rank_tile(block: np.ndarray, ranks: np.ndarray) -> None:
    columns = buffer("columns", block.shape[::-1], block.dtype)
    columns[...] = block.T
    n_columns, n_rows = columns.shape
    first = np.arange(n_columns)[:, None] * n_rows
    order = columns.argsort(axis=1, kind="stable" if columns.itemsize <= 2 else None)
    order += first
    ordered = buffer("ordered", columns.shape, block.dtype)
    columns.take(order, out=ordered, mode="clip")  # the default mode copies `out`
    starts_run = np.ones(columns.shape, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=starts_run[:, 1:])

    middle = (n_rows - 1) / 2  # centred ranks spare the kernel any cancellation
    if starts_run.all():
        ranks[order] = np.arange(n_rows) - middle
    else:
        ranks[order] = _run_middles(starts_run).reshape(order.shape) - (first + middle)
    if np.isnan(ordered[:, -1]).any():
        ranks[np.isnan(columns).ravel()] = np.nan


def _sparse_ranks(block: Matrix) -> Matrix:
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

    n_zeros = n_rows - np.diff(block.indptr)
    n_negative = np.bincount(columns[ordered < 0], minlength=n_columns)
    zero_position = block.indptr[:-1] + n_negative - 0.5
    side = np.sign(ordered.astype(float))  # NaN stays NaN
    ranks = np.empty(len(order))
    ranks[order] = (
        _run_middles(starts_run) - zero_position[columns] + side * n_zeros[columns] / 2
    )
    return with_data(block, ranks)
