"""Linear association with a numeric target."""

from typing import Any

from skfwer._families.builtin import implements
from skfwer._families.linear import Correlation
from skfwer._kernel.measure import Scores
from skfwer._scoring.study import run_score


@implements(Correlation)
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
    The p-values assume that the feature or y is roughly normal, with a spread that does
    not depend on the other. They are far too small when both are skewed or have outliers,
    which a selector checks and corrects.

    Examples
    --------
    >>> from skfwer.scores import f_regression
    >>> f_regression([[1], [2], [4], [3]], [1.0, 2.0, 3.0, 4.0])
    (array([3.55555556]), array([0.2]))
    """
    return run_score(f_regression, X, y)
