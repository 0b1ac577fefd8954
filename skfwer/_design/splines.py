"""Let covariates act in any smooth way, and together."""

from itertools import combinations

import numpy as np
from scipy import special
from scipy.interpolate import BSpline
from scipy.stats import rankdata

from skfwer._data.columns import number_rows
from skfwer._design.covariates import Covariates

_ROWS_FOR_A_TERM = 5
_ROWS_FOR_A_CELL = 4


def with_splines(covariates: Covariates, free_rows: int, detail: int = 1) -> Covariates:
    """Add a cubic spline of each amount's normal scores, as far as the rows allow."""
    factors, amounts = covariates
    if not amounts:
        return covariates
    n_knots = detail * int(np.clip(round(len(amounts[0]) ** (1 / 3)), 3, 12))
    n_terms = min(n_knots + 1, free_rows // (_ROWS_FOR_A_TERM * len(amounts)))
    terms = [term for values in amounts for term in _spline(values, n_terms)]
    return Covariates(factors, [*amounts, *terms])


def with_interactions(covariates: Covariates, free_rows: int) -> Covariates:
    """Add finer splines, the products of pairs of covariates, and the factors' cells."""
    factors, amounts = covariates
    scores = [normal_scores(values) for values in amounts]
    products = [a * b for a, b in combinations(scores, 2)] if len(scores) < 12 else []
    for codes in factors:
        if codes.max() < 10:
            products += [a * (codes == c) for a in scores for c in range(codes.max())]
    if len(products) > free_rows // (2 * _ROWS_FOR_A_TERM):
        products = []
    if len(factors) > 1:
        cells = number_rows(np.column_stack(factors))
        factors = [cells] if cells.max() < free_rows // _ROWS_FOR_A_CELL else factors
    return Covariates(
        factors, with_splines(covariates, free_rows, 2).amounts + products
    )


def normal_scores(values: np.ndarray) -> np.ndarray:
    return special.ndtri((rankdata(values) - 0.5) / len(values))


def _spline(values: np.ndarray, n_terms: int) -> list[np.ndarray]:
    """Return that many columns, or fewer if those can fit every distinct value."""
    scores = normal_scores(values)
    if len(levels := np.unique(scores)) <= n_terms + 1:
        return [(scores == level) * 1.0 for level in levels[1:]]
    if n_terms <= 3:
        return [scores**power for power in range(1, n_terms + 1)]
    knots = np.unique(np.quantile(scores, np.linspace(0, 1, n_terms - 1)))
    basis = BSpline.design_matrix(scores, np.pad(knots, 3, mode="edge"), 3)
    return list(basis.toarray().T[1:])
