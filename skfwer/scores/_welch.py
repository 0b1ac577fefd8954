"""Welch's analysis of variance, and its far tail.

Each of the k class means m is weighted by its precision w = n / s², with shares u = w / sum(w):

    F = sum(w (m - sum(u m))²) / (k - 1) / (1 + 2 (k - 2) L / (k² - 1)),
    L = sum((1 - u)² / (n - 1)),

on k - 1 and (k² - 1) / (3 L) degrees of freedom. With a small class that is far too liberal
in the tail, even on normal data. The corrected p-value is the larger of two, and so is valid
under either null hypothesis: the permutation p-value, and that of a likelihood ratio test for
normal classes with one mean and variances of their own. The first axis of every array runs
over the classes.

References
----------
Welch, B. L. (1951). On the comparison of several mean values: an alternative approach.
Biometrika 38, 330-336.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from skfwer._compute.moments import Moments, ratio
from skfwer._compute.sums import measure
from skfwer._compute.tables import missing_indicators
from skfwer._compute.tails import f_test
from skfwer._input.matrix import (
    Block,
    Matrix,
    column_ranges,
    fill_missing,
    gather_columns,
    scale_columns,
)
from skfwer._input.target import Classes
from skfwer._null.permutation import PermutationNull, two_sided
from skfwer._permutation.statistics import (
    ILL_CONDITIONED,
    MAX_SUMMED_CLASSES,
    Cells,
    FromSums,
    Refitted,
    class_sizes,
    counts_by_class,
)
from skfwer._score import LeastEffect, PermutedColumns, ScoreInfo, ScoreResult
from skfwer.scores._linear import Anova, describe_classes

# These change results.

# Where no variance is left, take the limit: nearly all the weight goes to that class.
_MIN_VARIANCE = 1e-200
_DRAWS = 2**13  # for an average that is right to a few percent
# Of the search for the common mean, which settles within ten.
_MAX_STARTS = 6
_N_STEPS = 25
_MAX_UNSOUND_CLASS = 5  # rows, on which the test erred at two or three times alpha
# A class that has lost its variance does not show in the formula, on any number of rows.
_CHECKED_VALUES = 2**23


class Welch(Anova):
    info = ScoreInfo(
        "skfwer's welch_classif",
        "Welch F test",
        Classes,
        estimand="difference in means",
        null_hypothesis=(
            "a null feature is independent of y, or normal with one mean in all classes"
        ),
        assumes_normality=True,
        mergeable=True,
        cannot_adjust="Use f_classif, which for pairs is the paired t test.",
        takes_min_estimate=True,
    )
    pools_variances = False

    @classmethod
    def why_untestable(cls, labels: NDArray, sizes: NDArray) -> str | None:
        if sizes.min() > 1:
            return None
        return (
            f"Class {labels.tolist()[sizes.argmin()]!r} has one row, and {cls.info.name} needs"
            " two in each class for a variance. Drop or merge that class."
        )

    def test(self, moments: Moments) -> ScoreResult:
        # A variance needs two rows.
        n = np.where(moments.n > 1, moments.n, 0)
        classes = moments.standardised()
        used = (
            moments._replace(n=n).standardised() if (n < moments.n).any() else classes
        )
        weights = _weights(n, np.where(n > 0, used.root_ss**2, 0))
        # Centred on the heaviest class, so that its weight multiplies no rounding error.
        centre = np.take_along_axis(used.means, weights.argmax(axis=0)[None], axis=0)
        terms = _terms(n, weights, used.means - centre)
        with np.errstate(all="ignore"):
            variance = (classes.root_ss**2 / (moments.n - 1) / moments.n).sum(axis=0)
        result = ScoreResult(*f_test(*terms), df=terms.df_residual)
        return describe_classes(result, moments.n, classes, self.side, variance)

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        if self.target.df >= MAX_SUMMED_CLASSES:
            return [Refitted(self, X, columns)]
        return [_WelchSums(self, X, columns)]

    @cached_property
    def null(self) -> PermutationNull:
        return _WelchNull(self.target, self.side)

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        """A null feature may differ in variance."""
        if least:
            return super().floor(X, result, least)
        return _of_equal_means(X, self.target, self.side)

    def known_failure(self) -> str | None:
        size = self.target.sizes.min()
        if size > _MAX_UNSOUND_CLASS:
            return None
        return f"a class has too few rows ({size}) for Welch's nominal p-values"


def _weights(n: NDArray, squares: NDArray) -> NDArray:
    """Return the precision of each mean. `squares` sums the squared deviations."""
    variances = squares / np.maximum(n - 1, 1)
    if len(n) > 2:
        # A few tied values are no proof of a constant class. Two classes are left as the t
        # test has them, which is finite.
        n_classes = np.count_nonzero(n, axis=0)
        pooled = ratio(squares.sum(axis=0), n.sum(axis=0) - n_classes)
        variances = np.where((variances == 0) & (n_classes > 2), pooled, variances)
    return n / np.maximum(variances, _MIN_VARIANCE)


class _Terms(NamedTuple):
    """The arguments of `f_test`."""

    explained: NDArray
    residual: NDArray
    df_model: NDArray
    df_residual: NDArray


def _terms(n: NDArray, weights: NDArray, means: NDArray) -> _Terms:
    n_classes = np.count_nonzero(n, axis=0)
    shares = ratio(weights, weights.sum(axis=0))
    between = (weights * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0)
    between[between > _MIN_VARIANCE**-0.75] = np.inf
    imbalance = np.where(n > 0, (1 - shares) ** 2 / np.maximum(n - 1, 1), 0).sum(axis=0)
    with np.errstate(all="ignore"):
        df_residual = (n_classes**2 - 1) / (3 * imbalance)
        correction = 1 + 2 * (n_classes - 2) / (3 * df_residual) if len(n) > 2 else 1
        return _Terms(between, correction * df_residual, n_classes - 1, df_residual)


class _WelchNull(PermutationNull):
    target: Classes
    is_studentised = True
    checked_values = _CHECKED_VALUES

    def pvalues(self, block: Block) -> NDArray:
        of_means = _of_equal_means(block, self.target, self.side)
        return np.maximum(super().pvalues(block), of_means)

    def calibrated(self, inflation: float, threshold: float) -> float:
        sizes = np.sort(self.target.sizes if self.sizes is None else self.sizes)
        pvalue = two_sided(threshold, self.side)
        return max(inflation, _normal_inflation(tuple(sizes.tolist()), pvalue))


def _of_equal_means(X: Matrix, target: Classes, side: int) -> NDArray:
    two_sided = _likelihood_ratio_pvalues(measure(X, target))
    return two_sided / 2 if side else two_sided


def _likelihood_ratio_pvalues(moments: Moments) -> NDArray:
    """Test for one mean in normal classes that each have a variance of their own."""
    n = np.where(moments.n > 1, moments.n, 0)
    classes = moments._replace(n=n).standardised()
    # With n - 3/2 in place of n, the likelihood ratio of one class is close to its t test.
    means = classes.means
    precision = n / np.maximum(classes.root_ss**2, _MIN_VARIANCE)
    df = np.maximum(n - 1.5, 0)
    # The profile has up to one minimum for each class, so the search starts at several.
    heaviest = np.argsort(-df * precision, axis=0)[:_MAX_STARTS]
    centre = np.take_along_axis(means, heaviest, axis=0)[:, None]
    for _ in range(_N_STEPS):
        weights = df * precision / (1 + precision * (means - centre) ** 2)
        pull = (weights * (means - centre)).sum(axis=1, keepdims=True)
        centre = centre + ratio(pull, weights.sum(axis=1, keepdims=True))
    statistics = (df * np.log1p(precision * (means - centre) ** 2)).sum(axis=1)
    n_classes = np.count_nonzero(n, axis=0)
    return special.chdtrc(np.maximum(n_classes - 1, 1), statistics.min(axis=0))


@lru_cache(maxsize=32)
def _normal_inflation(sizes: tuple[int, ...], threshold: float) -> float:
    """Return P(Welch's p <= threshold) / threshold, for normal classes with one variance.

    Welch's statistic is the usual F times a factor that is independent of it. The tail of
    F is exact, and is averaged over a fixed set of draws of that factor.
    """
    n = np.array(sizes, dtype=float)[:, None]
    rng = np.random.RandomState(0)
    n_classes = len(sizes)
    df = n.sum() - len(sizes)
    shape = n_classes, max(_DRAWS * 2 // n_classes, 256)
    squares = rng.chisquare(n - 1, shape)
    means = rng.normal(size=shape) / np.sqrt(n)

    welch = _terms(n, n * (n - 1) / squares, means)
    pooled = _terms(n, n * df / squares.sum(axis=0), means)
    factor = welch.explained / welch.residual * welch.df_residual / pooled.explained
    knots = np.geomspace(welch.df_residual.min(), welch.df_residual.max(), 32)
    log_critical = np.log(1 / special.fdtri(knots, n_classes - 1, threshold))
    critical = np.exp(np.interp(-1 / welch.df_residual, -1 / knots, log_critical))
    needed = critical / factor
    return float(special.fdtrc(n_classes - 1, df, needed).mean() / threshold)


class _WelchSums(FromSums):
    def __init__(self, score: Welch, X: Block, columns: NDArray) -> None:
        super().__init__(score, X, columns)
        block = gather_columns(X, columns)
        self.target = score.target
        self.df = score.target.df
        self.tail = _tail_of_odds
        missing, self.n = missing_indicators(block)
        x = fill_missing(_about_middle(block), np.zeros(len(columns)))
        classes = score.target.indicators().astype(float)
        self.cost = len(columns) * self.df
        self.products = [(classes, x), (classes, x * x)]
        self.products += counts_by_class(score.target, missing)

    def formula(self, *sums: NDArray) -> Cells:
        x, xx, *missing = sums
        n = class_sizes(self.target, self.n, *missing)
        means = x / n
        squares = np.subtract(xx, np.multiply(x, means, out=x), out=x)
        xx *= ILL_CONDITIONED
        ill_conditioned = (squares < xx).any(axis=0) | (n.min(axis=0) < 2)
        if len(n) > 2:
            terms = _terms(n, _weights(n, squares), means)
            odds = terms.explained / terms.residual
            df = terms.df_residual
            return Cells(odds, df, ill_conditioned | ~(df < np.inf), odds)
        # The t test is the same, in a third of the steps.
        squares += 1e-100  # so that a constant column gets t = 0
        squares *= 1 / (n * (n - 1))
        variance = squares[0] + squares[1]
        difference = means[1] - means[0]
        squares *= squares
        squares *= 1 / (n - 1)
        per_df = (squares[0] + squares[1]) / variance
        odds = difference**2 * per_df / variance**2
        return Cells(odds, variance / per_df, ill_conditioned, difference)


def _tail_of_odds(odds: NDArray, df_residual: NDArray, df: int) -> NDArray:
    """The odds are R² / (1 - R²)."""
    return f_test(odds, np.ones(1), df, df_residual)[1]


def _about_middle(block: Block) -> Block:
    """Scale the columns to a range of 1, with a middle value at exactly 0.

    Unlike the mean, it stays with the bulk of a column that has outliers or many ties.
    """
    low, high = column_ranges(block)
    extent = np.where(high > low, high - low, 1)
    if not isinstance(block, np.ndarray):  # whose middle value is 0, as a rule
        return sparse.csc_array(scale_columns(block, 1 / extent))
    sample = np.sort(block[:: max(len(block) // 15, 1)].T.astype(float))
    n_observed = np.count_nonzero(~np.isnan(sample), axis=1)
    middle = sample[np.arange(len(sample)), n_observed // 2]
    middle = np.where(np.isnan(middle), low, middle)
    return np.subtract(block, middle, dtype=float) / extent
