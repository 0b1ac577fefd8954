"""Monotone association with a numeric target."""

from dataclasses import replace
from typing import Any

import numpy as np

from skfwer._data.matrix import BLOCK_ELEMENTS, Matrix, dense, spans
from skfwer._data.target import Numbers
from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest
from skfwer._families.builtin import Outcome, implements
from skfwer._families.linear import Correlation, Ranked
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores, measure
from skfwer._kernel.moments import two_pass_pair
from skfwer._kernel.ranks import ranked
from skfwer._scoring.study import run_score
from skfwer._tails.f_test import correlation_test


class Spearman(Ranked, Correlation):
    """Its target is the ranks of y."""

    titles = "Spearman's correlation", "Spearman's correlation"

    def _within(self, design: Design) -> HypothesisTest:
        ranks = Numbers(ranked(self.target.values[:, None])[:, 0].copy())
        return Correlation._within(replace(self, target=ranks), design)

    def formula(self, block: Matrix) -> None:
        """There is none: y is ranked again on the rows that a column has."""

    def outcome(self, block: Matrix) -> Outcome:
        ranks, y_ranks = ranked(block), self.target.values
        moments = measure(ranks, self.target)
        rho, n = moments.correlation, moments.n[0]
        assert rho is not None
        # Where a column has NaN, y has to be ranked again on the rows that remain.
        incomplete = np.flatnonzero(np.broadcast_to(n < len(y_ranks), rho.shape))
        ranks = ranks[:, incomplete]
        for span in spans(len(incomplete), BLOCK_ELEMENTS // len(y_ranks)):
            x = dense(ranks[:, span])
            y = ranked(np.where(np.isnan(x), np.nan, y_ranks[:, None]))
            _, rho[incomplete[span]] = two_pass_pair(x, y)
        f_statistics, pvalues = correlation_test(rho, n)
        return (
            np.where(f_statistics > 0, np.minimum(np.abs(rho), 1), 0),
            pvalues,
            *Effects.of_numbers(n, rho),
        )


@implements(Spearman)
def spearman_regression(X: Any, y: Any) -> Scores:
    """Test each column for a monotone association with a numeric target.

    The p-values equal those of `scipy.stats.spearmanr`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        The numeric target.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        The absolute value of Spearman's rho, so that larger is stronger.
    pvalues : ndarray of shape (n_features,)
        Two-sided p-values, from the t approximation.

    Notes
    -----
    Skew and outliers do no harm. The approximation gives p-values that are too small on a
    few dozen rows or fewer, and when both the feature and y are mostly ties. A selector
    checks and corrects that.

    Examples
    --------
    >>> from skfwer.scores import spearman_regression
    >>> spearman_regression([[1], [2], [400], [3]], [4.0, 3.0, 2.0, 1.0])
    (array([0.8]), array([0.2]))
    """
    return run_score(spearman_regression, X, y)
