"""Split each column's association with y into contrasts: correlations with one df.

A variable with several levels gives one indicator for each, with the weight 1 - its share of
the rows. Then R² = sum of weight r², which for a table is Pearson's statistic over n. There
is a function for each kind of column, numbers or labels, with each kind of y.

References
----------
Mardia, K. V. (1970). Measures of multivariate skewness and kurtosis with applications.
Biometrika 57, 519-530.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.moments import log_factorial, ratio, unit_vector
from skfwer._compute.tables import count_tables, level_sums, missing_indicators
from skfwer._compute.tails import Df
from skfwer._input.matrix import Block, dense
from skfwer._input.target import Classes
from skfwer._null.margins import BIN_SLACK, BIN_START, Margins, histograms
from skfwer._null.saddlepoint import log_table_probability

# These change results.

# Each is a parameter of the saddlepoint, whose cost grows with their square.
Y_BINS = 16


@dataclass(frozen=True)
class Contrasts:
    """The contrasts of a block. A column that cannot be tested has df 0, and none."""

    n: NDArray  # for each column: its observed rows
    df: NDArray  # likewise
    # For each contrast, with the columns ascending:
    column: NDArray
    weight: NDArray
    r: NDArray
    x: Margins
    x_row: NDArray  # its row in `x`, since contrasts may share one
    y: Margins
    # For each column, and of no use with one degree of freedom:
    kurtosis: NDArray | float = 0  # Mardia's excess, of the column times that of y
    log_probability: NDArray | float = 0  # that a permutation gives the observed table
    max_r_squared: NDArray | int = 1  # which is more only in a table
    # The sign of a column's first contrast, if it has one degree of freedom and a positive
    # effect.
    orientation: int = 1

    def normal_tail(self, r_squared: NDArray) -> NDArray:
        return beta_tail(r_squared, self.n, self.df, self.max_r_squared)

    def margins(self, at: NDArray) -> tuple[Margins, Margins]:
        return self.x.take(self.x_row[at]), self.y.take(at)

    def of_single_df(self) -> NDArray:
        """Return one contrast of each column with df 1, all of whose contrasts agree."""
        first = np.diff(self.column, prepend=-1) > 0
        return np.flatnonzero(first & (self.df[self.column] == 1))


def beta_tail(r_squared: NDArray, n: NDArray, df: Df, most: Df) -> NDArray:
    """Pillai's beta approximation, which is the F test itself where R² is at most 1."""
    residual = np.maximum(most * (n - 1) - df, 1e-9)
    share = np.minimum(r_squared / most, 1)
    return special.betainc(residual / 2, np.maximum(df, 1) / 2, 1 - share)


def numbers_by_class(block: Block, target: Classes) -> Contrasts:
    binned = histograms(block, target.values, len(target.labels))
    x = Margins.of_bins(binned.bin_sizes, binned.bin_sums)
    sizes = binned.class_sizes
    n = sizes.sum(axis=1)
    df = np.where(x.values.any(axis=1), np.count_nonzero(sizes, axis=1) - 1, 0)
    column, code = np.nonzero((sizes > 0) & (df > 0)[:, None])
    size = sizes[column, code]
    rows = n[column]
    # Of no use with one degree of freedom.
    kurtosis = log_p = np.zeros(len(n))
    if target.df > 1:
        kurtosis = x.kurtosis() * _kurtosis_of_classes(sizes)
        log_p = log_table_probability(binned.table, x.counts, sizes)
        log_p += log_symmetries(sizes)
    r = binned.class_sums[column, code] / np.sqrt(size * (rows - size))
    weight = 1 - size / rows
    y = Margins.of_indicator(size, rows)
    contrasts = Contrasts(n, df, column, weight, r, x, column, y, kurtosis, log_p)
    return replace(contrasts, orientation=-1)  # the first contrast is the first class's


class BinnedTarget(NamedTuple):
    """A numeric y, standardised, and cut into bins of equal width in arcsinh(y)."""

    y: NDArray
    codes: NDArray  # of the occupied bins
    means: NDArray
    within: float  # the within-bin variance

    @classmethod
    def of(cls, y: NDArray) -> "BinnedTarget":
        y = unit_vector(y) * np.sqrt(len(y))
        levels = np.unique(y)
        if len(levels) > Y_BINS:
            place = np.arcsinh(y) - np.arcsinh(levels[0])
            place *= (Y_BINS - BIN_SLACK) / place.max()
            bins = (place + BIN_START).astype(int)
            codes = (np.cumsum(np.bincount(bins) > 0) - 1)[bins]
        else:
            codes = np.searchsorted(levels, y)
        means = np.bincount(codes, y) / np.bincount(codes)
        return cls(y, codes, means, float(np.mean((y - means[codes]) ** 2)))


def numbers_by_number(block: Block, target: BinnedTarget) -> Contrasts:
    binned = histograms(block, target.codes, len(target.means), target.y)
    x = Margins.of_bins(binned.bin_sizes, binned.bin_sums)
    sizes = binned.class_sizes
    n = sizes.sum(axis=1)
    y = Margins.of_bins(sizes, sizes * target.means, np.full(len(n), target.within))
    testable = x.values.any(axis=1) & (np.count_nonzero(sizes, axis=1) > 1) & (n > 2)
    column = np.flatnonzero(testable)
    y_std = np.ones(len(n))
    if n.min() < len(target.y):  # y is standardised again on the observed rows
        powers = np.array([target.y, target.y**2])
        total, squares = (
            powers.sum(axis=1)[:, None] - powers @ missing_indicators(block)[0]
        )
        y_std = np.sqrt(np.maximum(ratio(squares, n) - ratio(total, n) ** 2, 0))
    r = ratio(binned.products, n * y_std)[column]
    weight = np.ones(len(column))
    return Contrasts(
        n, testable.astype(int), column, weight, r, x, column, y.take(column)
    )


def labels_by_class(block: Block, target: Classes) -> Contrasts:
    tables = count_tables(block, target)
    sizes = tables.class_totals()
    level_sizes = tables.counts.sum(axis=1)
    n = sizes.sum(axis=1)
    free = np.maximum([tables.total() - 1, np.count_nonzero(sizes, axis=1) - 1], 0)
    df = free.prod(axis=0)
    level, code = np.nonzero(((sizes > 0) & (df > 0)[:, None])[tables.column])
    column = tables.column[level]
    a = level_sizes[level]
    b = sizes[column, code]
    rows = n[column]
    weight = (1 - a / rows) * (1 - b / rows)
    by_level = log_factorial(level_sizes) - log_factorial(tables.counts).sum(axis=1)
    by_class = log_factorial(sizes).sum(axis=1)
    r = (tables.counts[level, code] - a * b / rows) / np.sqrt(a * b * weight)
    x = Margins.of_indicator(a, rows)
    y = Margins.of_indicator(b, rows)
    kurtosis = _kurtosis_of_levels(n * tables.total(1 / level_sizes), tables.total())
    kurtosis *= _kurtosis_of_classes(sizes)
    log_p = tables.total(by_level) + by_class - log_factorial(n)
    x_row = np.arange(len(column))
    most = np.maximum(free.min(axis=0), 1)
    return Contrasts(n, df, column, weight, r, x, x_row, y, kurtosis, log_p, most)


def labels_by_number(block: Block, target: BinnedTarget) -> Contrasts:
    """With the roles exchanged: the levels of each column are the classes, and y the column."""
    column, sizes, sums, n = level_sums(block, target.y / np.sqrt(block.shape[0]))
    # Each set of observed rows has its own margin of y.
    incomplete = np.flatnonzero(n < block.shape[0])
    y_row = np.zeros(len(n), int)
    y_row[incomplete] = 1 + np.arange(len(incomplete))
    observed = np.where(
        np.isnan(dense(block[:, incomplete])), np.nan, target.y[:, None]
    )
    y = Margins.of_columns(np.c_[target.y, observed])
    y_varies = np.count_nonzero(y.values, axis=1)[y_row] > 0
    n_levels = np.where(y_varies, np.bincount(column, minlength=len(n)), 1)
    kurtosis = _kurtosis_of_levels(n * np.bincount(column, 1 / sizes, len(n)), n_levels)
    column, sizes, sums = (each[n_levels[column] > 1] for each in (column, sizes, sums))
    weight = 1 - sizes / n[column]
    r = sums / np.sqrt(sizes * weight)
    levels = Margins.of_indicator(sizes, n[column])
    kurtosis *= y.kurtosis()[y_row]
    log_p = np.bincount(column, log_factorial(sizes), len(n)) - log_factorial(n)
    df = n_levels - 1
    y_row = y_row[column]
    return Contrasts(n, df, column, weight, r, y, y_row, levels, kurtosis, log_p)


def scaled_up(contrasts: Contrasts, sizes: NDArray) -> Contrasts:
    """Give the contrasts of more rows like these, with the given class sizes.

    A numeric y has one size, its number of rows. The observed correlations are lost.
    """
    n = float(sizes.sum())
    n_classes = len(sizes)
    first = np.flatnonzero(np.diff(contrasts.column, prepend=-1))
    source = np.repeat(first, n_classes)
    size = np.tile(sizes, len(first))
    x = contrasts.x.resized(n)
    y = contrasts.y.take(source).resized(n)
    if n_classes > 1:
        y = Margins.of_indicator(size, np.full(len(size), n))
    df = np.where(contrasts.df > 0, max(n_classes - 1, 1), 0)
    column = contrasts.column[source]
    x_row = contrasts.x_row[source]
    rows = np.full(len(df), n)
    weight = 1 - size / n
    kurtosis = x.kurtosis() * _kurtosis_of_classes(sizes[None])
    return Contrasts(rows, df, column, weight, 0 * weight, x, x_row, y, kurtosis)


def _kurtosis_of_levels(inverse_shares: NDArray, n_levels: NDArray) -> NDArray:
    """Return Mardia's excess kurtosis of the indicators, from the sum of inverse shares."""
    return inverse_shares - n_levels**2 - 2 * n_levels + 2


def _kurtosis_of_classes(sizes: NDArray) -> NDArray:
    inverse_shares = ratio(sizes > 0, sizes).sum(axis=1) * sizes.sum(axis=1)
    return _kurtosis_of_levels(inverse_shares, np.count_nonzero(sizes, axis=1))


def log_symmetries(sizes: NDArray) -> NDArray:
    """Count, in logs, the ways to exchange the names of equally large classes."""
    ordered = np.sort(sizes, axis=-1)
    place = np.arange(sizes.shape[-1])
    starts = np.where(np.diff(ordered, prepend=-1) > 0, place, 0)
    among_equals = place - np.maximum.accumulate(starts, axis=-1) + 1
    return np.log(np.where(ordered > 0, among_equals, 1)).sum(axis=-1)
