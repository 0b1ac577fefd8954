"""Bring dense or CSC columns to a scale at which their sums neither overflow nor cancel."""

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix, stored_columns, with_data
from skfwer._kernel.measure import measure_columns
from skfwer._kernel.moments import ratio
from skfwer._kernel.shape import extremes


def standardised(block: Matrix) -> Matrix:
    """Scale the columns to a spread of 1. Constant ones become 0."""
    moments = measure_columns(block)
    anchor, offset, spread = moments.anchor[0], moments.offset[0], moments.spread[0]
    if sparse.issparse(block):
        # The basis is centred, so only a column with no zeros needs centring itself.
        full = np.diff(block.indptr) == block.shape[0]
        at = stored_columns(block)
        centred = block.data - (anchor * full)[at] - (offset * full)[at]
        return with_data(block, ratio(centred, spread[at]))
    scaled = np.subtract(block, anchor, dtype=float)
    scaled -= offset
    scaled /= np.where(spread > 0, spread, np.inf)
    return scaled


def about_middle(block: Matrix) -> Matrix:
    """Scale the columns to a range of 1, with a middle value at exactly 0.

    Unlike the mean, it stays with the bulk of a column that has outliers or many ties.
    """
    low, high = extremes(block)
    extent = np.where(high > low, high - low, 1)
    if sparse.issparse(block):  # whose middle value is 0, as a rule
        scaled = block.data / extent[stored_columns(block)]
        return sparse.csc_array(with_data(block, scaled.astype(float)))
    sample = np.sort(block[:: max(len(block) // 15, 1)].T.astype(float))
    middle = sample[
        np.arange(len(sample)), np.count_nonzero(sample == sample, axis=1) // 2
    ]
    return (
        np.subtract(block, np.where(np.isnan(middle), low, middle), dtype=float)
        / extent
    )


def times_columns(block: Matrix, factors: np.ndarray) -> Matrix:
    if sparse.issparse(block):
        return with_data(block, block.data * factors[stored_columns(block)])
    return block * factors


def zero_filled(block: Matrix) -> Matrix:
    """Put 0 for NaN, in place."""
    values = block.data if sparse.issparse(block) else block
    values[np.isnan(values)] = 0
    return block


def column_totals(block: Matrix) -> np.ndarray:
    return np.asarray(block.sum(axis=0)).ravel()
