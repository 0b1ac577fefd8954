"""The Kruskal-Wallis test."""

from typing import Any

import numpy as np
from scipy import special

from skfwer._data.matrix import Matrix
from skfwer._families.builtin import BuiltIn, Outcome, implements
from skfwer._families.linear import Anova, Ranked
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores, measure
from skfwer._kernel.moments import ratio
from skfwer._kernel.ranks import ranked
from skfwer._scoring.study import run_score


class Kruskal(Ranked, Anova):
    titles = "Mann-Whitney test", "Kruskal-Wallis test"

    @staticmethod
    def tail(r_squared: np.ndarray, n_rows: Any, df: Any) -> np.ndarray:
        # With the correction for ties, H is exactly (n - 1) R² of the ranks.
        return special.chdtrc(np.maximum(df, 1), np.maximum(n_rows - 1, 0) * r_squared)

    def check_classes(self, labels: np.ndarray, sizes: np.ndarray) -> None:
        # It needs no variance within classes.
        BuiltIn.check_classes(self, labels, sizes)

    def outcome(self, block: Matrix) -> Outcome:
        moments = measure(ranked(block), self.target)
        n_rows, df = moments.n.sum(axis=0), np.count_nonzero(moments.n, axis=0) - 1
        between, within = moments.between_and_within()
        r_squared = np.where(df > 0, ratio(between, between + within), 0)
        statistics = np.maximum(n_rows - 1, 0) * r_squared
        return (
            statistics,
            self.tail(r_squared, n_rows, df),
            *Effects.of_moments(moments),
        )


@implements(Kruskal)
def kruskal_classif(X: Any, y: Any) -> Scores:
    """Test whether each column tends to be larger in some classes, by its ranks.

    This is the Kruskal-Wallis test with the correction for ties, equal to
    `scipy.stats.kruskal`. For two classes it is the asymptotic Mann-Whitney test
    without a continuity correction.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        H statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values, from the chi-squared approximation.

    Notes
    -----
    Skew and outliers do no harm. With unbalanced classes the p-values are far too small
    for features that are nearly all ties, which a selector checks and corrects; and for
    those that differ in spread alone, which need `welch_classif`.

    Examples
    --------
    >>> from skfwer.scores import kruskal_classif
    >>> X = [[1], [2], [3], [5], [9], [1000]]
    >>> kruskal_classif(X, [0, 0, 0, 1, 1, 1])
    (array([3.85714286]), array([0.04953461]))
    """
    return run_score(kruskal_classif, X, y)
