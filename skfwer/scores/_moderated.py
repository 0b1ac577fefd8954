"""The moderated F test, which borrows variance across columns.

The columns' variances are taken as draws from a prior with d0 degrees of freedom and the scale
s0², which `_variance_prior.py` estimates. A column's own s², on d degrees of freedom, is then
replaced in F by

    (d0 s0² + d s²) / (d0 + d),

on d0 + d degrees of freedom. Sums of squares are kept in logs, since they could overflow.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.moments import Moments, ratio
from skfwer._compute.regression import PartialFit
from skfwer._compute.sums import measure_columns
from skfwer._compute.tails import FTail
from skfwer._design.adjustment import CovariateModel
from skfwer._input.matrix import Block, Matrix, scale_columns
from skfwer._input.target import Classes
from skfwer._null.permutation import PermutationNull
from skfwer._score import ScoreInfo, ScoreResult
from skfwer._warnings import Caveat
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._linear import Anova, Linear, describe_classes
from skfwer.scores._maker import Options, ScoreMaker
from skfwer.scores._variance_prior import Prior

# These change results.

# P-values after Bonferroni's correction: of a column's test, and of its variance.
_SIGNIFICANT = 0.05
_OUTLYING = 1e-3


@dataclass(frozen=True)
class Moderated(Anova):
    """With a given prior, each p-value depends on its own column alone, and can be permuted.

    The prior then acts as further rows, which add to the variance and never to the means.
    """

    prior: Prior | None = None

    n_knots: ClassVar[int] = 1  # of the spline by which the prior follows the mean

    info = ScoreInfo(
        "skfwer's moderated_classif",
        "moderated F test",
        Classes,
        estimand="difference in means",
        assumes_normality=True,
        sees_all_columns=True,
        mergeable=True,
        takes_min_estimate=True,
    )

    @property
    def tail(self) -> FTail:  # type: ignore[override]
        return FTail(self.prior.df if self.prior else 0)

    @cached_property
    def null(self) -> PermutationNull:
        """That is the F test's, which sees one column alone."""
        return PermutationNull(self.target, self.side)

    def for_indicators(self) -> Anova:
        """They do not share the variance of the measurements, so none is pooled."""
        return Anova(self.target, self.side)

    def held_fixed(self, result: ScoreResult) -> "Moderated":
        return replace(self, prior=cast(Prior, result.prior))

    def from_moments(self, moments: Moments) -> ScoreResult:
        classes = moments.standardised()
        n_classes = np.count_nonzero(moments.n, axis=0)
        with np.errstate(all="ignore"):
            log_unit = 2 * np.log(classes.unit)
            log_squares = np.log([classes.between, classes.within]) + log_unit
            df = moments.n.sum(axis=0) - n_classes
            result, log_variance = self._moderate(
                log_squares, n_classes - 1, df, _means(moments)
            )
            variance = np.exp(log_variance - log_unit) * (1 / moments.n).sum(axis=0)
        described = describe_classes(result, moments.n, classes, self.side, variance)
        return described._replace(
            moments=moments, prior=result.prior, caveats=result.caveats
        )

    def test_adjusted(self, fit: PartialFit, X: Matrix) -> tuple[ScoreResult, NDArray]:
        """Return the two-sided partial tests, and the logs of the moderated variances.

        The fit may go through the columns of X several times, once for each permutation.
        """
        means = np.resize(_means(measure_columns(X)), len(fit.explained))
        with np.errstate(all="ignore"):
            log_shares = np.log([fit.explained, fit.unexplained])
            log_squares = log_shares + 2 * np.log(fit.root_ss)
            return self._moderate(log_squares, fit.df, fit.df_residual, means)

    def scaled(self, block: Block) -> Block:
        moments = measure_columns(block)
        factors = self.shrinkage(moments.root_ss[0], _means(moments))
        return scale_columns(super().scaled(block), factors)

    def shrinkage(self, root_ss: NDArray, means: NDArray) -> NDArray:
        """Return the factor by which the prior's rows shorten each column's correlation."""
        with np.errstate(divide="ignore"):
            log_squares = np.maximum(2 * np.log(root_ss), -1e4)
        log_prior = (self.prior or Prior()).log_squares(means)
        return np.sqrt(special.expit(log_squares - log_prior))

    def _moderate(
        self, log_squares: NDArray, df_model: NDArray, df: NDArray, means: NDArray
    ) -> tuple[ScoreResult, NDArray]:
        """Return the two-sided tests, and the logs of the moderated variances."""
        log_between, log_within = log_squares
        df_model, df, _ = np.broadcast_arrays(df_model, df, log_within)
        prior = self.prior or Prior.of(log_within, df, means, self.n_knots)
        log_variance = np.logaddexp(prior.log_squares(means), log_within) - np.log(
            df + prior.df
        )
        # No more can be known of a variance than all the columns tell.
        total_df = np.minimum(df + prior.df, np.inf if self.prior else df.clip(0).sum())
        testable = (log_between > -np.inf) & (df_model > 0) & (df + prior.df > 0)
        statistic = np.where(testable, np.exp(log_between - log_variance) / df_model, 0)
        pvalue = np.where(testable, special.fdtrc(df_model, total_df, statistic), 1)

        best = (df > 0) & (log_within > -np.inf) & (pvalue <= _SIGNIFICANT / len(df))
        ratios = np.exp(log_within[best] - prior.log_variance(means[best])) / df[best]
        tails = special.fdtrc(df[best], prior.df, ratios)
        n_outlying = np.count_nonzero(tails * len(tails) < _OUTLYING)
        caveats = (Caveat("variance_outliers", (n_outlying,)),) if n_outlying else ()
        test = ScoreResult(statistic, pvalue, df=total_df, prior=prior, caveats=caveats)
        return test, log_variance


class ModeratedTrend(Moderated):
    n_knots = 4
    info = replace(
        Moderated.info,
        name="skfwer's moderated_trend_classif",
        remark="The prior variance is a smooth function of each column's mean.",
    )


@dataclass(frozen=True)
class _ModeratedAdjusted(CovariateAdjusted):
    """The same within groups, or given covariates."""

    score: Moderated

    @cached_property
    def info(self) -> ScoreInfo:
        return replace(super().info, test="moderated partial F test")

    @property
    def tail(self) -> FTail:
        return self.score.tail

    def held_fixed(self, result: ScoreResult) -> "_ModeratedAdjusted":
        return replace(self, score=self.score.held_fixed(result))

    def finished(
        self, X: Matrix, result: ScoreResult, fit: PartialFit, y_root_ss: NDArray
    ) -> ScoreResult:
        """Moderate the partial F test, and its standard errors."""
        test, log_variance = self.score.test_adjusted(fit, X)
        with np.errstate(all="ignore"):
            std_error = np.exp(log_variance / 2) / y_root_ss
            std_error[np.isnan(result.estimate) | np.isinf(std_error)] = np.nan
        kept = "n_observed", "n_tested", "effect", "highest", "estimate"
        return test._replace(
            std_error=std_error, **{f: getattr(result, f) for f in kept}
        )

    def two_sided(self, X: Block, fit: PartialFit) -> NDArray:
        return self.score.test_adjusted(fit, X)[0].pvalue

    def scale_factors(self, block: Block, fit: PartialFit) -> NDArray:
        factors = super().scale_factors(block, fit)
        return factors * self.score.shrinkage(
            fit.root_ss_left, _means(measure_columns(block))
        )

    def df_of_effect(self, result: ScoreResult) -> NDArray:
        """A prior adds degrees of freedom to the estimate's error, and none to the effect."""
        n_rows, df = self.model.y_basis.shape
        n_terms = n_rows - self.model.confounders.df_residual
        return result.n_observed - n_terms - df


class ModeratedMaker(ScoreMaker):
    def why_refused(self, options: Options) -> str | None:
        name = self.info.name
        if options.method == "permutation":
            return (
                f"method='permutation' does not work with {name}: each of its p-values"
                " depends on the other columns, which voids the guarantee of a permutation"
                " test. Use another method, or f_classif."
            )
        if options.weighs_by_variance:
            return (
                f"feature_weights='variance' does not work with {name}, whose p-values "
                "are not independent of a column's variance. Use f_classif."
            )
        return super().why_refused(options)

    def adjusted(self, score: Linear, model: CovariateModel) -> CovariateAdjusted:
        return _ModeratedAdjusted(cast(Moderated, score), model)


def _means(moments: Moments) -> NDArray:
    """Return that of each column over all its rows, which no permutation of y changes."""
    shares = ratio(moments.n, moments.n.sum(axis=0))
    return (shares * (moments.anchor + moments.offset)).sum(axis=0)
