"""Warn of what a design or a permutation test cannot allow for, where the data show it."""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import map_blocks
from skfwer._compute.leverage import max_leverage
from skfwer._compute.regression import stable_fit
from skfwer._compute.tables import missing_indicators
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._family.family import Family
from skfwer._input.features import load_columns
from skfwer._input.matrix import (
    column_totals,
    sample_columns,
)
from skfwer._input.target import Classes
from skfwer._score import LeastEffect, ScoreResult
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
# Tails are heavy if, in this share of the columns, one row holds so much of the variance.
_HEAVY_SHARE = 0.1
_MIN_HEAVY_LEVERAGE = 0.1
_MAX_HEAVY_LEVERAGE = 0.85
_TAIL_VALUES = 2**20
_MIN_TAIL_COLUMNS = 32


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


def caveats_of_heavy_tails(family: Family, least: LeastEffect) -> list[Caveat]:
    """Warn if single rows hold much of the variance of many columns.

    A correlation or a slope has that variance below the line. A column whose outliers happen to
    be absent from the sample looks far stronger than it is, and only other columns can tell.
    """
    X, score, _ = family.value_sets[0]
    is_slope = least.estimate and not isinstance(family.targets[0], Classes)
    if not (least.effect or is_slope) or score.info.ordinal or score.info.takes_labels:
        return []
    n_rows, s = X.shape
    columns = sample_columns(s, max(_TAIL_VALUES // n_rows, _MIN_TAIL_COLUMNS))
    leverages = np.concatenate(map_blocks(max_leverage, X, columns=columns))
    # The largest of n normal squares is about 2 log n, and this is well beyond it.
    limit = max(3 * (2 * np.log(n_rows) + 4) / n_rows, _MIN_HEAVY_LEVERAGE)
    if np.mean(leverages > min(limit, _MAX_HEAVY_LEVERAGE)) >= _HEAVY_SHARE:
        return [Caveat("heavy_tails")]
    return []
