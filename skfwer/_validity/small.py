"""Small studies, in which a tail correction would discard true features.

A tail-corrected p-value is one column's permutation p-value, so it is never below one over the
number of arrangements of y. In a small study that limit is near the threshold alpha / s, or
above it. The permutation test of all the columns together needs only 1 / alpha arrangements.
Nothing here depends on how X pairs with y, so choosing by it spends nothing of alpha.
"""

import numpy as np

from skfwer._family.family import Family, min_pvalue_of
from skfwer._score import USUAL_ALPHA, ScoreResult

# These change results.

# With a limit of 50 rows, three times as many random studies lost half of their true features.
_SMALL_STUDY = 30
_ROWS_PER_CLASS = 5  # more for each class beyond two, whose correction is conservative
# More for classes with a numeric covariate, for the same reason.
_ROWS_FOR_COVARIATES = 35
_NEAR_THE_LIMIT = 100  # times; the saddlepoint is too coarse that close to it


def is_small(family: Family, results: list[ScoreResult], alpha: float) -> bool:
    df = max(target.df for target in family.targets)
    most = _SMALL_STUDY + _ROWS_PER_CLASS * (df - 1)
    if family.models and family.models[0].classes and not family.scheme.exact:
        most += _ROWS_FOR_COVARIATES
    if family.n_rows <= most:
        return True
    return _min_pvalue(family, results) * _NEAR_THE_LIMIT > alpha / family.n_tests


def has_too_few_rows(family: Family, results: list[ScoreResult]) -> bool:
    """Whether no permutation of a typical column is as rare as Bonferroni's threshold."""
    return _min_pvalue(family, results) > USUAL_ALPHA / family.n_tests


def _min_pvalue(family: Family, results: list[ScoreResult]) -> float:
    """Return the smallest permutation p-value that a typical column could get."""
    score = family.joined_sets[0].score
    smallest = min_pvalue_of(score)
    n_rows = len(score.target.values)
    if all(result.n_observed.min() >= n_rows for result in results):
        return smallest
    # The log of the number of arrangements falls about in step with the observed rows.
    n_observed = np.median(family.joined([result.n_observed for result in results]))
    return float(smallest ** (n_observed / n_rows or 1))
