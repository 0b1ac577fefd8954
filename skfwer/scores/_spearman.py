"""Monotone association with a numeric target."""

from typing import Any

import numpy as np

from skfwer._data.blocks import BLOCK_ELEMENTS, map_column_blocks, spans
from skfwer._data.matrix import Matrix, dense
from skfwer.scores._f_test import correlation_test, f_tail
from skfwer.scores._measure import Scores, measure
from skfwer.scores._moments import two_pass_pair
from skfwer.scores._offers import Offer, Projection, offers
from skfwer.scores._ranks import ranked
from skfwer.scores._targets import Numbers


def _spearman_block(block: Matrix, y_ranks: np.ndarray) -> Scores:
    ranks = ranked(block)
    moments = measure(ranks, Numbers(y_ranks))
    rho, n = moments.correlation, moments.n[0]
    assert rho is not None
    # Where a column has NaN, y has to be ranked again on the rows that remain.
    incomplete = np.flatnonzero(np.broadcast_to(n < len(y_ranks), rho.shape))
    for span in spans(len(incomplete), BLOCK_ELEMENTS // len(y_ranks)):
        x = dense(ranks[:, incomplete[span]])
        y = ranked(np.where(np.isnan(x), np.nan, y_ranks[:, None]))
        _, rho[incomplete[span]] = two_pass_pair(x, y)
    f_statistics, pvalues = correlation_test(rho, n)
    return np.where(f_statistics > 0, np.minimum(np.abs(rho), 1), 0), pvalues


def _spearman(X: Matrix, target: Numbers) -> Scores:
    y_ranks = ranked(target.values[:, None])[:, 0]
    statistics, pvalues = map_column_blocks(_spearman_block, X, y_ranks)
    return statistics, pvalues


_OFFER = Offer(Numbers, compute=_spearman, projection=Projection(f_tail, on_ranks=True))


@offers(_OFFER)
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
    Skew and outliers do no harm. The approximation gives p-values that are too small
    on a few dozen rows or fewer, and when both the feature and y are mostly ties: use
    `method="permutation"` there.

    Examples
    --------
    >>> from skfwer.scores import spearman_regression
    >>> spearman_regression([[1], [2], [400], [3]], [4.0, 3.0, 2.0, 1.0])
    (array([0.8]), array([0.2]))
    """
    return _OFFER(X, y)
