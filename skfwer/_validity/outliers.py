"""Allow for the outliers that a column happens to lack, under a least effect.

A correlation or a slope has the column's variance below the line. If that variance comes from
rare outliers, a sample without them looks far stronger than the population, and nothing in the
column can tell. Other columns can: each is tested as if it had one more row, whose share of the
variance is that of the largest outlier in a tenth of the columns.
"""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import map_blocks
from skfwer._compute.leverage import max_leverage
from skfwer._family.family import Family
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    column_totals,
    dense,
    sample_columns,
    slices,
    with_data,
)
from skfwer._input.target import Classes
from skfwer._score import LeastEffect

# These change results. They were chosen on resampled houses, words, ECGs and microbes.

_HEAVY_SHARE = 0.1  # of the columns
_MIN_VALUES = 15  # away from the median; with fewer a column is rare, and has no tail
_SURE_LEVERAGE = 0.7  # from which a row is an outlier, however few the rows
_SAMPLED_VALUES = 2**20  # of X, so that a large table costs no more than a small one
_MIN_SAMPLED_COLUMNS = 32


def with_unseen_outliers(least: LeastEffect, family: Family) -> LeastEffect:
    X, score, _ = family.value_sets[0]
    is_slope = least.estimate and not isinstance(family.targets[0], Classes)
    is_bounded = score.info.ordinal or score.info.takes_labels
    if not least.robust or is_bounded or not (least.effect or is_slope):
        return least
    n_rows, s = X.shape
    columns = sample_columns(s, max(_SAMPLED_VALUES // n_rows, _MIN_SAMPLED_COLUMNS))
    shares = np.concatenate(map_blocks(_outliers_shares, X, columns=columns))
    # One column alone says nothing of the others, and its own test allows for its outlier.
    rank = max(int(_HEAVY_SHARE * len(shares)), 1)
    if rank == len(shares):
        return least
    descending = np.sort(shares)[::-1]
    return least._replace(unseen=float(descending[rank]))


def _outliers_shares(block: Block) -> NDArray:
    """Return the share of each column's variance in its largest outlier, or 0 for none."""
    leverages = max_leverage(block)
    n = np.maximum(_n_off_median(block), 1)
    # The largest of n normal squares is about 2 log n, and this is well beyond it.
    limit = np.minimum(2 * (2 * np.log(n) + 4) / n, _SURE_LEVERAGE)
    return np.where((n >= _MIN_VALUES) & (leverages > limit), leverages, 0)


def _n_off_median(block: Block) -> NDArray:
    """A word or a level that is merely rare has few such values, and large leverages."""
    n_rows, s = block.shape
    counts = np.zeros(s, int)
    unknown = np.arange(s)
    if not isinstance(block, np.ndarray):
        # The median of a column that is mostly empty is 0.
        counts = column_totals(with_data(block, np.abs(block.data) > 0))
        unknown = np.flatnonzero(2 * np.diff(block.indptr) >= n_rows)
    for at in slices(len(unknown), BLOCK_ELEMENTS // n_rows):
        ordered = np.sort(dense(block[:, unknown[at]]), axis=0)
        is_observed = ~np.isnan(ordered)
        middle_rows = is_observed.sum(axis=0, keepdims=True) // 2
        medians = np.take_along_axis(ordered, middle_rows, axis=0)
        counts[unknown[at]] = np.sum(is_observed & (ordered != medians), axis=0)
    return counts
