"""The moderated F test, which borrows variance across columns."""

from typing import Any

import numpy as np
from scipy import optimize, special

from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest, PValues
from skfwer._families.builtin import BuiltIn, implements
from skfwer._families.linear import Anova
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import Moments
from skfwer._scoring.study import run_score
from skfwer._utils.warnings import warn

_LARGEST_PRIOR_DF = 1e8  # stands for infinity


class Moderated(Anova):
    """Its null distribution is that of the F test, which sees one column alone."""

    def check_options(self, method: str, pvalue_method: str) -> None:
        super().check_options(method, pvalue_method)
        if method == "permutation":
            raise ValueError(
                f"method='permutation' does not work with {self.name}: each of its p-values "
                "depends on the other columns, which voids the guarantee of shuffles. Use "
                "another method, or f_classif."
            )

    def _within(self, design: Design) -> HypothesisTest:
        return BuiltIn._within(self, design)

    def scores(self, moments: Moments) -> Scores:
        return _moderated(moments)

    def corrected(self, by_null: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        return np.maximum(by_null, nominal)

    def heeds_own_doubts(self, use: str) -> bool:
        """The check cannot see what the columns borrow from each other."""
        return use != "corrected"

    def _assuming(self, assumed: str, pvalues: PValues) -> str:
        if pvalues.method == "nominal":
            assumed += ", with variances from one common prior"
        return super()._assuming(assumed, pvalues)


def _moderated(moments: Moments) -> Scores:
    between, within = moments.between_and_within()
    n_classes = np.count_nonzero(moments.n, axis=0)
    df_model, df = np.broadcast_arrays(
        n_classes - 1, moments.n.sum(axis=0) - n_classes, within
    )[:2]
    statistics, pvalues = np.zeros(len(df)), np.ones(len(df))
    # In logs and in the columns' own units, whose squares could overflow.
    with np.errstate(divide="ignore"):
        log_unit = 2 * np.log(moments.standardised()[2])
        log_between, log_within = np.log(between) + log_unit, np.log(within) + log_unit
    informs = (df > 0) & (within > 0)
    prior_df, log_prior = _prior(log_within[informs] - np.log(df[informs]), df[informs])

    at = (between > 0) & (df_model > 0) & (df + prior_df > 0)
    total_df = df[at] + prior_df
    with np.errstate(divide="ignore", over="ignore"):
        log_squares = np.logaddexp(np.log(prior_df) + log_prior, log_within[at])
        statistics[at] = np.exp(log_between[at] - log_squares) * total_df / df_model[at]
    # No more can be known of a variance than all the columns tell.
    pvalues[at] = special.fdtrc(
        df_model[at], np.minimum(total_df, df.clip(0).sum()), statistics[at]
    )
    if prior_df:
        best = informs & (pvalues <= 0.05 / len(df))
        _warn_of_outliers(
            log_within[best] - np.log(df[best]) - log_prior, df[best], prior_df
        )
    return statistics, pvalues


def _prior(log_variances: np.ndarray, df: np.ndarray) -> tuple[float, float]:
    """Return d0 and log s0², from the mean and the variance of the log variances."""
    if len(df) < 2:
        return 0, 0
    # A variance next to 0 is rounding, and would swamp the others' spread.
    log_variances = np.maximum(log_variances, np.median(log_variances) + np.log(1e-5))
    unbiased = log_variances - special.digamma(df / 2) + np.log(df / 2)
    distinct, counts = np.unique(df, return_counts=True)
    excess = unbiased.var(ddof=1) - np.average(
        special.polygamma(1, distinct / 2), weights=counts
    )
    if excess <= special.polygamma(1, _LARGEST_PRIOR_DF / 2):
        return _LARGEST_PRIOR_DF, special.logsumexp(log_variances) - np.log(len(df))
    half = optimize.brentq(
        lambda half: special.polygamma(1, half) - excess,
        1e-8,
        _LARGEST_PRIOR_DF / 2,
        xtol=1e-14,
        maxiter=500,
    )
    return 2 * half, unbiased.mean() + special.digamma(half) - np.log(half)


def _warn_of_outliers(log_ratios: np.ndarray, df: np.ndarray, prior_df: float) -> None:
    chances = special.fdtrc(df, prior_df, np.exp(np.minimum(log_ratios, 700)))
    if count := np.count_nonzero(chances * len(chances) < 1e-3):
        warn(
            f"{count} of the most significant columns vary far more than the others, so "
            "moderated_classif understates their variance and their p-values. It needs "
            "roughly normal features on one scale: take logarithms, or use f_classif."
        )


@implements(Moderated)
def moderated_classif(X: Any, y: Any) -> Scores:
    """Test each column for a difference in mean, borrowing variance from the others.

    This is the moderated F test of Smyth (2004), equal to limma's `eBayes(lmFit(...))`.
    With a few rows a class it finds more than `f_classif`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        Features of one kind on one scale, such as log expression. NaN is skipped, and
        constant columns have no say in the shared variance.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Moderated F statistics; for two classes, t squared.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values assume normal features whose variances come from one scaled inverse
    chi-squared distribution; it warns if significant columns plainly do not. Where a
    selector corrects them, it takes the larger of this p-value and the F test's corrected
    one. They depend on the other columns, so `method="permutation"` refuses them.

    Examples
    --------
    >>> from skfwer.scores import moderated_classif
    >>> X = [[1, 4, 2], [2, 6, 2.5], [5, 5, 2], [6, 4, 3]]
    >>> moderated_classif(X, [0, 0, 1, 1])[1].round(3)
    array([0.003, 0.569, 0.773])
    """
    return run_score(moderated_classif, X, y)
