"""The moderated F test, which borrows variance across columns."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from skfwer._data.matrix import Matrix
from skfwer._design.design import Design
from skfwer._families.adjusted_kinds import AdjustedAnova
from skfwer._families.base import HypothesisTest, Observed, Options, PValues, TrialPlan
from skfwer._families.builtin import implements
from skfwer._families.levels import EachLevel
from skfwer._families.linear import Anova
from skfwer._kernel.measure import Scores, measure_columns
from skfwer._kernel.moments import Moments
from skfwer._kernel.scaling import times_columns
from skfwer._scoring.study import run_score
from skfwer._tails.f_test import f_tail
from skfwer._tails.shuffled import NominalTail
from skfwer._utils.warnings import warn

_LARGEST_PRIOR_DF = 1e8  # stands for infinity


class Moderated(Anova):
    """Its null distribution is that of the F test, which sees one column alone."""

    titles = "moderated t test", "moderated F test"
    is_a_correlation = False

    def check_options(self, options: Options) -> None:
        if options.weighs_by_variance:
            raise ValueError(
                f"feature_weights='variance' does not work with {self.name}, whose p-values "
                "are not independent of a column's variance. Use f_classif."
            )
        if options.method == "permutation":
            raise ValueError(
                f"method='permutation' does not work with {self.name}: each of its p-values "
                "depends on the other columns, which voids the guarantee of shuffles. Use "
                "another method, or f_classif."
            )

    def _within(self, design: Design) -> HypothesisTest:
        return _Adjusted.of(self, design) if design.adjusts else self

    def scores(self, moments: Moments) -> Scores:
        return _moderated(*_log_squares(moments))

    def estimates_of(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        _, log_within, _, df = _log_squares(moments)
        values, _ = super().estimates_of(moments)
        with np.errstate(divide="ignore"):
            per_variance = (1 / moments.n).sum(axis=0)
        return values, _prior_of(log_within, df).errors(log_within, df, per_variance)

    def plan_trials(self, observed: Observed) -> TrialPlan:
        assert observed.moments
        _, log_within, _, df = _log_squares(observed.moments)
        prior = _prior_of(log_within, df)
        tried = _WithPrior(self.name, self.target, side=self.side, prior=prior)
        return _with_prior(super().plan_trials(observed), tried, observed)

    def corrected(self, by_null: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        return np.maximum(by_null, nominal)

    def heeds_own_doubts(self, use: str) -> bool:
        """The check cannot see what the columns borrow from each other."""
        return use != "corrected"

    def _assuming(self, assumed: str, pvalues: PValues) -> str:
        if pvalues.method == "nominal":
            assumed += ", with variances from one common prior"
        return super()._assuming(assumed, pvalues)


class _Prior(NamedTuple):
    df: float
    log_variance: float

    def tail(self, r_squared: np.ndarray, n_rows: Any, df: Any) -> np.ndarray:
        return f_tail(r_squared, n_rows + self.df, df)

    def errors(
        self, log_within: np.ndarray, df: np.ndarray, per_variance: np.ndarray
    ) -> np.ndarray:
        """Give standard errors from the variances that it moderates."""
        with np.errstate(all="ignore"):
            log_squares = np.logaddexp(np.log(self.df) + self.log_variance, log_within)
            errors = np.exp(log_squares / 2) * np.sqrt(per_variance / (df + self.df))
        return np.where(np.isfinite(errors), errors, np.nan)

    def shrunk(self, scaled: Matrix, block: Matrix, share: Any) -> Matrix:
        """Add the prior's rows to the length of `scaled`, which is that share of the block."""
        with np.errstate(divide="ignore"):
            log_own = 2 * np.log(measure_columns(block).spread[0]) + np.log(share)
            log_prior = np.log(self.df) + self.log_variance
        return times_columns(
            scaled, np.sqrt(special.expit(np.maximum(log_own, -1e4) - log_prior))
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithPrior(Anova):
    """The prior acts as further rows, which add to the variance and never to the means."""

    prior: _Prior

    @property
    def tail(self) -> NominalTail:  # type: ignore[override]
        return self.prior.tail

    def from_moments(self, moments: Moments) -> Scores:
        log_between, log_within, df_model, df = _log_squares(moments)
        return _moderated_f(log_between, log_within, df_model, df, self.prior)

    def _standardised(self, block: Matrix) -> Matrix:
        return self.prior.shrunk(super()._standardised(block), block, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Adjusted(AdjustedAnova):
    prior: _Prior | None = None  # to be estimated, unless it is given

    def two_sided(self, X: Matrix) -> Observed:
        fit = self._fit(X)
        with np.errstate(divide="ignore"):
            log_total = 2 * np.log(fit.spread)
            log_between, log_within = (
                np.log([fit.explained, fit.unexplained]) + log_total
            )
        squares = log_between, log_within, fit.df, fit.df_residual
        prior = self.prior or _prior_of(log_within, fit.df_residual)
        statistics, pvalues = (
            _moderated_f(*squares, prior) if self.prior else _moderated(*squares)
        )
        return self._observed(fit)._replace(
            statistics=statistics, pvalues=pvalues, pooled=prior
        )

    def estimates(self, X: Matrix, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
        (values, errors), fit = super().estimates(X, observed), observed.fit
        with np.errstate(all="ignore"):
            log_within = np.log(fit.unexplained) + 2 * np.log(fit.spread)
            moderated = observed.pooled.errors(
                log_within, fit.df_residual, self._y_spreads(fit) ** -2.0
            )
        return values, np.where(np.isnan(errors), np.nan, moderated)

    def corrected(self, by_null: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        return self.plain.corrected(by_null, nominal)

    def for_categories(self, design: Design) -> HypothesisTest:
        same = {each.name: getattr(self, each.name) for each in fields(AdjustedAnova)}
        return EachLevel.of(AdjustedAnova(**same), design)

    def plan_trials(self, observed: Observed) -> TrialPlan:
        return _with_prior(
            super().plan_trials(observed),
            replace(self, prior=observed.pooled),
            observed,
        )

    @property
    def _tail(self) -> NominalTail:
        assert self.prior
        return self.prior.tail

    def _scaled(self, block: Matrix) -> Matrix:
        assert self.prior
        fit = self._fit_block(block)
        return self.prior.shrunk(
            super()._scaled(block), block, fit.explained + fit.unexplained
        )


def _with_prior(plan: TrialPlan, test: HypothesisTest, observed: Observed) -> TrialPlan:
    """Shuffled, a true effect would pass for a variance that the prior denies."""
    return plan._replace(test=test, usable=plan.usable & (observed.pvalues > 0.01))


def _log_squares(moments: Moments) -> tuple[np.ndarray, ...]:
    """Return the sums of squares between and within classes, and their degrees of freedom.

    They are in logs, and in the columns' own units, whose squares could overflow.
    """
    between, within = moments.between_and_within()
    n_classes = np.count_nonzero(moments.n, axis=0)
    df_model, df, _ = np.broadcast_arrays(
        n_classes - 1, moments.n.sum(axis=0) - n_classes, within
    )
    with np.errstate(divide="ignore"):
        log_unit = 2 * np.log(moments.standardised()[2])
        return np.log(between) + log_unit, np.log(within) + log_unit, df_model, df


def _moderated(
    log_between: np.ndarray,
    log_within: np.ndarray,
    df_model: np.ndarray,
    df: np.ndarray,
) -> Scores:
    prior = _prior_of(log_within, df)
    # No more can be known of a variance than all the columns tell.
    most_df = df.clip(0).sum()
    statistics, pvalues = _moderated_f(
        log_between, log_within, df_model, df, prior, most_df
    )
    if prior.df:
        best = (df > 0) & (log_within > -np.inf) & (pvalues <= 0.05 / len(df))
        log_ratios = log_within[best] - np.log(df[best]) - prior.log_variance
        _warn_of_outliers(log_ratios, df[best], prior.df)
    return statistics, pvalues


def _moderated_f(
    log_between: np.ndarray,
    log_within: np.ndarray,
    df_model: np.ndarray,
    df: np.ndarray,
    prior: _Prior,
    most_df: float = np.inf,
) -> Scores:
    statistics, pvalues = np.zeros(len(df)), np.ones(len(df))
    at = (log_between > -np.inf) & (df_model > 0) & (df + prior.df > 0)
    total_df = df[at] + prior.df
    with np.errstate(divide="ignore", over="ignore"):
        log_squares = np.logaddexp(
            np.log(prior.df) + prior.log_variance, log_within[at]
        )
        statistics[at] = np.exp(log_between[at] - log_squares) * total_df / df_model[at]
    pvalues[at] = special.fdtrc(
        df_model[at], np.minimum(total_df, most_df), statistics[at]
    )
    return statistics, pvalues


def _prior_of(log_within: np.ndarray, df: np.ndarray) -> _Prior:
    """Find d0 and log s0² from the mean and the variance of the log variances."""
    informs = (df > 0) & (log_within > -np.inf)
    log_variances, df = log_within[informs] - np.log(df[informs]), df[informs]
    if len(df) < 2:
        return _Prior(0, 0)
    # A variance next to 0 is rounding, and would swamp the others' spread.
    log_variances = np.maximum(log_variances, np.median(log_variances) + np.log(1e-5))
    unbiased = log_variances - special.digamma(df / 2) + np.log(df / 2)
    distinct, counts = np.unique(df, return_counts=True)
    excess = unbiased.var(ddof=1) - np.average(
        special.polygamma(1, distinct / 2), weights=counts
    )
    if excess <= special.polygamma(1, _LARGEST_PRIOR_DF / 2):
        log_mean = special.logsumexp(log_variances) - np.log(len(df))
        return _Prior(_LARGEST_PRIOR_DF, log_mean)
    half = optimize.brentq(
        lambda half: special.polygamma(1, half) - excess,
        1e-8,
        _LARGEST_PRIOR_DF / 2,
        xtol=1e-14,
        maxiter=500,
    )
    return _Prior(2 * half, unbiased.mean() + special.digamma(half) - np.log(half))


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
