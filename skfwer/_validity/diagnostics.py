"""Warn of what a design or a permutation test cannot allow for, where the data show it."""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import map_blocks
from skfwer._compute.confounders import Confounders
from skfwer._compute.leverage import max_leverage
from skfwer._compute.moments import unit_columns
from skfwer._compute.regression import stable_fit
from skfwer._compute.tables import missing_indicators
from skfwer._design.adjustment import (
    CURVED,
    TINY_CLASS,
    CovariateModel,
    has_few_effective_rows,
    nested_f_test,
)
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._family.family import Family
from skfwer._input.features import load_columns
from skfwer._input.matrix import (
    Block,
    column_totals,
    dense,
    sample_columns,
)
from skfwer._input.target import Classes, Target
from skfwer._score import ColumnSet, LeastEffect, ScoreResult
from skfwer._validity.normality import looks_normal
from skfwer._warnings import Caveat

# These change results.

# The significance level of the diagnostic tests, which is low to spare false alarms.
_DIAGNOSTIC_ALPHA = 1e-3
# A class of five groups or fewer can hardly reach that, even if they are all the smallest.
_MAX_SMALL_CLASS = 5
_SMALL_CLASS_ALPHA = 0.05
# Effective rows. Up to about 20, simulated permutation tests erred at twice alpha.
_FEW_EVENTS = 30
# On up to 20 rows, classes and counts that follow a covariate erred in up to 80% of runs.
_FEW_ROWS = 30
_SELECTABLE = 0.05  # the nominal p-value of a column that permutations might select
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


def caveats_of_few_rows(family: Family) -> list[Caveat]:
    """Name what no check can see on so few rows, since permuting y hides it."""
    if family.n_rows > _FEW_ROWS or family.scheme.exact:
        return []
    # A discrete or skewed column that follows the covariate can match tied values of y by luck.
    # Permuted residuals fail on so few rows even without ties.
    has_ties = any(2 * len(each.y.sizes) <= family.n_rows for each in family.models)
    permutes = family.data.design and family.data.design.purpose == "permutation"
    if (has_ties or permutes) and not looks_normal(family):
        return [Caveat("few_rows_with_covariate")]
    return []


def caveats_of_permutations(family: Family, results: list[ScoreResult]) -> list[Caveat]:
    """Name what makes the rows less than exchangeable."""
    caveats = []
    for column_set, result in zip(family.column_sets, results, strict=True):
        model = column_set.score.covariate_model
        if model is None or model.exact:
            continue
        missing = _missing_values(column_set, result, len(model.y_basis), _SELECTABLE)
        if _rests_on_few_rows(model):
            caveats.append(Caveat("few_events"))
        elif missing is not None and _leaves_few_rows(model.target, dense(missing)):
            caveats.append(Caveat("few_observed_rows"))
    missing = _missing_values(family.column_sets[0], results[0], family.n_rows, 1)
    if missing is None or missing.sum() < _MIN_MISSING:
        return caveats
    is_common = np.sum(results[0].n_observed < family.n_rows) >= _MIN_INCOMPLETE_COLUMNS
    if is_common and _is_associated_with_y(np.sqrt(column_totals(missing.T)), family):
        caveats.append(Caveat("informative_missingness"))
    return caveats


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


def _missing_values(
    column_set: ColumnSet, result: ScoreResult, n_rows: int, max_pvalue: float
) -> Block | None:
    """Mark those in a sample of the columns that have some, and no larger p-value."""
    is_incomplete = result.n_observed < n_rows
    columns = np.flatnonzero(is_incomplete & (result.pvalue <= max_pvalue))
    if column_set.X.shape[0] != n_rows or not len(columns):
        return None
    columns = columns[sample_columns(len(columns), _MISSING_VALUES // n_rows + 1)]
    return missing_indicators(load_columns(column_set.X, columns))[0]


def _rests_on_few_rows(model: CovariateModel) -> bool:
    """Refitting smears a permuted spike in y, so a rare column would fit y better than any."""
    y = model.target.columns()
    y_basis = model.y_basis
    df = y_basis.shape[1]
    centred = unit_columns(y)
    if has_few_effective_rows(y_basis @ (y_basis.T @ centred), df, TINY_CLASS):
        return True
    # Events that the covariates predict fall in one block, whose rows are not alike.
    strata_alone = Confounders.of(model.confounders.strata, y[:, :0])
    is_predicted = nested_f_test(y, strata_alone, model.confounders) < CURVED
    return is_predicted and has_few_effective_rows(centred, df, _FEW_EVENTS)


def _leaves_few_rows(target: Target, missing: NDArray) -> bool:
    """Whether a column of y is like a tiny class among the observed rows of some column."""
    observed = 1.0 - missing.T
    y = unit_columns(target.columns()) * np.sqrt(len(missing))
    n = observed.sum(axis=1, keepdims=True).clip(1)
    m1, m2, m3, m4 = (observed @ y**power / n for power in (1, 2, 3, 4))
    variance = m2 - m1**2
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    # The effective sample size is n over the kurtosis.
    return bool(((variance > 1e-6) & (n * variance**2 < TINY_CLASS * fourth)).any())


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
