"""Pearson's test of independence."""

from typing import Any

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, refuse_columns
from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest, Observed
from skfwer._families.builtin import Outcome, implements
from skfwer._families.levels import EachLevel
from skfwer._families.linear import Anova
from skfwer._families.tables import (
    SMALLEST_EXPECTED,
    LevelsByClass,
    pearson_test,
    refuse_undirected,
)
from skfwer._kernel.measure import Scores
from skfwer._kernel.tables import Tables, count_tables
from skfwer._scoring.study import run_score
from skfwer._utils.warnings import warn


class Contingency(LevelsByClass):
    def two_sided(self, X: Matrix) -> Observed:
        *outcome, doubtful = map_column_blocks(self.outcome, X)
        if doubtful.any():
            warn(
                f"{doubtful.sum()} of {len(doubtful)} columns have an expected count below "
                f"{SMALLEST_EXPECTED}, where the p-values of contingency_classif can be far "
                "too small. Use fisher_classif, or a skfwer selector with "
                "pvalue_method='auto'."
            )
        return Observed.of(outcome)

    def outcome(self, block: Matrix) -> Outcome:
        tables = count_tables(block, self.target)
        self._check_tables(tables)
        return pearson_test(tables)

    def _check_tables(self, tables: Tables) -> None:
        _refuse_continuous(tables)
        if self.side:
            refuse_undirected(tables)

    def averaged(self, X: Matrix, design: Design) -> Matrix:
        return X

    def _within(self, design: Design) -> HypothesisTest:
        if design.is_plain:
            return self
        inner = Anova(self.name, self.target, self.units, self.side)._within(design)
        return EachLevel.of(inner, design, check=self._check_tables)


def _refuse_continuous(tables: Tables) -> None:
    n_levels, n_rows = tables.total(), tables.total(tables.counts.sum(axis=1))
    fractional = tables.total(tables.value % 1 != 0) > 0
    refuse_columns(
        (fractional & (n_levels > 2)) | (n_levels > np.maximum(n_rows / 2, 20)),
        "looks continuous, but contingency_classif needs 0/1 values or category codes. "
        "Use f_classif, welch_classif or kruskal_classif, or bin the column.",
    )


@implements(Contingency)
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
    The p-values can be far too small where an expected count is below 5, and one warning
    reports such columns. Among thousands of features, where only the far tail matters,
    counts somewhat above 5 can mislead too. A selector checks and corrects both.

    Examples
    --------
    >>> from skfwer.scores import contingency_classif
    >>> X = [[1]] * 18 + [[0]] * 2 + [[1]] * 10 + [[0]] * 10
    >>> contingency_classif(X, ["ill"] * 20 + ["well"] * 20)
    (array([7.61904762]), array([0.0057755]))
    """
    return run_score(contingency_classif, X, y)
