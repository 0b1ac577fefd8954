"""Association with a censored time."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skfwer._data.matrix import Matrix
from skfwer._data.survival import Survival
from skfwer._design.adjustment import confounders_of
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._design.hazards import one_step
from skfwer._design.models import Fitted, fit_cox
from skfwer._families.adjusted import Adjusted
from skfwer._families.adjusted_kinds import AdjustedCorrelation
from skfwer._families.base import HypothesisTest, Observed
from skfwer._families.builtin import implements
from skfwer._families.linear import Correlation
from skfwer._kernel.confounders import Confounders
from skfwer._kernel.measure import Scores
from skfwer._scoring.study import run_score


class LogRank(Correlation):
    titles = ("log-rank test (log hazard ratio by one Newton step)",) * 2
    target_type = Survival
    takes_several_targets = False
    merges_batches = False  # the scores of y need all of it

    @property
    def estimand(self) -> str:
        return "log hazard ratio, by one Newton step"

    def estimates(self, X: Matrix, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
        none = confounders_of(Covariates([], []), len(self.target.values))
        return one_step(X, none, self.target.event, self.target.time)

    def _within(self, design: Design) -> HypothesisTest:
        if not design.adjusts:
            return self
        return (Cox if design.has_covariates else WithinGroups).of(self, design)

    def _assumed_by_shuffles(self) -> str:
        return f"{super()._assumed_by_shuffles()}: of the time, and of censoring"


class WithinGroups(AdjustedCorrelation):
    @property
    def estimand(self) -> str:
        return self.plain.estimand

    def estimates(self, X: Matrix, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
        return one_step(
            X, self.adjustment.confounders, self.target.event, self.target.time
        )


class Cox(WithinGroups):
    """y is the martingale residuals of a Cox model of the covariates."""

    evening = "They are first divided by their fitted spread."
    modelled = "the log hazard of a Cox model"

    @staticmethod
    def _response(target: Any, confounders: Confounders) -> tuple[Any, np.ndarray]:
        """A residual's variance is the row's expected events, so those tell rows apart."""
        expected = fit_cox(confounders, target.event, target.time).expected
        return replace(target, values=target.event - expected), expected[:, None]

    @cached_property
    def _fitted(self) -> Fitted:
        return fit_cox(self.adjustment.confounders, self.target.event, self.target.time)

    def _fit_for_shuffles(self) -> Adjusted:
        """The spread of the residuals rises with the risk."""
        if self.shuffles_exactly:
            return self
        return replace(
            self, adjustment=self.adjustment.evened(self.adjustment.confounders)
        )

    @cached_property
    def _as_classes(self) -> None:
        """Residuals are numbers, however few their values."""


@implements(LogRank)
def logrank_survival(X: Any, y: Any) -> Scores:
    """Test each column for an association with a censored time.

    It tests the correlation of the column with the log-rank scores of y, which are the
    martingale residuals of the Nelson-Aalen estimate. That is close to the score test of
    a Cox model, and for a 0/1 column to the log-rank test.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features. NaN is skipped; the scores of y are those from all the rows.
    y : structured array of shape (n_samples,), or array-like of shape (n_samples, 2)
        The event (true if observed, false if censored) and the time, as scikit-survival
        has them. The other order is understood if only one column is all 0 and 1.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        F statistics.
    pvalues : ndarray of shape (n_features,)
        Their two-sided p-values.

    Notes
    -----
    The null hypothesis is that the feature is independent of the time and of censoring.
    One that goes with censoring alone, such as the year of entry, may be selected. The
    p-values are too small on skewed features, which a selector checks and corrects.

    Examples
    --------
    >>> from skfwer.scores import logrank_survival
    >>> y = [(True, 2), (True, 3), (False, 5), (True, 8), (False, 9)]
    >>> logrank_survival([[9], [7], [3], [4], [1]], y)[1].round(3)
    array([0.004])
    """
    return run_score(logrank_survival, X, y)
