"""Look in X for what the model of a design leaves out, so that the analysis can choose another.

There are two such findings: repeated measures whose order matters, and covariates that act in
a way that the model missed.
"""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.confounders import membership
from skfwer._compute.moments import ratio
from skfwer._compute.regression import stable_fit
from skfwer._compute.tails import f_test
from skfwer._design.adjustment import (
    CURVED,
    CovariateModel,
    richest_model,
)
from skfwer._design.design import Design
from skfwer._input.features import load_columns
from skfwer._input.matrix import Matrix, columns_known_as, dense, sample_columns
from skfwer._permutation.schemes import fixed_permutations
from skfwer._score import USUAL_ALPHA, ColumnSet
from skfwer.scores._adjusted import fit_columns

# These change results.

_NULL_PVALUE = 1e-3  # above which a column is taken for null
_MIN_SUBJECTS = 4  # fewer could show nothing as pairs
# Enough to pool a variance.
_SAMPLED_VALUES = 2**16
_MIN_SAMPLED = 16
_SAMPLED_LABELS = 64
# These give under one false alarm in a hundred.
_N_PERMUTATIONS = 40
_STANDARD_ERRORS = 3
_SLIGHT = 1.05  # a ratio of variances that changes an error rate by less than half


def has_repeated_measures(column_set: ColumnSet, design: Design) -> bool:
    """Whether X shows that a group's rows are not exchangeable, as visits over time are not.

    Then some contrast of y varies more between the groups than permutations within them allow.
    """
    model = column_set.score.covariate_model
    has_subjects = design.within_groups and design.n_groups >= _MIN_SUBJECTS
    if design.as_written or not has_subjects or model is None:
        return False
    subjects = design.covariates.factors[0]
    if np.bincount(subjects).max() < 3:
        return False
    residuals = _null_residuals(column_set, model)
    members = membership(subjects)
    y_basis = model.y_basis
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


def _null_residuals(column_set: ColumnSet, model: CovariateModel) -> NDArray:
    """Return what y and the design leave of a few columns, scaled to length 1."""
    X, score, _ = column_set
    if score.info.joins_tests:
        columns = sample_columns(X.shape[1], _SAMPLED_LABELS)
        with columns_known_as(columns):
            X = score.expanded(load_columns(X, columns))[0]
    n_sampled = max(_SAMPLED_VALUES // model.y_basis.size, _MIN_SAMPLED)
    columns = sample_columns(X.shape[1], n_sampled)
    with columns_known_as(columns):
        x = dense(score.transformed(load_columns(X, columns)))
        fit, residuals = stable_fit(x, model.confounders, model.y_basis)
    residuals -= np.where(np.isnan(x), 0, model.y_basis @ fit.coefficients.T)
    # A true effect that differs between groups would look the same, so null columns are taken.
    is_null = fit.f_test()[1] > _NULL_PVALUE
    if is_null.mean() >= 0.25:
        residuals = residuals[:, is_null]
    return ratio(residuals, np.linalg.norm(residuals, axis=0))


def is_misspecified(column_set: ColumnSet, design: Design, mask: NDArray) -> bool:
    """Whether a richer model of the covariates explains one of the selected columns away.

    A curve in y that is too slight to show can still select a column that shares it.
    """
    score = column_set.score
    model = score.covariate_model
    is_modelled = design.has_covariates and not design.repeated_measures
    if design.as_written or not is_modelled or model is None or not mask.any():
        return False
    richer_model = richest_model(model.y, design)
    if not richer_model.extends(model):
        return False
    X, n_columns = _best_tests(column_set, model, np.flatnonzero(mask))
    n_selected = X.shape[1]
    simple = fit_columns(X, model, score.transformed)
    rich = fit_columns(X, richer_model, score.transformed)
    df_left = rich.df_residual + rich.df
    df_added = simple.df_residual + simple.df - df_left
    p_curved = f_test(simple.total - rich.total, rich.total, df_added, df_left)[1]
    is_curved = p_curved < CURVED / n_selected
    p_simple = simple.f_test()[1]
    threshold = max(p_simple.max(), USUAL_ALPHA / n_columns)
    is_lost = rich.f_test()[1] > np.maximum(10 * p_simple, threshold)
    return bool((is_curved & is_lost).any())


def _best_tests(
    column_set: ColumnSet, model: CovariateModel, selected: NDArray
) -> tuple[Matrix, int]:
    """Return what was tested of each selected column, and among how many columns it won."""
    X, score, _ = column_set
    if not score.info.joins_tests:
        return X[:, selected], X.shape[1]
    tested, owner = score.expanded(load_columns(X, selected))
    pvalues = fit_columns(tested, model, score.transformed).f_test()[1]
    by_pvalue = np.lexsort((pvalues, owner))
    return tested[:, by_pvalue[np.unique(owner, return_index=True)[1]]], len(owner)
