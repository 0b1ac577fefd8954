"""Whether the columns look normal, which is all that vouches for a p-value on very few rows."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import ks_2samp

from skfwer._compute.confounders import COLLINEAR, Confounders
from skfwer._compute.moments import ratio
from skfwer._compute.regression import stable_fit
from skfwer._design.covariates import Covariates
from skfwer._family.family import Family
from skfwer._input.features import load_columns
from skfwer._input.matrix import Matrix, column_ranges, dense, sample_columns
from skfwer._score import ColumnSet, Score

# These change results.

_NORMALITY_ALPHA = 1e-3  # low, so that normal data keep their p-values

_N_COMPARED = 256  # columns, whose residuals show any plain departure from normality
_SKEW_STANDARD_ERRORS = 4  # which logs, of real genes too, all but never reach
_MAX_TIED = 0.1  # of the values; rounding to three digits ties far fewer


def looks_normal(family: Family) -> bool:
    """Compare the residuals with those of normal columns, by the Kolmogorov-Smirnov test."""
    return all(map(_is_like_normal, family.value_sets))


def looks_skewed(family: Family) -> bool:
    """Whether the columns have a long right tail and no negative values, so that logs help."""
    X, score, _ = family.value_sets[0]
    if score.info.ordinal or score.info.takes_labels or score.info.joins_tests:
        return False
    x = _sample(X)
    if score.info.user_defined or not x.size or np.nanmin(x) < 0:
        return False
    # Logs change nothing in a column of two values.
    is_extreme = (x == np.nanmin(x, axis=0)) | (x == np.nanmax(x, axis=0)) | np.isnan(x)
    skews = (_residuals(x, score) ** 3).sum(axis=0)[~is_extreme.all(axis=0)]
    return skews.sum() > _SKEW_STANDARD_ERRORS * np.linalg.norm(skews) + COLLINEAR


def _sample(X: Matrix) -> NDArray:
    """Return some of the columns that vary."""
    x = dense(load_columns(X, sample_columns(X.shape[1], _N_COMPARED))).astype(float)
    low, high = column_ranges(x)
    return x[:, high > low]


def _is_like_normal(column_set: ColumnSet) -> bool:
    X, score, _ = column_set
    if not score.info.assumes_normality or score.info.joins_tests:
        return False
    x = _sample(X)
    if not x.size:
        return True
    # On ten rows that test is too weak even for counts, which their ties give away.
    if np.mean(np.diff(np.sort(x, axis=0), axis=0) == 0) > _MAX_TIED:
        return False
    normal = np.random.RandomState(0).normal(size=(len(x), _N_COMPARED))
    normal[np.isnan(x)[:, np.arange(_N_COMPARED) % x.shape[1]]] = np.nan
    residuals = _residuals(np.hstack([x, normal]), score)
    observed, expected = (
        each[np.abs(each) > COLLINEAR] for each in np.hsplit(residuals, [x.shape[1]])
    )
    if not len(observed) or not len(expected):
        return True
    return ks_2samp(observed, expected, method="asymp").pvalue > _NORMALITY_ALPHA


def _residuals(x: NDArray, score: Score) -> NDArray:
    """Return what y and the design leave of each column, scaled to length 1."""
    model = score.covariate_model
    terms = model.y_basis if model else score.target.columns()
    confounders = model.confounders if model else Covariates([], []).confounders(len(x))
    both = np.hstack([confounders.basis.vectors, terms])
    y_and_design = Confounders.of(confounders.strata, both)
    residuals = stable_fit(x, y_and_design, np.empty((len(x), 0)))[1]
    return ratio(residuals, np.linalg.norm(residuals, axis=0))
