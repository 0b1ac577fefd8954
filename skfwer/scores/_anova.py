"""One-way analysis of variance."""

from typing import Any

import numpy as np

from skfwer._data.target import Classes
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import Moments
from skfwer._scoring.builtin import (
    HypothesisTest,
    check_replicated,
    implements,
)
from skfwer._scoring.study import run_score
from skfwer._tails.f_test import f_tail, f_test


def _anova(moments: Moments) -> Scores:
    n_classes = np.count_nonzero(moments.n, axis=0)
    between, within = moments.between_and_within()
    return f_test(between, within, n_classes - 1, moments.n.sum(axis=0) - n_classes)


_TEST = HypothesisTest(
    Classes,
    from_moments=_anova,
    check_classes=check_replicated,
    tail=f_tail,
)


@implements(_TEST)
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
