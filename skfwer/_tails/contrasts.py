"""Split the association of each column with y into correlations of one degree of freedom.

A variable with several levels gives one indicator for each, with the weight 1 - its share
of the rows. R² is the weighted sum of the squared correlations; for a table it is
Pearson's statistic over n.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skfwer._data.matrix import Matrix, columns_where, dense
from skfwer._data.target import Classes, Target, log_renamings
from skfwer._kernel.histograms import N_BINS, histograms
from skfwer._kernel.moments import ratio, unit_vector
from skfwer._kernel.tables import Tables, count_tables, level_sums
from skfwer._tails.margins import Margins
from skfwer._tails.saddlepoint import log_table_chance

_Y_BINS = 16


@dataclass(frozen=True)
class Contrasts:
    """The contrasts of a block. A column that cannot be tested has df 0, and none."""

    # For each column:
    n: np.ndarray
    df: np.ndarray
    largest: np.ndarray  # the most that R² can be: 1, except in a table
    kurtosis: np.ndarray  # Mardia's excess kurtosis of the column, times that of y
    log_chance: Callable[[], np.ndarray]  # that a shuffle gives the observed table
    # For each contrast, with the columns ascending:
    column: np.ndarray
    weight: np.ndarray
    r: np.ndarray
    margins: Callable[[np.ndarray], tuple[Margins, Margins]]  # of the given contrasts

    # The sign that a simple column's contrast has if its effect is positive.
    orientation: int = 1

    def of_simple_columns(self) -> np.ndarray:
        """Return one contrast for each column with df 1, all of whose contrasts agree."""
        first = np.diff(self.column, prepend=-1) > 0
        return np.flatnonzero(first & (self.df[self.column] == 1))


def cells_for_each_column(target: Target) -> int:
    return N_BINS * (len(target.labels) if isinstance(target, Classes) else _Y_BINS)


def amounts_by_class(block: Matrix, target: Classes) -> Contrasts:
    counts, sums, _ = histograms(block, target.codes, len(target.labels))
    x = Margins.of_bins(np.einsum("jbg->jb", counts), np.einsum("jbg->jb", sums))
    sizes = np.einsum("jbg->jg", counts)
    n = sizes.sum(axis=1)
    df = (np.count_nonzero(sizes, axis=1) - 1) * x.values.any(axis=1)
    column, code = np.nonzero((sizes > 0) & (df > 0)[:, None])
    size, rows = sizes[column, code], n[column]
    r = np.einsum("jbg->jg", sums)[column, code] / np.sqrt(
        size * rows * (1 - size / rows)
    )
    return Contrasts(
        n,
        df,
        np.ones(len(n)),
        x.kurtosis() * _kurtosis_of_classes(sizes),
        lambda: log_table_chance(counts, x.counts, sizes) + log_renamings(sizes),
        column,
        1 - size / rows,
        r,
        lambda at: (x.take(column[at]), Margins.of_indicator(size[at], rows[at])),
        orientation=-1,  # it is that of the first class
    )


class Binned(NamedTuple):
    """A standardised y, its occupied bins, and their means."""

    y: np.ndarray
    codes: np.ndarray
    means: np.ndarray
    blur: float  # the variance within the bins

    @classmethod
    def of(cls, y: np.ndarray) -> "Binned":
        y = unit_vector(y)[1] * np.sqrt(len(y))
        levels = np.unique(y)
        if len(levels) > _Y_BINS:
            place = np.arcsinh(y) - np.arcsinh(levels[0])
            bins = (place * ((_Y_BINS - 0.17) / place.max()) + 0.03).astype(int)
            codes = (np.cumsum(np.bincount(bins) > 0) - 1)[bins]
        else:
            codes = np.searchsorted(levels, y)
        means = np.bincount(codes, y) / np.bincount(codes)
        return cls(y, codes, means, np.mean((y - means[codes]) ** 2))


def amounts_by_number(block: Matrix, binned: Binned) -> Contrasts:
    y, codes, means, blur = binned
    counts, sums, products = histograms(block, codes, len(means), y=y)
    x = Margins.of_bins(np.einsum("jbg->jb", counts), np.einsum("jbg->jb", sums))
    sizes = np.einsum("jbg->jg", counts)
    n = sizes.sum(axis=1)
    y_margins = Margins.of_bins(sizes, sizes * means, blur=np.full(len(n), blur))
    df = (x.values.any(axis=1) & (np.count_nonzero(sizes, axis=1) > 1) & (n > 2)) * 1
    column = np.flatnonzero(df)
    r = ratio(products, n * _deviation_where_present(block, y))[column]
    return Contrasts(
        n,
        df,
        np.ones(len(n)),
        np.zeros(len(n)),  # of no use with one degree of freedom
        lambda: np.full(len(n), -np.inf),
        column,
        np.ones(len(column)),
        r,
        lambda at: (x.take(column[at]), y_margins.take(column[at])),
    )


def levels_by_class(block: Matrix, target: Classes) -> Contrasts:
    tables = count_tables(block, target)
    sizes, level_sizes = tables.class_totals(), tables.counts.sum(axis=1)
    n = sizes.sum(axis=1)
    free = np.maximum([tables.total() - 1, np.count_nonzero(sizes, axis=1) - 1], 0)
    df = free.prod(axis=0)
    level, code = np.nonzero(((sizes > 0) & (df > 0)[:, None])[tables.column])
    column = tables.column[level]
    a, b, rows = level_sizes[level], sizes[column, code], n[column]
    weight = (1 - a / rows) * (1 - b / rows)
    r = (tables.counts[level, code] - a * b / rows) / np.sqrt(a * b * weight)
    return Contrasts(
        n,
        df,
        np.maximum(free.min(axis=0), 1),
        _kurtosis_of_levels(n * tables.total(1 / level_sizes), tables.total())
        * _kurtosis_of_classes(sizes),
        lambda: _log_chance_of_tables(tables, sizes),
        column,
        weight,
        r,
        lambda at: (
            Margins.of_indicator(a[at], rows[at]),
            Margins.of_indicator(b[at], rows[at]),
        ),
    )


def levels_by_number(codes: Matrix, y: np.ndarray) -> Contrasts:
    """With the roles exchanged: the levels of each column are the classes of y."""
    column, sizes, sums = level_sums(dense(codes).astype(np.intp), y)
    counts, y_sums, _ = histograms(y[:, None], np.zeros(len(y), np.uint8), 1)
    y_margins = Margins.of_bins(counts[..., 0], y_sums[..., 0])
    n, n_levels = np.full(codes.shape[1], float(len(y))), np.bincount(column)
    kurtosis = _kurtosis_of_levels(n * np.bincount(column, 1 / sizes), n_levels)
    column, sizes, sums = (a[n_levels[column] > 1] for a in (column, sizes, sums))
    weight = 1 - sizes / len(y)
    return Contrasts(
        n,
        n_levels - 1,
        np.ones(len(n)),
        kurtosis * y_margins.kurtosis(),
        lambda: (
            np.bincount(column, special.gammaln(sizes + 1), len(n))
            - special.gammaln(n + 1)
        ),
        column,
        weight,
        sums / np.sqrt(sizes * weight),
        lambda at: (
            y_margins.take(0 * at),
            Margins.of_indicator(sizes[at], n[column[at]]),
        ),
    )


def scaled_up(parts: Contrasts, sizes: np.ndarray) -> Contrasts:
    """Give the contrasts of more rows like these, with the given class sizes.

    A numeric y has one size, its number of rows. The correlations are lost.
    """
    n, n_classes = np.full(len(parts.n), float(sizes.sum())), len(sizes)
    first = np.flatnonzero(np.diff(parts.column, prepend=-1))
    source, size = np.repeat(first, n_classes), np.tile(sizes, len(first))

    def margins(at: np.ndarray) -> tuple[Margins, Margins]:
        x, y = (side.resized(n[0]) for side in parts.margins(source[at]))
        return x, y if n_classes == 1 else Margins.of_indicator(
            size[at], n[:1].repeat(len(at))
        )

    df, column = (parts.df > 0) * max(n_classes - 1, 1), parts.column[source]
    return replace(
        parts, n=n, df=df, column=column, weight=1 - size / n[0], margins=margins
    )


def _kurtosis_of_levels(inverse_shares: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    return inverse_shares - n_levels**2 - 2 * n_levels + 2


def _kurtosis_of_classes(sizes: np.ndarray) -> np.ndarray:
    inverse_shares = ratio(sizes > 0, sizes).sum(axis=1) * sizes.sum(axis=1)
    return _kurtosis_of_levels(inverse_shares, np.count_nonzero(sizes, axis=1))


def _log_chance_of_tables(tables: Tables, sizes: np.ndarray) -> np.ndarray:
    by_level = special.gammaln(tables.counts.sum(axis=1) + 1)
    by_level -= special.gammaln(tables.counts + 1).sum(axis=1)
    by_class = special.gammaln(sizes + 1).sum(axis=1)
    return tables.total(by_level) + by_class - special.gammaln(sizes.sum(axis=1) + 1)


def _deviation_where_present(block: Matrix, y: np.ndarray) -> np.ndarray:
    deviation = np.ones(block.shape[1])
    gappy = np.flatnonzero(columns_where(np.isnan, block))
    if len(gappy):
        some = block[:, gappy]
        missing = some != some if sparse.issparse(some) else np.isnan(some)
        powers = np.array([np.ones(len(y)), y, y * y])
        n, total, squares = powers.sum(axis=1)[:, None] - powers @ missing
        variance = ratio(squares, n) - ratio(total, n) ** 2
        deviation[gappy] = np.sqrt(np.maximum(variance, 0))
    return deviation
