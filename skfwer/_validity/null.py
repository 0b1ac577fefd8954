"""The permutation distribution of each column's R², by formula.

The association of a column with y is split into contrasts: correlations with one degree of
freedom. A variable with several levels gives one indicator for each, with the weight 1 - its
share of the rows. Then R² = sum of weight r², which for a table is Pearson's statistic over n.

The tail of one contrast comes from a saddlepoint. With several, each is replaced by the
correlation that has the same tail on normal data, and their sum is referred to Pillai's beta
distribution. With many, a gamma distribution is matched to the permutation variance, which
depends on Mardia's kurtosis.

References
----------
Pillai, K. C. S. (1955). Some new test criteria in multivariate analysis. The Annals of
Mathematical Statistics 26, 117-121.

Mardia, K. V. (1970). Measures of multivariate skewness and kurtosis with applications.
Biometrika 57, 519-530.
"""

import operator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.blocks import reduce_whole_columns, thread_map
from skfwer._compute.moments import (
    F_TAIL,
    Df,
    Moments,
    NominalTail,
    log_factorial,
    ratio,
    unit_vector,
)
from skfwer._compute.ranks import ranked
from skfwer._compute.sums import measure_columns
from skfwer._compute.tables import count_tables, level_sums, missing_indicators
from skfwer._input.matrix import Block, Matrix, Pair, column_ranges, dense, slices
from skfwer._input.target import Classes, Target
from skfwer._score import Values
from skfwer._validity.margins import BIN_SLACK, BIN_START, N_BINS, Margins, histograms
from skfwer._validity.saddlepoint import (
    Sides,
    log_table_probability,
    observed_tails,
    upper_tail,
)

# Each is a parameter of the saddlepoint, whose cost grows with their square.
_Y_BINS = 16
# A weaker contrast is in the bulk, where its tail needs no correction.
_MIN_CORRECTED_Z = 1.5
_LIGHT_TAILS = -0.6  # an excess kurtosis, halfway from normal values to ranks
_MANY_DF = 10  # beyond which no single contrast makes the tail
# Of the threshold: a smaller tail changes no inflation by more than this.
_NEGLIGIBLE = 0.01
_RANGE_WIDTH = 2**13  # columns at once, since long rows stream from memory fastest


def as_tested(block: Block, values: Values) -> Block:
    """Return the columns as a score sees them."""
    return ranked(block) if values == "ranks" else block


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
        return _normal_tail(r_squared, self.n, self.df, self.max_r_squared)

    def margins(self, at: NDArray) -> tuple[Margins, Margins]:
        return self.x.take(self.x_row[at]), self.y.take(at)

    def of_single_df(self) -> NDArray:
        """Return one contrast of each column with df 1, all of whose contrasts agree."""
        first = np.diff(self.column, prepend=-1) > 0
        return np.flatnonzero(first & (self.df[self.column] == 1))


@dataclass(frozen=True)
class PermutationNull:
    """The null approximation of any score whose p-value is a `tail` of R²."""

    target: Target
    side: int = 0
    tail: NominalTail = F_TAIL
    values: Values = "numeric"
    # If the rows stand for more like them: the sizes of those classes, or their number.
    sizes: NDArray | None = None

    @property
    def cells(self) -> int:
        is_classes = isinstance(self.target, Classes)
        return N_BINS * (self.target.df + 1 if is_classes else _Y_BINS)

    def pvalues(self, block: Block) -> NDArray:
        contrasts = self.contrasts(as_tested(block, self.values))
        return corrected_pvalues(contrasts, self.side)

    def rejection_probability(self, block: Block, threshold: float) -> NDArray:
        contrasts = self.contrasts(as_tested(block, self.values))
        return self.probability_below(contrasts, threshold)

    def min_pvalue(self) -> float:
        """That is one over the number of arrangements of y, up to the names of the classes."""
        sizes = self.target.sizes
        log_count = log_factorial(sizes.sum()) - log_factorial(sizes).sum()
        if not self.side and (isinstance(self.target, Classes) or len(sizes) == 2):
            log_count -= _log_symmetries(sizes)
        return float(np.exp(-log_count))

    def leverage(self, block: Block) -> NDArray:
        if self.values != "labels":
            return max_leverage(as_tested(block, self.values))
        tables = count_tables(block)
        return tables.total(1 / tables.counts[:, 0])

    def calibrated(self, inflation: float, threshold: float) -> float:
        return inflation

    def contrasts(self, block: Block) -> Contrasts:
        """The block is `as_tested` already."""
        target = self.target
        is_labels = self.values == "labels"
        if isinstance(target, Classes):
            by_class = _labels_by_class if is_labels else _numbers_by_class
            contrasts = by_class(block, target)
        elif is_labels:
            contrasts = _labels_by_number(block, self._binned_y)
        else:
            contrasts = numbers_by_number(block, self._binned_y)
        return contrasts if self.sizes is None else _scaled_up(contrasts, self.sizes)

    def probability_below(self, contrasts: Contrasts, threshold: float) -> NDArray:
        side = self.side
        pvalue = two_sided(threshold, self.side)
        critical = critical_r_squared(self.tail, pvalue, contrasts.n, contrasts.df)
        critical = np.where(critical <= contrasts.max_r_squared, critical, np.inf)
        return probability_above(
            contrasts, critical, threshold, side, self.is_studentised
        )

    @property
    def is_studentised(self) -> bool:
        """Whether each class is judged by its own variance."""
        return False

    @cached_property
    def _binned_y(self) -> "BinnedTarget":
        return BinnedTarget.of(self.target.values)


def two_sided(threshold: float, side: int) -> float:
    """Return the two-sided p-value of a statistic that has this one on `side`."""
    return min(2 * threshold, 0.99) if side else threshold


def critical_r_squared(tail: NominalTail, p: float, n: NDArray, df: NDArray) -> NDArray:
    """Invert the tail, and only once if all the columns are alike."""
    if np.ptp(n) == np.ptp(df) == 0:
        return tail.critical(p, n[:1], df[:1]).repeat(len(n))
    return tail.critical(p, n, df)


def max_leverage(X: Matrix, moments: Moments | None = None) -> NDArray:
    """Return the largest share of a column's variance in one row: 1 / k for k lone ones.

    The moments of X, if they are at hand, spare a pass over it.
    """
    moments = moments or measure_columns(X)
    groups = slice(None) if moments.correlation is None else slice(1)
    n = moments.n[groups]
    root_ss = moments.root_ss[groups]
    means = (moments.anchor + moments.offset)[groups]
    mean = (ratio(n, n.sum(axis=0)) * means).sum(axis=0)
    low, high = np.hstack(reduce_whole_columns(_ranges, operator.add, X))
    farthest = np.maximum(high - mean, mean - low)
    with np.errstate(all="ignore"):
        distances = np.where(n > 0, (means - mean) / farthest, 0)
        squares = (root_ss / farthest) ** 2 + n * distances**2
        return np.where(high > low, 1 / squares.sum(axis=0), 0)


def _ranges(X: Block, _: slice) -> list[NDArray]:
    if not isinstance(X, np.ndarray):
        return [column_ranges(X)]
    blocks = [X[:, at] for at in slices(X.shape[1], _RANGE_WIDTH)]
    return thread_map(column_ranges, blocks, work=X.size)


def corrected_pvalues(contrasts: Contrasts, side: int) -> NDArray:
    """Approximate each column's permutation p-value."""
    column = contrasts.column
    r = contrasts.r
    pvalues = np.ones(len(contrasts.n))
    at = contrasts.of_single_df()
    if side:
        at = at[side * contrasts.orientation * r[at] > 0]
    sides: Sides = "own" if side else "both"
    pvalues[column[at]] = observed_tails(*contrasts.margins(at), r[at], sides=sides)
    several = contrasts.df > 1
    if several.any():
        n = contrasts.n[column]
        squares = r**2
        at = np.flatnonzero(several[column] & (n * squares > _MIN_CORRECTED_Z**2))
        tails = observed_tails(*contrasts.margins(at), r[at], sides="mid")
        # The squared correlation that has this tail on normal data, by Student's t.
        t_squared = special.stdtrit(n[at] - 2, tails.clip(1e-150, 0.5)) ** 2
        squares[at] = t_squared / (t_squared + n[at] - 2)
        r_squared = np.bincount(column, contrasts.weight * squares, len(pvalues))
        # Over many contrasts, slight errors in those left alone would add up.
        nominal = np.bincount(column, contrasts.weight * r**2, len(pvalues))
        np.minimum(r_squared, nominal, out=r_squared, where=contrasts.df > _MANY_DF)
        combined = contrasts.normal_tail(r_squared)
        floor = np.exp(contrasts.log_probability)
        floor = np.maximum(floor, _light_tailed_floor(contrasts, nominal))
        pvalues[several] = np.maximum(combined, floor)[several]
    return np.minimum(pvalues, 1)


def _light_tailed_floor(contrasts: Contrasts, r_squared: NDArray) -> NDArray:
    """Return the tail of a beta distribution with the permutation variance, or else 0.

    In ranks and other light-tailed columns no one contrast can be large, yet their sum varies
    more than on normal data. Corrected contrast by contrast, ranks in seven classes of three
    rows would err seven times too often.
    """
    n = np.maximum(contrasts.n, 2)
    df = np.maximum(contrasts.df, 1)
    is_light = np.zeros(len(n), dtype=bool)
    is_light[contrasts.column] = contrasts.x.kurtosis()[contrasts.x_row] < _LIGHT_TAILS
    is_light &= (contrasts.kurtosis > 0) & (contrasts.max_r_squared == 1) & (df < n - 1)
    # Both degrees of freedom shrink by the ratio of the variances.
    normal = 2 * df * np.maximum(1 - df / n, 1e-9)
    share = normal / (normal + np.maximum(contrasts.kurtosis, 0) / n)
    tail = _normal_tail(r_squared, 1 + share * (n - 1), share * df, 1)
    return np.where(is_light, tail, 0)


def probability_above(
    contrasts: Contrasts,
    r_squared: NDArray,
    threshold: float,
    side: int,
    studentised: bool = False,
) -> NDArray:
    """Return P(R² >= `r_squared`): that of normal data, plus each contrast's excess over it."""
    n = contrasts.n
    df = contrasts.df
    # The other degrees of freedom bring their expected share.
    own_share = np.maximum(r_squared - (df - 1) / np.maximum(n - 1, 1), 0)
    at, repeats = _distinct_contrasts(contrasts)
    column = contrasts.column[at]
    signs = [side * contrasts.orientation] if side else [1, -1]
    # Both sides are solved in one batch, since each Newton step has a fixed cost.
    x, y = contrasts.margins(np.tile(at, len(signs)))
    x = x.times(np.repeat(signs, len(at)))
    r = np.tile(np.sqrt(own_share[column]), len(signs))
    if studentised:  # in a skewed column, a class's variance moves with its mean
        r = r / np.maximum(1 - x.skewness() * y.skewness() * np.minimum(r, 1) / 2, 1e-9)
    tails = upper_tail(x, y, r, negligible=_NEGLIGIBLE * threshold)
    excess = tails.reshape(len(signs), len(at)).sum(axis=0)
    excess -= _normal_tail(own_share, n, 1, 1)[column]
    probability = np.where(df > 0, contrasts.normal_tail(r_squared), 0)
    probability += np.bincount(column, excess * repeats, len(n))
    if (df > _MANY_DF).any():
        together = _gamma_tail(contrasts, at, repeats, r_squared)
        np.maximum(probability, together, out=probability, where=df > _MANY_DF)
    return np.maximum(probability, 0)


def _distinct_contrasts(contrasts: Contrasts) -> Pair:
    """Return one of a column's contrasts for each weight, and how many have it.

    Equally large classes have equal weights, and the same permutation distribution.
    """
    of_several_df = np.flatnonzero(contrasts.df[contrasts.column] > 1)
    at = np.r_[contrasts.of_single_df(), of_several_df]
    at = at[np.lexsort((contrasts.weight[at], contrasts.column[at]))]
    is_new = np.diff(contrasts.column[at], prepend=-1) != 0
    is_new |= np.diff(contrasts.weight[at], prepend=-1) != 0
    starts = np.flatnonzero(is_new)
    return at[starts], np.diff(starts, append=len(at))


def _gamma_tail(
    contrasts: Contrasts, at: NDArray, repeats: NDArray, r_squared: NDArray
) -> NDArray:
    """Among many contrasts moderate excesses add up, so fit a gamma to three cumulants of n R².

    A squared mean of n terms has the third cumulant 8 + (10 skewness² + 12 kurtosis) / n.
    """
    n = np.maximum(contrasts.n, 1)
    df = contrasts.df
    column = contrasts.column[at]
    x, y = contrasts.margins(at)
    excess = 10 * (x.skewness() * y.skewness()) ** 2 + 12 * x.kurtosis() * y.kurtosis()
    weights = repeats * contrasts.weight[at] / n[column]
    excess = np.bincount(column, weights * excess, len(n))
    third = 8 * np.maximum(df, 1) + np.maximum(excess, 0)
    variance = 2 * df * (1 - df / (contrasts.max_r_squared * n))
    variance = np.maximum(variance + contrasts.kurtosis / n, 1e-9)
    scale = np.minimum(third / variance / 2, np.sqrt(variance))
    shape = variance / scale**2
    beyond_mean = r_squared * np.maximum(n - 1, 1) - df
    return special.gammaincc(shape, np.maximum(shape + beyond_mean / scale, 0))


def _normal_tail(r_squared: NDArray, n: NDArray, df: Df, most: Df) -> NDArray:
    """Pillai's beta approximation, which is the F test itself where R² is at most 1."""
    residual = np.maximum(most * (n - 1) - df, 1e-9)
    share = np.minimum(r_squared / most, 1)
    return special.betainc(residual / 2, np.maximum(df, 1) / 2, 1 - share)


# The contrasts of each kind of column with each kind of y


def _numbers_by_class(block: Block, target: Classes) -> Contrasts:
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
        log_p += _log_symmetries(sizes)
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
        if len(levels) > _Y_BINS:
            place = np.arcsinh(y) - np.arcsinh(levels[0])
            place *= (_Y_BINS - BIN_SLACK) / place.max()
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


def _labels_by_class(block: Block, target: Classes) -> Contrasts:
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


def _labels_by_number(block: Block, target: BinnedTarget) -> Contrasts:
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


def _scaled_up(contrasts: Contrasts, sizes: NDArray) -> Contrasts:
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


def _log_symmetries(sizes: NDArray) -> NDArray:
    """Count, in logs, the ways to exchange the names of equally large classes."""
    ordered = np.sort(sizes, axis=-1)
    place = np.arange(sizes.shape[-1])
    starts = np.where(np.diff(ordered, prepend=-1) > 0, place, 0)
    among_equals = place - np.maximum.accumulate(starts, axis=-1) + 1
    return np.log(np.where(ordered > 0, among_equals, 1)).sum(axis=-1)
