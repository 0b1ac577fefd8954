"""The permutation distribution of each column's R², by formula.

R² is a weighted sum of the squares of contrasts, which are correlations with one degree of
freedom.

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

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.leverage import max_leverage
from skfwer._compute.moments import log_factorial
from skfwer._compute.tables import count_tables
from skfwer._compute.tails import F_TAIL, NominalTail, r_squared_at
from skfwer._input.matrix import Block, Pair, dense, gather_columns
from skfwer._input.target import Classes, Target
from skfwer._null.contrasts import (
    Y_BINS,
    BinnedTarget,
    Contrasts,
    beta_tail,
    labels_by_class,
    labels_by_number,
    log_symmetries,
    numbers_by_class,
    numbers_by_number,
    scaled_up,
)
from skfwer._null.margins import N_BINS
from skfwer._null.plain import Cumulants, plain_inflations
from skfwer._null.saddlepoint import (
    Sides,
    chernoff_exponent,
    observed_tails,
    upper_tail,
)
from skfwer._null.separators import with_exact_separators
from skfwer._score import Transform, unchanged

# These change results.

# A weaker contrast is in the bulk, where its tail needs no correction.
_MIN_CORRECTED_Z = 1.5
_LIGHT_TAILS = -0.6  # an excess kurtosis, halfway from normal values to ranks
_MANY_DF = 10  # beyond which no single contrast makes the tail
# Of the threshold: a smaller tail changes no inflation by more than this.
_NEGLIGIBLE = 0.01
_PLAIN_DENSITY = 0.02  # a sparser block has hardly a plain column
_FAR_BELOW = 1e-10  # any threshold in use, so that a bound on a p-value will do


@dataclass(frozen=True)
class PermutationNull:
    """The null approximation of any score whose p-value is a `tail` of R²."""

    target: Target
    side: int = 0
    tail: NominalTail = F_TAIL
    takes_labels: bool = False
    transformed: Transform = unchanged
    # If the rows stand for more like them: the sizes of those classes, or their number.
    sizes: NDArray | None = None

    checked_values = 0

    @property
    def cells(self) -> int:
        is_classes = isinstance(self.target, Classes)
        return N_BINS * (self.target.df + 1 if is_classes else Y_BINS)

    @property
    def sees_raw_columns(self) -> bool:
        return self.transformed is unchanged and not self.takes_labels

    def pvalues(self, block: Block) -> NDArray:
        block = self.transformed(block)
        contrasts = self.contrasts(block)
        pvalues = permutation_pvalues(contrasts, self.side)
        if (
            self.takes_labels
            or not isinstance(self.target, Classes)
            or self.target.df > 1
        ):
            return pvalues
        return with_exact_separators(pvalues, block, self.target, self.side)

    def rejection_probability(self, block: Block, threshold: float) -> NDArray:
        block = self.transformed(block)
        probability = self.by_series(block, threshold)
        others = np.flatnonzero(np.isnan(probability))
        if len(others):
            if len(others) < len(probability):
                block = gather_columns(block, others)
            probability[others] = self.probability_below(
                self.contrasts(block), threshold
            )
        return probability

    def by_series(self, block: Block, threshold: float) -> NDArray:
        """Do as `probability_above` for the plain columns, and give the others NaN."""
        n_rows, n_columns = block.shape
        df = self.target.df
        is_usual = not (
            self.takes_labels or self.is_studentised or self.side or df > _MANY_DF
        )
        is_filled = (
            isinstance(block, np.ndarray)
            or block.nnz > _PLAIN_DENSITY * n_rows * n_columns
        )
        if not (is_usual and is_filled and self.sizes is None and n_rows > df + 1):
            return np.full(n_columns, np.nan)
        n = np.array([float(n_rows)])
        critical = self.tail.critical(threshold, n, np.array([df]))
        own_tail = beta_tail(np.maximum(critical - (df - 1) / (n - 1), 0), n, 1, 1)[0]
        if not 0 < own_tail < 1:
            return np.full(n_columns, np.nan)
        x = Cumulants.of(dense(block))
        excess = plain_inflations(x, self._shape_of_y, n_rows, own_tail) - 1
        probability = beta_tail(critical, n, df, 1) + own_tail * excess.sum(axis=0)
        probability *= x.farthest > 0  # a constant column is never rejected
        return np.maximum(probability, 0)

    @cached_property
    def _shape_of_y(self) -> Cumulants:
        if not isinstance(self.target, Classes):
            return Cumulants.of(self.target.columns())
        shares = self.target.sizes / len(self.target.values)
        return Cumulants.of_indicators(shares[1:] if self.target.df == 1 else shares)

    def min_pvalue(self) -> float:
        return min_pvalue(self.target, self.side)

    def leverage(self, block: Block) -> NDArray:
        if not self.takes_labels:
            return max_leverage(self.transformed(block))
        tables = count_tables(block)
        return tables.total(1 / tables.counts[:, 0])

    def calibrated(self, inflation: float, threshold: float) -> float:
        return inflation

    def contrasts(self, block: Block) -> Contrasts:
        """The block is transformed already."""
        target = self.target
        if isinstance(target, Classes):
            by_class = labels_by_class if self.takes_labels else numbers_by_class
            contrasts = by_class(block, target)
        elif self.takes_labels:
            contrasts = labels_by_number(block, self._binned_y)
        else:
            contrasts = numbers_by_number(block, self._binned_y)
        return contrasts if self.sizes is None else scaled_up(contrasts, self.sizes)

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


def min_pvalue(target: Target, side: int) -> float:
    """Return one over the number of arrangements of y, up to the names of the classes."""
    sizes = target.sizes
    log_count = log_factorial(sizes.sum()) - log_factorial(sizes).sum()
    if not side and (isinstance(target, Classes) or len(sizes) == 2):
        log_count -= log_symmetries(sizes)
    return float(np.exp(-log_count))


def two_sided(threshold: float, side: int) -> float:
    """Return the two-sided p-value of a statistic that has this one on `side`."""
    return min(2 * threshold, 0.99) if side else threshold


def critical_r_squared(tail: NominalTail, p: float, n: NDArray, df: NDArray) -> NDArray:
    """Invert the tail, and only once if all the columns are alike."""
    if np.ptp(n) == np.ptp(df) == 0:
        return tail.critical(p, n[:1], df[:1]).repeat(len(n))
    return tail.critical(p, n, df)


def permutation_pvalues(contrasts: Contrasts, side: int) -> NDArray:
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
        at = _unless_far_below(contrasts, at, squares)
        tails = observed_tails(*contrasts.margins(at), r[at], sides="mid")
        # Each contrast gets the square that has its tail on normal data.
        squares[at] = r_squared_at(2 * tails.clip(1e-150, 0.5), 1, n[at] - 2)
        r_squared = np.bincount(column, contrasts.weight * squares, len(pvalues))
        # Over many contrasts, slight errors in those left alone would add up.
        nominal = np.bincount(column, contrasts.weight * r**2, len(pvalues))
        np.minimum(r_squared, nominal, out=r_squared, where=contrasts.df > _MANY_DF)
        combined = contrasts.normal_tail(r_squared)
        floor = np.exp(contrasts.log_probability)
        floor = np.maximum(floor, _light_tailed_floor(contrasts, nominal))
        pvalues[several] = np.maximum(combined, floor)[several]
    return np.minimum(pvalues, 1)


def _unless_far_below(contrasts: Contrasts, at: NDArray, squares: NDArray) -> NDArray:
    """Settle by Chernoff's bound the columns that pass by far, and return the other contrasts.

    `squares` is changed in place. Among 30 classes that all differ, this halves the fit.
    """
    column = contrasts.column
    n_columns = len(contrasts.n)
    nominal = np.bincount(column, contrasts.weight * squares, n_columns)
    is_strong = (contrasts.df > _MANY_DF) & (
        contrasts.normal_tail(nominal) < _FAR_BELOW**2
    )
    tried = at[is_strong[column[at]]]
    if not len(tried):
        return at
    exponent = chernoff_exponent(
        contrasts.x, contrasts.x_row[tried], contrasts.y.take(tried), contrasts.r[tried]
    )
    # A normal tail is about exp(-z² / 2) / (z √(2 π)), and Student's is heavier.
    z_squared = np.maximum(2 * exponent - np.log1p(4 * np.pi * exponent), 0)
    bounded = squares.copy()
    bounded[tried] = -np.expm1(-z_squared / contrasts.n[column[tried]])
    r_squared = np.bincount(column, contrasts.weight * bounded, n_columns)
    is_settled = is_strong & (contrasts.normal_tail(r_squared) < _FAR_BELOW)
    np.copyto(squares, bounded, where=is_settled[column])
    return at[~is_settled[column[at]]]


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
    tail = beta_tail(r_squared, 1 + share * (n - 1), share * df, 1)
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
    excess -= beta_tail(own_share, n, 1, 1)[column]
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
