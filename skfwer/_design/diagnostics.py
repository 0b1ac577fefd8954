"""Look in the data for what a design's model leaves out.

Two findings make the analysis choose another model: repeated measures whose order matters, and
covariates that act in a way that the model missed. The others have no remedy but a warning.

Dependence between rows that `groups` does not name can show in their order. Two independent
series with the lag-one autocorrelations a and b have a correlation whose variance is inflated
by about (1 + a b) / (1 - a b).

References
----------
Bartlett, M. S. (1935). Some aspects of the time-correlation problem in regard to tests of
significance. Journal of the Royal Statistical Society 98, 536-543.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import ks_2samp

from skfwer._compute.confounders import COLLINEAR, Confounders, membership
from skfwer._compute.moments import f_test, ratio, unit_columns, unit_vector
from skfwer._compute.regression import stable_fit
from skfwer._compute.tables import missing_indicators
from skfwer._design.adjustment import (
    CURVED,
    TINY_CLASS,
    CovariateModel,
    has_few_effective_rows,
    nested_f_test,
    richest_model,
)
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._input.columns import number_rows
from skfwer._input.features import load_columns
from skfwer._input.matrix import (
    Block,
    column_totals,
    columns_known_as,
    dense,
    sample_columns,
)
from skfwer._input.target import Classes, RawTarget, Target
from skfwer._permutation.schemes import fixed_permutations
from skfwer._score import ColumnGroup, ScoreResult
from skfwer._validity.null import as_tested
from skfwer._warnings import Caveat
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._bonferroni import EachLevel
from skfwer.scores._family import Family, innermost

# The significance level of the diagnostic tests, which is low to spare false alarms.
_DIAGNOSTIC_ALPHA = 1e-3
# A class of five groups or fewer can hardly reach that, even if they are all the smallest.
_SMALL_CLASS_ALPHA = 0.05
_MIN_SUBJECTS = 4  # fewer could show nothing as pairs
# Enough to pool a variance.
_SAMPLED_VALUES = 2**16
_MIN_SAMPLED = 16
_SAMPLED_LABELS = 64
_N_PERMUTATIONS = 40  # under one false alarm in a hundred
_STANDARD_ERRORS = 3
_SLIGHT = 1.05  # a ratio of variances that changes an error rate by less than half
# Effective rows. Up to about 20, simulated permutation tests erred at twice alpha.
_FEW_EVENTS = 30
# On up to 20 rows, classes and counts that follow a covariate erred in up to 80% of runs.
_FEW_ROWS = 30
_MAX_SMALL_CLASS = 5  # rows, on which Welch's test erred at two or three times alpha
_N_COMPARED = 256  # columns, whose residuals show any plain departure from normality
_MAX_TIED = 0.1  # of the values; rounding to three digits ties far fewer
_SELECTABLE = 0.05  # the nominal p-value of a column that permutations might select
_MISSING_VALUES = 2**22  # how many values of X are read for their missing ones
# With fewer, a few missing values in a small class would look plain by luck.
_MIN_MISSING = 50
_MIN_INCOMPLETE_COLUMNS = 10
# On 15 real data sets with independent rows, a b was at most 0.24, and there b was 3.3
# standard errors.
_MAX_AUTOCORRELATION_PRODUCT = 0.25
_SERIAL_STANDARD_ERRORS = 4
# Which take a few percent of a fit.
_SERIAL_ROWS = 2**9
_SERIAL_VALUES = 2**13
_SERIAL_COLUMNS = 64


def has_repeated_measures(group: ColumnGroup, design: Design) -> bool:
    """Whether X shows that a group's rows are not exchangeable, as visits over time are not.

    Then some contrast of y varies more between the groups than permutations within them allow.
    """
    has_subjects = design.within_groups and design.n_groups >= _MIN_SUBJECTS
    if design.purpose == "nominal" or not has_subjects:
        return False
    subjects = design.covariates.factors[0]
    X = group.X
    score = group.score
    if np.bincount(subjects).max() < 3:
        return False
    if isinstance(score, EachLevel):
        columns = sample_columns(X.shape[1], _SAMPLED_LABELS)
        with columns_known_as(columns):
            X = score.expanded(load_columns(X, columns))[0]
            score = score.scores[0]
    if not isinstance(score, CovariateAdjusted):
        return False
    y_basis = score.model.y_basis
    n_sampled = max(_SAMPLED_VALUES // y_basis.size, _MIN_SAMPLED)
    columns = sample_columns(X.shape[1], n_sampled)
    with columns_known_as(columns):
        x = dense(as_tested(load_columns(X, columns), score.info.values))
        fit, residuals = stable_fit(x, score.model.confounders, y_basis)
    residuals -= np.where(np.isnan(x), 0, y_basis @ fit.coefficients.T)
    # A true effect that differs between groups would look the same, so null columns are taken.
    is_null = fit.f_test()[1] > _DIAGNOSTIC_ALPHA
    if is_null.mean() >= 0.25:
        residuals = residuals[:, is_null]
    residuals = ratio(residuals, np.linalg.norm(residuals, axis=0))
    members = membership(subjects)
    df = y_basis.shape[1]

    def largest_variance(basis: NDArray) -> float:
        sums = np.array([members @ (vector[:, None] * residuals) for vector in basis.T])
        # As the sums are for y, which has been fitted.
        sums -= sums.mean(axis=1, keepdims=True)
        return np.linalg.eigvalsh(sums.reshape(df, -1) @ sums.reshape(df, -1).T)[-1]

    permutations = fixed_permutations(len(subjects), _N_PERMUTATIONS, subjects)
    permuted = np.array([largest_variance(y_basis[rows]) for rows in permutations])
    mean = permuted.mean()
    limit = max(mean + _STANDARD_ERRORS * permuted.std(), _SLIGHT * mean)
    return largest_variance(y_basis) > limit + 1e-12


def is_misspecified(group: ColumnGroup, design: Design, mask: NDArray) -> bool:
    """Whether a richer model of the covariates explains one of the selected columns away.

    A curve in y that is too slight to show can still select a column that shares it.
    """
    if design.purpose == "nominal" or not design.has_covariates or not mask.any():
        return False
    selected = np.flatnonzero(mask)
    X = group.X[:, selected]
    score = group.score
    n_columns = group.X.shape[1]
    if isinstance(score, EachLevel):
        X, owner = score.expanded(load_columns(group.X, selected))
        score = score.scores[0]
        by_pvalue = np.lexsort((score.compute(X).pvalue, owner))
        X = X[:, by_pvalue[np.unique(owner, return_index=True)[1]]]
        n_columns = len(owner)
    if not isinstance(score, CovariateAdjusted):
        return False
    model = score.model
    richer_model = richest_model(score.model.y, design)
    if not richer_model.extends(model):
        return False
    simple = score.fit(X)
    rich = CovariateAdjusted(score.score, richer_model).fit(X)
    df_left = rich.df_residual + rich.df
    df_added = simple.df_residual + simple.df - df_left
    p_curved = f_test(simple.total - rich.total, rich.total, df_added, df_left)[1]
    is_curved = p_curved < CURVED / len(selected)
    p_simple = simple.f_test()[1]
    p_rich = rich.f_test()[1]
    threshold = max(p_simple.max(), _SELECTABLE / n_columns)
    is_lost = p_rich > np.maximum(10 * p_simple, threshold)
    if (is_curved & is_lost).any():
        return True
    # Linear log odds leave a curve in the residuals of least squares, which are what is
    # permuted.
    if design.purpose != "permutation" or model.fitted is None:
        return False
    y = model.target.columns()
    if not nested_f_test(y, model.confounders, richer_model.confounders) < CURVED:
        return False
    # Given y, since a true feature takes on the curve of y.
    gained = simple.unexplained - rich.unexplained
    p_curved = f_test(gained, rich.unexplained, df_added, rich.df_residual)[1]
    return bool((p_curved < CURVED / 10 / len(selected)).any())


def caveats_of_row_order(family: Family) -> list[Caveat]:
    """Warn if neighbouring rows are alike in y, and in what y and the design leave of X."""
    X = family.groups[0].X
    design = family.data.design
    is_paired = design and design.within_groups
    if X.shape[0] != family.n_rows or family.data.y is None or is_paired:
        return []
    if family.models:
        bases = [model.y_basis for model in family.models]
        of_y = max((np.vdot(y[1:], y[:-1]) / y.shape[1] for y in bases), key=abs)
    else:
        of_y = max(map(_autocorrelation, _typed_targets(family)), key=abs)
    if abs(of_y) <= _MAX_AUTOCORRELATION_PRODUCT:
        return []

    n_rows = min(family.n_rows, _SERIAL_ROWS)
    factors = [np.zeros(n_rows, np.intp)]
    numeric = []
    if design:
        factors += [codes[:n_rows] for codes in design.covariates.factors]
        numeric += [values[:n_rows] for values in design.covariates.numeric]
    for y in _typed_targets(family):
        (factors if isinstance(y, Classes) else numeric).append(y.values[:n_rows])
    # A curve in a sorted y or covariate must not pass for dependence, so cubics are taken out.
    powers = [unit_vector(values) ** power for values in numeric for power in (1, 2, 3)]
    factors = [number_rows(codes) for codes in factors]
    confounders = Covariates(factors, powers).confounders(n_rows)
    columns = sample_columns(X.shape[1], min(_SERIAL_VALUES // n_rows, _SERIAL_COLUMNS))
    x = dense(load_columns(X[:n_rows], columns))
    residuals = confounders.remove(unit_columns(x))
    squares = np.einsum("ij,ij->j", residuals, residuals)
    varies = squares > COLLINEAR
    if not varies.any():
        return []
    products = np.einsum("ij,ij->j", residuals[1:], residuals[:-1])
    of_x = np.median(products[varies] / squares[varies])
    # Fitting gives even independent rows an autocorrelation: -1/2 within pairs, for example.
    strata = confounders.strata
    basis = confounders.basis.vectors
    of_strata = (strata[1:] == strata[:-1]) / confounders.sizes[strata[1:]]
    fitted = of_strata.sum() + np.vdot(basis[1:], basis[:-1])
    of_x += fitted / confounders.df_residual
    is_plain = abs(of_x) * np.sqrt(confounders.df_residual) > _SERIAL_STANDARD_ERRORS
    if is_plain and of_y * of_x > _MAX_AUTOCORRELATION_PRODUCT:
        return [Caveat("dependent_rows", (of_y, of_x))]
    return []


def _typed_targets(family: Family) -> list[Target]:
    """Return each y as classes or numbers. For a user-defined score that is a guess."""
    return [y.as_guessed() if isinstance(y, RawTarget) else y for y in family.targets]


def _autocorrelation(y: Target) -> float:
    """Return that at lag one. For classes it is that of their indicators, pooled."""
    if not isinstance(y, Classes):
        centred = unit_vector(y.values)
        return centred[1:] @ centred[:-1]
    expected = np.sum((y.sizes / len(y.values)) ** 2)
    if y.df:
        return (np.mean(y.values[1:] == y.values[:-1]) - expected) / (1 - expected)
    return 0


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
    sizes = (y.sizes.min() for y in _typed_targets(family) if isinstance(y, Classes))
    return min(sizes, default=family.n_rows)


def caveats_of_few_rows(family: Family, is_nominal: bool) -> list[Caveat]:
    """Name what no check can see on so few rows, since permuting y hides it."""
    if is_nominal and family.info.needs == "variances":
        size = _min_class_size(family)
        return [Caveat("small_class", (size,))] if size <= _MAX_SMALL_CLASS else []
    if family.n_rows > _FEW_ROWS or family.scheme.exact:
        return []
    # A discrete or skewed column that follows the covariate can match tied values of y by luck.
    # Permuted residuals fail on so few rows even without ties.
    has_ties = any(2 * len(each.y.sizes) <= family.n_rows for each in family.models)
    permutes = family.data.design and family.data.design.purpose == "permutation"
    if (has_ties or permutes) and not all(map(_looks_normal, family.groups)):
        return [Caveat("few_rows_with_covariate")]
    return []


def _looks_normal(group: ColumnGroup) -> bool:
    """Compare the residuals with those of normal columns, by the Kolmogorov-Smirnov test."""
    X, score, _ = group
    if not (isinstance(score, CovariateAdjusted) and score.info.assumes_normality):
        return False
    x = dense(load_columns(X, sample_columns(X.shape[1], _N_COMPARED)))
    # On ten rows that test is too weak even for counts, which their ties give away.
    if np.mean(np.diff(np.sort(x, axis=0), axis=0) == 0) > _MAX_TIED:
        return False
    normal = np.random.RandomState(0).normal(size=(len(x), _N_COMPARED))
    model = score.model
    pooled = []
    for columns in (x, normal):
        left = model.confounders.remove(unit_columns(columns))
        residuals = unit_columns(left - model.y_basis @ (model.y_basis.T @ left))
        pooled.append(residuals[:, residuals.any(axis=0)].ravel())
    return (
        not len(pooled[0])
        or ks_2samp(*pooled, method="asymp").pvalue > _DIAGNOSTIC_ALPHA
    )


def caveats_of_permutations(family: Family, results: list[ScoreResult]) -> list[Caveat]:
    """Name what makes the rows less than exchangeable."""
    caveats = []
    for group, result in zip(family.groups, results, strict=True):
        score = innermost(group.score)
        if not isinstance(score, CovariateAdjusted) or score.model.exact:
            continue
        model = score.model
        missing = _missing_values(group, result, len(model.y_basis), _SELECTABLE)
        if _rests_on_few_rows(model):
            caveats.append(Caveat("few_events"))
        elif missing is not None and _leaves_few_rows(model.target, dense(missing)):
            caveats.append(Caveat("few_observed_rows"))
    missing = _missing_values(family.groups[0], results[0], family.n_rows, 1)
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
    group: ColumnGroup, result: ScoreResult, n_rows: int, max_pvalue: float
) -> Block | None:
    """Mark those in a sample of the columns that have some, and no larger p-value."""
    is_incomplete = result.n_observed < n_rows
    columns = np.flatnonzero(is_incomplete & (result.pvalue <= max_pvalue))
    if group.X.shape[0] != n_rows or not len(columns):
        return None
    columns = columns[sample_columns(len(columns), _MISSING_VALUES // n_rows + 1)]
    return missing_indicators(load_columns(group.X, columns))[0]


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
