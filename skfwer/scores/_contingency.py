"""Pearson's test of independence."""

from typing import Any

import numpy as np
from scipy import special

from skfwer._data.blocks import map_column_blocks
from skfwer._data.errors import refuse_columns
from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import ratio
from skfwer._kernel.tables import count_tables
from skfwer._scoring.builtin import HypothesisTest, implements
from skfwer._utils.warnings import warn

_SMALLEST_EXPECTED = 5


def _pearson_block(block: Matrix, target: Classes) -> tuple[np.ndarray, ...]:
    """Return statistics, p-values, and a mask of tables with a small expected count."""
    tables = count_tables(block, target)
    n_levels, class_totals = tables.total(), tables.class_totals()
    n_rows = class_totals.sum(axis=1)
    fractional = tables.total(tables.value % 1 != 0) > 0
    refuse_columns(
        (fractional & (n_levels > 2)) | (n_levels > np.maximum(n_rows / 2, 20)),
        "looks continuous, but contingency_classif needs 0/1 values or category codes. "
        "Use f_classif, welch_classif or kruskal_classif, or bin the column.",
    )
    level_totals = tables.counts.sum(axis=1, keepdims=True)
    expected = level_totals * class_totals[tables.column] / n_rows[tables.column, None]
    terms = ratio((tables.counts - expected) ** 2, expected).sum(axis=1)
    df = np.maximum(n_levels - 1, 0) * (np.count_nonzero(class_totals, axis=1) - 1)
    statistics = np.where(df > 0, tables.total(terms), 0.0)
    small = ((expected > 0) & (expected < _SMALLEST_EXPECTED)).any(axis=1)
    doubtful = (df > 0) & (tables.total(small) > 0)
    return statistics, special.chdtrc(np.maximum(df, 1), statistics), doubtful


def _pearson(X: Matrix, target: Classes) -> Scores:
    statistics, pvalues, doubtful = map_column_blocks(_pearson_block, X, target)
    if doubtful.any():
        warn(
            f"{doubtful.sum()} of {len(doubtful)} columns have an expected count below "
            f"{_SMALLEST_EXPECTED}, where the p-values of contingency_classif can be far "
            "too small. Use fisher_classif, or a skfwer selector with pvalue_method='auto'."
        )
    return statistics, pvalues


def _tail(r_squared: np.ndarray, n_rows: Any, df: Any) -> np.ndarray:
    return special.chdtrc(np.maximum(df, 1), n_rows * r_squared)


_TEST = HypothesisTest(Classes, compute=_pearson, tail=_tail, scale="levels")


@implements(_TEST)
def contingency_classif(X: Any, y: Any) -> Scores:
    """Test each categorical column for independence of the class.

    This is Pearson's chi-squared test, equal to `scipy.stats.chi2_contingency` with
    `correction=False`. Unlike in scikit-learn's `chi2`, values are labels and not
    amounts, and zeros count too.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        Two-valued features or integer category codes. NaN is skipped. A column is
        refused as continuous if it has three or more values that are not all integers,
        or if its distinct values number more than 20 and more than half its rows.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Chi-squared statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values can be far too small where an expected count is below 5, and one
    warning reports such columns. Among thousands of features, where only the far tail
    matters, counts somewhat above 5 can mislead too. Use `fisher_classif` or
    `method="permutation"`.

    Examples
    --------
    >>> from skfwer.scores import contingency_classif
    >>> X = [[1]] * 18 + [[0]] * 2 + [[1]] * 10 + [[0]] * 10
    >>> contingency_classif(X, ["ill"] * 20 + ["well"] * 20)
    (array([7.61904762]), array([0.0057755]))
    """
    return _TEST(X, y)
