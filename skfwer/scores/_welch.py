"""Welch's analysis of variance."""

from typing import Any

import numpy as np

from skfwer._data.target import Classes
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import Moments
from skfwer._scoring.builtin import (
    HypothesisTest,
    implements,
)
from skfwer._scoring.study import run_score
from skfwer._tails.f_test import f_tail, f_test
from skfwer._tails.welch import welch_terms, welch_weights


def _welch(moments: Moments) -> Scores:
    n = np.where(moments.n > 1, moments.n, 0)  # a variance needs two rows
    means, spreads, _ = moments._replace(n=n).standardised()
    weights = welch_weights(n, spreads**2 * (n > 0))
    # Centred on the heaviest class, so that its weight multiplies no rounding error.
    means -= np.take_along_axis(means, weights.argmax(axis=0)[None], axis=0)
    return f_test(*welch_terms(n, weights, means))


def _check_classes(labels: np.ndarray, sizes: np.ndarray) -> None:
    if sizes.min() < 2:
        raise ValueError(
            f"Class {labels.tolist()[sizes.argmin()]!r} has one row, and welch_classif "
            "needs two in each class for a variance. Drop or merge that class."
        )


_TEST = HypothesisTest(
    Classes,
    from_moments=_welch,
    check_classes=_check_classes,
    tail=f_tail,
    studentised=True,
)


@implements(_TEST)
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
