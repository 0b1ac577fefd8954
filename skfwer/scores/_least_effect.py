"""The influence values of each kind of test, for `min_effect` and `min_estimate`.

With x a standardised column, f its fitted value and R² the variance of f, a row moves R² by
2 x f - f² - R² x². A row moves a regression coefficient by its regressor times its residual.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._compute.confounders import Confounders
from skfwer._compute.moments import ratio, unit_columns
from skfwer._compute.regression import stable_fit
from skfwer._compute.tables import count_tables
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    Pair,
    columns_where,
    dense,
    slices,
)
from skfwer._input.target import Classes, Numbers
from skfwer._null.least_effect import (
    Influence,
    central_moments,
    noncentral_chi2_tail,
    noncentral_f_tail,
    treat_tail,
)
from skfwer._score import LeastEffect, ScoreResult, Transform
from skfwer.scores._sparse_influence import fitted_sparse

# These change results.

_MAX_PVALUE = 0.5  # above which a column cannot pass, and needs no influence values

# These change only speed or memory.

_MAX_DENSITY = 1 / 8  # of a column, up to which its zeros are taken together


class Regression(NamedTuple):
    """The model of a linear score."""

    confounders: Confounders
    y_basis: NDArray
    transformed: Transform
    regresses_y: bool  # whether `estimate` is a slope of y, and not a difference in x
    pools_variances: bool  # whether its error assumes one variance


def linear_beyond(
    X: Matrix,
    result: ScoreResult,
    least: LeastEffect,
    side: int,
    model: Regression,
    df: Pair,
) -> NDArray:
    """`df` holds the degrees of freedom of y, and the residual ones."""
    pvalues = np.zeros(X.shape[1])
    # An outlier would multiply R² / (1 - R²), and a slope on x, by this share.
    seen = 1 - least.unseen
    least_effect = least.effect / np.sqrt(seen + least.unseen * least.effect**2)
    least_estimate = least.estimate / seen if model.regresses_y else least.estimate

    def of_effect(at: NDArray | slice, ratios: NDArray) -> NDArray:
        model_df, residual_df = (np.broadcast_to(each, X.shape[1])[at] for each in df)
        return noncentral_f_tail(
            result.effect[at], model_df, residual_df, least_effect, side, ratios
        )

    def of_estimate(at: NDArray | slice, ratios: NDArray) -> NDArray:
        std_error = result.std_error[at] * np.sqrt(ratios)
        t_df = np.broadcast_to(result.df, X.shape[1])[at]
        return treat_tail(result.estimate[at], std_error, t_df, least_estimate, side)

    if least.effect:
        pvalues = robustly(
            of_effect, partial(_of_fit, influence_on_r_squared, model), X, least
        )
    if least.estimate:
        influence = partial(_influence_on_estimate, model)
        of_estimates = robustly(
            of_estimate, partial(_of_fit, influence, model), X, least
        )
        pvalues = np.maximum(pvalues, of_estimates)
    return pvalues


def robustly(
    tail: Callable[[Any, NDArray], NDArray],
    influence_of: Callable[[Block], Influence],
    X: Matrix,
    least: LeastEffect,
) -> NDArray:
    """`tail(columns, variance ratios)` gives the p-values of those columns."""
    pvalues = tail(slice(None), np.ones(1))
    columns = np.flatnonzero(pvalues < _MAX_PVALUE)
    if least.robust and len(columns):
        influence = join_blocks(map_blocks(influence_of, X, columns=columns, blas=True))
        robust = influence.allowed_for(tail(columns, influence.variance_ratio))
        pvalues[columns] = np.maximum(pvalues[columns], robust)
    return pvalues


def _in_dense_blocks(
    influence_of: Callable[[Block], Influence], block: Block
) -> Influence:
    pieces = slices(block.shape[1], BLOCK_ELEMENTS // block.shape[0])
    return join_blocks([influence_of(dense(block[:, at])) for at in pieces])


def _of_fit(
    influence_of: Callable[..., Influence], model: Regression, block: Block
) -> Influence:
    def of_dense(few: NDArray) -> Influence:
        return influence_of(*_fitted(model, few))

    confounders = model.confounders
    has_design = confounders.df_residual < block.shape[0] - 1
    if isinstance(block, np.ndarray) or has_design:
        return _in_dense_blocks(of_dense, block)
    n_stored = np.diff(block.indptr)
    is_sparse = (n_stored < _MAX_DENSITY * block.shape[0]) & ~columns_where(
        np.isnan, block
    )
    # Columns with about as many values go together, since all get the rows of the fullest.
    sizes = np.where(is_sparse, np.ceil(np.log2(n_stored + 1)), -1)
    found = []
    for size in np.unique(sizes):
        alike = block[:, np.flatnonzero(sizes == size)]
        if size < 0:
            found.append(_in_dense_blocks(of_dense, alike))
        else:
            found.append(
                influence_of(*fitted_sparse(model.transformed(alike), model.y_basis))
            )
    places = np.argsort(np.argsort(sizes, kind="stable"))
    return Influence(*(each[places] for each in join_blocks(found)))


def _fitted(model: Regression, block: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return what the confounders leave of the columns, its fit by y, and the rows used."""
    values = model.transformed(block)
    confounders = model.confounders
    observed = ~np.isnan(values) & (confounders.sizes[confounders.strata] > 1)[:, None]
    fit, x = stable_fit(values, confounders, model.y_basis)
    of_y = np.where(np.isnan(values), np.nan, model.y_basis @ fit.coefficients.T)
    of_y_fit, fitted = stable_fit(of_y, confounders, model.y_basis)
    scale = ratio(np.sqrt(observed.sum(axis=0)), np.linalg.norm(x, axis=0))
    return x * scale, fitted * of_y_fit.root_ss * scale, observed


def influence_on_r_squared(x: NDArray, fitted: NDArray, observed: NDArray) -> Influence:
    n = observed.sum(axis=0)
    r_squared = ratio((fitted**2 * observed).sum(axis=0), n)
    values = 2 * x * fitted - fitted**2 - r_squared * x**2
    # What the noncentral F implies, in which y is fixed.
    normal = 4 * r_squared * (1 - r_squared) ** 2 * (1 - r_squared / 2)
    return Influence.of(central_moments(values, observed), normal, n)


def _influence_on_estimate(
    model: Regression, x: NDArray, fitted: NDArray, observed: NDArray
) -> Influence:
    n = observed.sum(axis=0)
    r = np.sqrt(ratio((fitted**2 * observed).sum(axis=0), n))
    # Standardised, and with the sign that makes the estimate positive.
    y = ratio(fitted, r)
    regressor, response = (x, y) if model.regresses_y else (y, x)
    # A row with much leverage pulls the fit to itself, which hides its residual.
    leverage = np.minimum(ratio(regressor**2, n), 0.5)
    residuals = (response - r * regressor) / np.sqrt(1 - leverage)
    moments = central_moments(regressor * residuals, observed)
    normal = (
        ratio((residuals**2 * observed).sum(axis=0), n)
        if model.pools_variances
        else moments[0]
    )
    return Influence.of(moments, normal, n)


def table_beyond(
    X: Matrix, result: ScoreResult, least: LeastEffect, side: int, target: Classes
) -> NDArray:
    df, largest = np.hstack(map_blocks(_table_sizes, X, target))

    def tail(at: NDArray | slice, ratios: NDArray) -> NDArray:
        return noncentral_chi2_tail(
            result.effect[at], df[at], largest[at], least.effect, side, ratios
        )

    return robustly(tail, partial(_influence_on_table, target), X, least)


def _table_sizes(block: Block, target: Classes) -> NDArray:
    """Return the degrees of freedom, and the largest that Pearson's statistic could be."""
    tables = count_tables(block, target)
    by_class = tables.class_totals()
    free = np.maximum([tables.total() - 1, np.count_nonzero(by_class, axis=1) - 1], 0)
    return np.array([free.prod(axis=0), by_class.sum(axis=1) * free.min(axis=0)])


def _influence_on_table(target: Classes, block: Block) -> Influence:
    """A cell moves Pearson's statistic by twice its count over the expected one, less the
    means of that ratio in its row and in its column.
    """
    tables = count_tables(block, target)
    counts = tables.counts
    by_level = counts.sum(axis=1, keepdims=True)
    by_class = tables.class_totals()
    n = by_class.sum(axis=1)
    relative = ratio(
        counts * n[tables.column, None], by_level * by_class[tables.column]
    )
    weighted = counts * relative
    of_classes = ratio(
        np.column_stack([tables.total(each) for each in weighted.T]), by_class
    )
    values = 2 * relative - weighted.sum(axis=1, keepdims=True) / by_level
    values -= of_classes[tables.column]
    moments = [
        ratio(tables.total((counts * values**k).sum(axis=1)), n) for k in (2, 3, 4)
    ]
    phi_squared = ratio(tables.total(weighted.sum(axis=1)), n) - 1
    return Influence.of(np.array(moments), 4 * phi_squared, n)


def levels_beyond(
    X: Matrix, result: ScoreResult, least: LeastEffect, target: Numbers
) -> NDArray:
    """For the variance of y across a column's levels, in which y takes the place of x."""
    df = result.n_observed - result.df - 1

    def tail(at: NDArray | slice, ratios: NDArray) -> NDArray:
        return noncentral_f_tail(
            result.effect[at], df[at], result.df[at], least.effect, 0, ratios
        )

    return robustly(
        tail, partial(_in_dense_blocks, partial(_influence_on_levels, target)), X, least
    )


def _influence_on_levels(target: Numbers, block: NDArray) -> Influence:
    observed = ~np.isnan(block)
    y = unit_columns(np.where(observed, target.columns(), np.nan))
    y *= np.sqrt(observed.sum(axis=0))
    codes = np.where(observed, block + 1, 0).astype(np.int64)
    codes += np.arange(block.shape[1]) * (codes.max() + 1)
    means = ratio(np.bincount(codes.ravel(), y.ravel()), np.bincount(codes.ravel()))
    return influence_on_r_squared(y, means[codes], observed)
