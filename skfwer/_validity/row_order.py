"""Notice dependence between rows that `groups` does not name, where it shows in their order.

Two independent series with the lag-one autocorrelations a and b have a correlation whose
variance is inflated by about (1 + a b) / (1 - a b).

References
----------
Bartlett, M. S. (1935). Some aspects of the time-correlation problem in regard to tests of
significance. Journal of the Royal Statistical Society 98, 536-543.
"""

from typing import cast

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.confounders import COLLINEAR, Confounders
from skfwer._compute.moments import unit_columns, unit_vector
from skfwer._design.covariates import Covariates, normal_scores
from skfwer._design.design import Design
from skfwer._family.family import Family
from skfwer._input.columns import number_rows
from skfwer._input.features import load_cells
from skfwer._input.matrix import sample_columns
from skfwer._input.target import Classes, Target
from skfwer._warnings import Caveat

# These change results.

# On 15 real data sets with independent rows, a b was at most 0.24, and there b was 3.3
# standard errors.
_MAX_AUTOCORRELATION_PRODUCT = 0.25
_SERIAL_STANDARD_ERRORS = 4
# Rows. Shorter groups are visits, for which the paired contrasts allow, and no series.
_LONG_GROUP = 20
# Which take a few percent of a fit.
_SERIAL_ROWS = 2**9
_SERIAL_VALUES = 2**13
_SERIAL_COLUMNS = 64
_STRETCH = 16  # adjacent rows


def caveats_of_row_order(family: Family) -> list[Caveat]:
    """Warn if neighbouring rows are alike in y, and in what y and the design leave of X."""
    X = family.value_sets[0].X
    design = family.data.design
    if family.data.y is None or family.data.timeline:
        return []
    n_rows = design.n_rows if design else family.n_rows
    order = np.arange(n_rows)
    if design and design.compared_within is not None:
        if n_rows < _LONG_GROUP * design.n_groups:
            return []
        order = np.argsort(design.compared_within, kind="stable")
    of_y = _autocorrelation_of_y(family, order)
    if abs(of_y) <= _MAX_AUTOCORRELATION_PRODUCT:
        return []
    places = _stretches(n_rows)
    rows = order[places]
    confounders = _y_and_covariates(family, rows)
    columns = sample_columns(
        X.shape[1], min(_SERIAL_VALUES // len(rows), _SERIAL_COLUMNS)
    )
    # Labels have not been averaged, since their score does that for each level.
    if design and X.shape[0] != n_rows:
        X = design.averaged(X[:, columns])
        columns = np.arange(len(columns))
    x = load_cells(X, rows, columns)
    of_x = _residual_autocorrelation(x, np.diff(places) == 1, confounders)
    is_plain = abs(of_x) * np.sqrt(confounders.df_residual) > _SERIAL_STANDARD_ERRORS
    if is_plain and of_y * of_x > _MAX_AUTOCORRELATION_PRODUCT:
        return [Caveat("dependent_rows", (of_y, of_x))]
    return []


def _stretches(n_rows: int) -> NDArray:
    """Return runs of adjacent rows from all over X, since its first may be one subject's."""
    if n_rows <= _SERIAL_ROWS:
        return np.arange(n_rows)
    starts = np.linspace(0, n_rows - _STRETCH, _SERIAL_ROWS // _STRETCH).astype(int)
    return (starts[:, None] + np.arange(_STRETCH)).ravel()


def _autocorrelation_of_y(family: Family, order: NDArray) -> float:
    """Return the strongest among the targets, of what the covariates leave of them."""
    if not family.models:
        return max(map(_autocorrelation, family.typed_targets), key=abs)
    design = cast(Design, family.data.design)
    bases = [model.y_basis for model in family.models]
    if design.repeated_measures:  # whose models are those of the contrasts
        within = design.covariates.confounders(design.n_rows)
        bases = [within.basis_beyond(y.columns()) for y in family.typed_targets]
    bases = [basis[order] for basis in bases]
    return max((np.vdot(y[1:], y[:-1]) / y.shape[1] for y in bases), key=abs)


def _y_and_covariates(family: Family, rows: NDArray) -> Confounders:
    design = family.data.design
    factors = [np.zeros(len(rows), np.intp)]
    numeric = []
    if design:
        factors += [codes[rows] for codes in design.covariates.factors]
        numeric += [values[rows] for values in design.covariates.numeric]
    for y in family.typed_targets:
        if isinstance(y, Classes):
            factors.append(y.values[rows])
        else:
            numeric.append(y.values[rows])
    # A curve in a sorted y or covariate must not pass for dependence, so cubics are taken out:
    # of its values, and of their normal scores, which straighten a skewed one.
    numeric += [normal_scores(values) for values in numeric]
    powers = [unit_vector(values) ** power for values in numeric for power in (1, 2, 3)]
    return Covariates([number_rows(codes) for codes in factors], powers).confounders(
        len(rows)
    )


def _residual_autocorrelation(
    x: NDArray, is_adjacent: NDArray, confounders: Confounders
) -> float:
    """Return the median over the columns, less what the fit alone would give."""
    residuals = confounders.remove(unit_columns(x))
    squares = np.einsum("ij,ij->j", residuals, residuals)
    varies = squares > COLLINEAR
    if not varies.any():
        return 0
    weights = is_adjacent / is_adjacent.mean()
    products = weights @ (residuals[1:] * residuals[:-1])
    # Fitting gives even independent rows an autocorrelation: -1/2 within pairs, for example.
    strata = confounders.strata
    basis = confounders.basis.vectors
    of_strata = (strata[1:] == strata[:-1]) / confounders.sizes[strata[1:]]
    fitted = weights @ (of_strata + np.einsum("ik,ik->i", basis[1:], basis[:-1]))
    return (
        np.median(products[varies] / squares[varies]) + fitted / confounders.df_residual
    )


def _autocorrelation(y: Target) -> float:
    """Return that at lag one. For classes it is that of their indicators, pooled."""
    if not isinstance(y, Classes):
        centred = unit_vector(y.values)
        return centred[1:] @ centred[:-1]
    expected = np.sum((y.sizes / len(y.values)) ** 2)
    if y.df:
        return (np.mean(y.values[1:] == y.values[:-1]) - expected) / (1 - expected)
    return 0
