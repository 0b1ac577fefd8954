"""`missing="test"`: add the tests of where columns are missing, if any of them could pass.

A column with m NaN in n rows has at most C(n, m) arrangements, and so no permutation p-value
below one over that. If no column could reach the threshold, the tests would only double the
p-values of the values, and fail the check for all. That is known without a look at how X pairs
with y, so leaving them out spends nothing of alpha.

References
----------
Tarone, R. E. (1990). A modified Bonferroni method for discrete data. Biometrics 46, 515-522.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import log_factorial
from skfwer._family.data import Absence
from skfwer._family.family import Family, min_pvalue_of
from skfwer._input.features import Features, MixedColumns
from skfwer._input.matrix import columns_known_as
from skfwer._score import USUAL_ALPHA, ColumnSet, Transform, unchanged
from skfwer.scores._missing import WithMissingness, count_missing
from skfwer.scores._prepivot import prepivoted


def read_absence(X: Features, level: float) -> Absence | None:
    """Return None if no numeric column has NaN. In text, missing is a level anyway."""
    positions = np.arange(X.shape[1])
    if isinstance(X, MixedColumns):
        positions = positions[~X.categorical]
        X = X.numeric
    if X.dtype.kind != "f" or not len(positions):
        return None
    with columns_known_as(positions):
        n_missing = count_missing(X)
    return Absence(X, n_missing, level) if n_missing.any() else None


def could_pass(family: Family, n_missing: NDArray, n_rows: int, level: float) -> bool:
    """Whether the absence of some column could get a p-value of `level` over the tests."""
    weights = family.data.weights
    threshold = level * (1 if weights is None else weights.max()) / family.n_tests
    fewer = np.minimum(n_missing, n_rows - n_missing).max()
    log_count = log_factorial(np.array([n_rows, fewer, n_rows - fewer])) @ [1, -1, -1]
    of_y = min(map(min_pvalue_of, family.scores))
    return bool(max(np.exp(-log_count), of_y) <= threshold)


def with_absence(family: Family) -> Family:
    absence = family.data.absence
    if absence is None:
        return family
    if not could_pass(family, absence.n_missing, absence.X.shape[0], absence.level):
        return family
    design = family.data.design
    averaged: Transform = unchanged
    rows: slice | NDArray = slice(None)
    if design and design.averaged_into is not None:
        rows = design.averaged_into
        # A score of labels averages its own indicators.
        if not family.data.maker.info.takes_labels:
            averaged = design.averaged
    column_sets = list(family.column_sets)
    n_kinds = len(column_sets) // len(family.targets)
    for number, target in enumerate(family.typed_targets):
        _, score, tests = column_sets[number * n_kinds]
        both = WithMissingness(
            score, score.for_indicators(), averaged, target.take(rows)
        )
        column_sets[number * n_kinds] = ColumnSet(absence.X, both, tests)
    return replace(family, column_sets=column_sets)


def with_absence_prepivoted(family: Family) -> Family:
    """In a small study, missing values that match y by luck would set the threshold for all."""
    column_sets = []
    for X, score, tests in family.column_sets:
        if isinstance(score, WithMissingness):
            absence = prepivoted(score.absence, USUAL_ALPHA / family.n_features)
            score = replace(score, absence=absence)
        column_sets.append(ColumnSet(X, score, tests))
    return replace(family, column_sets=column_sets) if family.tests_absence else family
