"""Welch's analysis of variance."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from skfwer._data.matrix import Matrix
from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest, Observed, TrialPlan
from skfwer._families.builtin import BuiltIn, implements
from skfwer._families.linear import Anova
from skfwer._families.paths import Path, Sieve
from skfwer._families.summed import (
    CANCELLED,
    Cells,
    Formula,
    class_sizes,
    count_products,
)
from skfwer._kernel.indicators import gaps_and_rows
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import Moments
from skfwer._kernel.scaling import about_middle, zero_filled
from skfwer._scoring.study import run_score
from skfwer._tails.f_test import f_test
from skfwer._tails.shuffled import Null
from skfwer._tails.welch import WelchNull, welch_terms, welch_weights


class Welch(Anova):
    """Its `tail` is that of the same test with one variance."""

    titles = "Welch's t test", "Welch's ANOVA"
    is_a_correlation = False
    instead_when_adjusting = "Use f_classif, which for pairs is the paired t test."

    def from_moments(self, moments: Moments) -> Scores:
        n = np.where(moments.n > 1, moments.n, 0)  # a variance needs two rows
        means, spreads, _ = moments._replace(n=n).standardised()
        weights = welch_weights(n, spreads**2 * (n > 0))
        # Centred on the heaviest class, so that its weight multiplies no rounding error.
        means -= np.take_along_axis(means, weights.argmax(axis=0)[None], axis=0)
        return f_test(*welch_terms(n, weights, means))

    def check_classes(self, labels: np.ndarray, sizes: np.ndarray) -> None:
        BuiltIn.check_classes(self, labels, sizes)
        if sizes.min() < 2:
            raise ValueError(
                f"Class {labels.tolist()[sizes.argmin()]!r} has one row, and welch_classif "
                "needs two in each class for a variance. Drop or merge that class."
            )

    def _within(self, design: Design) -> HypothesisTest:
        return BuiltIn._within(self, design)

    @cached_property
    def null(self) -> Null:
        return WelchNull(
            self.target, self.tail, self.contrasts, self.concentration, self.side
        )

    def _variance_of_difference(self, n: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return (squares / (n - 1) / n).sum(axis=0)

    def plan_trials(self, observed: Observed) -> TrialPlan:
        """The formula cannot see a class that has lost its variance, on any number of rows."""
        return super().plan_trials(observed)._replace(values=2**23 // self.target.df)

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        paths = self._summed_paths if self.n_products else self._calling_paths
        return paths(X, np.arange(panel.start, panel.stop), sieve)

    def formula(self, block: Matrix) -> Formula:
        (gaps, n), x = gaps_and_rows(block), zero_filled(about_middle(block))
        classes = self.target.indicators().astype(float)
        products = [(classes, x), (classes, x * x), *count_products(self.target, gaps)]
        cells = partial(_cells, self.target.sizes, n)
        return Formula(products, cells, _tail, self.target.df)

    def _assumed_by_shuffles(self) -> str:
        return (
            f"{super()._assumed_by_shuffles()} or normal with one mean in all classes"
        )


def _cells(
    sizes: np.ndarray,
    n_present: np.ndarray,
    x: np.ndarray,
    xx: np.ndarray,
    gaps: np.ndarray | None = None,
) -> Cells:
    n = class_sizes(sizes, n_present, gaps)
    means = x / n
    squares = np.subtract(xx, np.multiply(x, means, out=x), out=x)
    xx *= CANCELLED
    unsure = (squares < xx).any(axis=0) | (n.min(axis=0) < 2)
    if len(n) > 2:
        between, within, _, df = welch_terms(n, welch_weights(n, squares), means)
        return Cells(between / within, df, unsure | ~(df < np.inf))
    # The t test is the same, in a third of the steps.
    squares += 1e-100  # so that a constant column gets t = 0
    squares *= 1 / (n * (n - 1))
    variance = squares[0] + squares[1]
    squares *= squares
    squares *= 1 / (n - 1)
    per_df = (squares[0] + squares[1]) / variance
    return Cells(
        (means[0] - means[1]) ** 2 * per_df / variance**2,
        variance / per_df,
        unsure,
        means[1] - means[0],
    )


def _tail(odds: np.ndarray, df_residual: Any, df: Any) -> np.ndarray:
    return f_test(odds, np.ones(1), df, df_residual)[1]


@implements(Welch)
def welch_classif(X: Any, y: Any) -> Scores:
    """Test each column for a difference in mean, allowing unequal spreads.

    This is Welch's ANOVA, equal to R's `oneway.test`; for two classes, Welch's t test.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features. NaN is skipped; a class that this leaves with one row in some
        column is left out of that column's test.
    y : array-like of shape (n_samples,)
        Class labels, each on at least two rows.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Welch's F statistics; for two classes, t squared.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values are approximate and assume roughly normal features. With a small class
    they are far too small, even on normal data; a selector checks and corrects that.
    Among three or more classes, one whose values all tie is given the pooled variance.

    Examples
    --------
    >>> from skfwer.scores import welch_classif
    >>> _, pvalues = welch_classif([[1], [2], [3], [5], [9], [13]], [0, 0, 0, 1, 1, 1])
    >>> pvalues.round(3)
    array([0.086])
    """
    return run_score(welch_classif, X, y)
