"""Warn where nominal p-values are in doubt, and cannot be corrected."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, dense
from skfwer._data.target import Classes, Numbers, Target
from skfwer._families.linear import Linear
from skfwer._kernel.moments import ratio, two_pass_moments
from skfwer._kernel.partial import stable_fit
from skfwer._scoring.batches import SufficientStatistics
from skfwer._scoring.check import checked_level, inflation
from skfwer._scoring.study import Part, Study
from skfwer._tails.shuffled import ShuffledNull
from skfwer._utils.warnings import warn

_MOST_INSPECTED = 256
# A batch stands in for all the rows, which is rough: only a gross excess counts.
_SMALLEST_BATCH, _GROSS_INFLATION = 20, 5


def warn_if_not_normal(study: Study, rejected: np.ndarray) -> None:
    """Inspect the selected features, when rows are too few for the check."""
    if any(study.each_part(lambda part: _not_normal(part, rejected[part.columns]))):
        warn(
            "The promise is in doubt: there are too few rows, or too few in a class, to "
            "check or correct the p-values, so they assume normal features, and some of "
            "those selected are plainly not normal (they are skewed, or take few values). "
            "Collect more rows. pvalue_method='corrected' and method='permutation' are "
            "safe, but on so few rows they may select nothing."
        )


def _not_normal(part: Part, rejected: np.ndarray) -> bool:
    (X, scorer, _), columns = part, np.flatnonzero(rejected)
    if not len(columns):
        return False
    columns = columns[:: -(-len(columns) // _MOST_INSPECTED)]
    tied, skewness = map_column_blocks(_departures, X, scorer, columns=columns)
    errors = skewness * np.sqrt(X.shape[0] / 6)
    skewed = (np.abs(skewness) > 1) & (
        np.abs(errors) > -special.ndtri(1e-4 / len(tied))
    )
    all_skewed = abs(skewness.mean()) > 0.5 and abs(errors.sum()) > 4 * len(tied) ** 0.5
    return bool(tied.any() or skewed.any() or all_skewed)


def _departures(block: Matrix, scorer: Any) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns with few distinct values, and give the skewness about the fit."""
    x = dense(block).astype(float)
    present = ~np.isnan(x)
    n, n_distinct = present.sum(axis=0), 1 + (np.diff(np.sort(x, 0), axis=0) > 0).sum(0)
    x, target = two_pass_moments(x)[1], scorer.target
    if adjustment := getattr(scorer, "adjustment", None):
        fit, x = stable_fit(dense(block), adjustment.confounders, adjustment.y_basis)
        x -= adjustment.y_basis @ fit.coefficients.T
    elif isinstance(target, Classes):
        for rows in target.indicators():
            x[rows] -= ratio(x[rows].sum(axis=0), present[rows].sum(axis=0))
    else:
        y = two_pass_moments(np.where(present, target.values[:, None], np.nan))[1]
        x -= y * (x * y).sum(axis=0)
    x = np.where(present & (np.abs(x) > 1e-9), x, 0)
    skewness = ratio((x**3).sum(axis=0) * np.sqrt(n), (x**2).sum(axis=0) ** 1.5)
    return n_distinct <= n / 2, skewness


def batch_is_in_doubt(
    X: Matrix, target: Target, rows: SufficientStatistics, test: Linear
) -> bool:
    """Check the rows so far, supposing that they look like this batch."""
    if X.shape[0] < _SMALLEST_BATCH:
        return False
    if isinstance(target, Numbers) and np.ptp(target.values) == 0:
        return False
    if isinstance(target, Classes):
        # The batch may hold one class, and its y is not used.
        target = Classes(np.arange(2), np.arange(X.shape[0]) % 2)
    null = replace(test, target=target).null
    assert isinstance(null, ShuffledNull)
    level = checked_level(X.shape[1])
    return inflation(X, null.scaled_up(rows.sizes), level) > _GROSS_INFLATION


def warn_of_nominal_batches() -> None:
    warn(
        "The promise is in doubt: partial_fit cannot correct p-values, and on rows like "
        "these the nominal ones are far too small. Call fit on all the rows, with a sparse "
        "matrix, a memmap or a Dask array if X is large. pvalue_method='nominal' silences "
        "this warning."
    )
