"""Warn of what a design or a permutation test cannot allow for, where the data show it."""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.regression import stable_fit
from skfwer._compute.tables import missing_indicators
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._family.family import Family
from skfwer._input.features import load_columns
from skfwer._input.matrix import column_totals, sample_columns
from skfwer._input.target import Classes
from skfwer._score import ScoreResult
from skfwer._warnings import Caveat

# These change results.

# The significance level of the diagnostic tests, which is low to spare false alarms.
_DIAGNOSTIC_ALPHA = 1e-3
# A class of five groups or fewer can hardly reach that, even if they are all the smallest.
_MAX_SMALL_CLASS = 5
_SMALL_CLASS_ALPHA = 0.05
_MISSING_VALUES = 2**22  # how many values of X are read for their missing ones
# With fewer, a few missing values in a small class would look plain by luck.
_MIN_MISSING = 50
_MIN_INCOMPLETE_COLUMNS = 10


def caveats_of_groups(family: Family, design: Design) -> list[Caveat]:
    """Warn if the size of a group goes with y, since the averages are then not exchangeable."""
    if design.averaged_into is None:
        return []
    log_sizes = np.log(np.bincount(design.averaged_into))
    is_small = _min_class_size(family) <= _MAX_SMALL_CLASS
    alpha = _SMALL_CLASS_ALPHA if is_small else _DIAGNOSTIC_ALPHA
    if _is_associated_with_y(log_sizes, family, alpha):
        return [Caveat("group_sizes")]
    return []


def _min_class_size(family: Family) -> int:
    """Return the smallest over all targets. A numeric y counts as one class."""
    sizes = (y.sizes.min() for y in family.typed_targets if isinstance(y, Classes))
    return min(sizes, default=family.n_rows)


def caveats_of_permutations(family: Family, results: list[ScoreResult]) -> list[Caveat]:
    """Warn if which values are missing goes with y, unless that is tested as a finding."""
    if family.tests_absence:
        return []
    X = family.column_sets[0].X
    columns = np.flatnonzero(results[0].n_observed < family.n_rows)
    if X.shape[0] != family.n_rows or len(columns) < _MIN_INCOMPLETE_COLUMNS:
        return []
    columns = columns[sample_columns(len(columns), _MISSING_VALUES // X.shape[0] + 1)]
    missing = missing_indicators(load_columns(X, columns))[0]
    if missing is None or missing.sum() < _MIN_MISSING:
        return []
    if _is_associated_with_y(np.sqrt(column_totals(missing.T)), family):
        return [Caveat("informative_missingness")]
    return []


def _is_associated_with_y(
    by_row: NDArray, family: Family, alpha: float = _DIAGNOSTIC_ALPHA
) -> bool:
    """Whether one number for each row plainly tells about a target, beyond the covariates."""
    design = family.data.design
    covariates = design.covariates if design else Covariates([], [])
    confounders = covariates.confounders(len(by_row))
    bases = (confounders.basis_beyond(y.columns()) for y in family.targets)
    fits = (stable_fit(by_row[:, None], confounders, basis)[0] for basis in bases)
    return any(fit.f_test()[1][0] < alpha for fit in fits)
