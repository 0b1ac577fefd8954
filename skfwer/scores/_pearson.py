"""Linear association with a numeric target."""

from typing import Any

from skfwer.scores._f_test import correlation_test, f_tail
from skfwer.scores._measure import Scores
from skfwer.scores._moments import Moments
from skfwer.scores._offers import Offer, Projection, offers
from skfwer.scores._targets import Numbers


def _pearson(moments: Moments) -> Scores:
    assert moments.correlation is not None
    return correlation_test(moments.correlation, moments.n[0])


_OFFER = Offer(Numbers, from_moments=_pearson, projection=Projection(f_tail))


@offers(_OFFER)
def f_regression(X: Any, y: Any) -> Scores:
    """Test each column for a linear association with a numeric target.

    The p-values equal those of `scipy.stats.pearsonr`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        The numeric target.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        F statistics.
    pvalues : ndarray of shape (n_features,)
        Their two-sided p-values.

    Notes
    -----
    The p-values assume that the feature or y is roughly normal, with a spread that
    does not depend on the other. They are far too small when both are skewed or have
    outliers: use `spearman_regression` or `method="permutation"`.

    Examples
    --------
    >>> from skfwer.scores import f_regression
    >>> f_regression([[1], [2], [4], [3]], [1.0, 2.0, 3.0, 4.0])
    (array([3.55555556]), array([0.2]))
    """
    return _OFFER(X, y)
