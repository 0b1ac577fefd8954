"""Fisher's exact test."""

from typing import Any

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.errors import refuse_columns
from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import ratio
from skfwer._kernel.tables import count_tables
from skfwer._scoring.builtin import (
    HypothesisTest,
    Outcome,
    implements,
)
from skfwer._scoring.study import run_score
from skfwer._tails.hypergeometric import fisher_log_pvalues


def _two_by_two(block: Matrix, target: Classes) -> tuple[np.ndarray]:
    """Return, by column: both class sizes, the rows at one value, those in class 0."""
    tables = count_tables(block, target)
    refuse_columns(
        tables.total() > 2,
        "has more than two values, but fisher_classif needs two-valued features. Use "
        "contingency_classif for category codes; f_classif, welch_classif or "
        "kruskal_classif for continuous values.",
    )
    present, first = np.unique(tables.column, return_index=True)
    at_value = np.zeros((tables.n_columns, 2), dtype=np.int64)
    at_value[present] = tables.counts[first]
    sizes = tables.class_totals().astype(np.int64)
    return (np.column_stack([sizes, at_value.sum(axis=1), at_value[:, 0]]),)


def _fisher(X: Matrix, target: Classes) -> Outcome:
    (tables,) = map_column_blocks(_two_by_two, X, target)
    log_pvalues = fisher_log_pvalues(tables)
    size_a, size_b, low, seen = tables.T.astype(float)
    n = size_a + size_b
    phi = ratio(seen * n - low * size_a, np.sqrt(size_a * size_b * low * (n - low)))
    effects = Effects.of_classes(n, phi**2, np.array([-phi, phi]))
    return np.abs(log_pvalues) / np.log(10), np.exp(log_pvalues), *effects


def _check_classes(labels: np.ndarray, sizes: np.ndarray) -> None:
    if len(labels) > 2:
        raise ValueError(
            f"fisher_classif needs two classes, and y has {len(labels)}. Use "
            "contingency_classif."
        )


_TEST = HypothesisTest(
    Classes, compute=_fisher, check_classes=_check_classes, scale="levels"
)


@implements(_TEST)
def fisher_classif(X: Any, y: Any) -> Scores:
    """Test each two-valued column for independence of two classes, exactly.

    The p-values equal those of the two-sided `scipy.stats.fisher_exact`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        Features with at most two values each. NaN is skipped.
    y : array-like of shape (n_samples,)
        Labels of two classes.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        -log10 of the p-value, so that larger is stronger, which the odds ratio is not.
    pvalues : ndarray of shape (n_features,)
        Two-sided p-values.

    Notes
    -----
    The p-values are valid for any number of independent rows, however rare the
    feature. Where it fails is power: few tables are possible for a rare feature, so
    its p-value cannot be small. `method="permutation"` wins some of that back.

    Examples
    --------
    >>> from skfwer.scores import fisher_classif
    >>> _, pvalues = fisher_classif([[1]] * 4 + [[0]] * 4, [0] * 4 + [1] * 4)
    >>> pvalues
    array([0.02857143])
    """
    return run_score(fisher_classif, X, y)
