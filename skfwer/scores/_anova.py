"""One-way analysis of variance."""

from typing import Any

from skfwer._families.builtin import implements
from skfwer._families.linear import Anova
from skfwer._kernel.measure import Scores
from skfwer._scoring.study import run_score


@implements(Anova)
def f_classif(X: Any, y: Any) -> Scores:
    """Test each column for a difference in mean between classes: one-way ANOVA.

    Equal to `scipy.stats.f_oneway`, and accurate on float32 and on large offsets.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        F statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values assume roughly normal features with one spread in all classes. With
    unbalanced classes they are far too small when features are skewed or mostly zero,
    which a selector checks and corrects; and when the small class has the larger spread,
    which needs `welch_classif`.

    Examples
    --------
    >>> from skfwer.scores import f_classif
    >>> f_classif([[1, 7], [2, 7], [5, 7], [6, 7]], ["a", "a", "b", "b"])
    (array([32.,  0.]), array([0.0298575, 1.       ]))
    """
    return run_score(f_classif, X, y)
