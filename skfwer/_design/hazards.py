"""The log hazard ratio of each column: one Newton step of a Cox model, from 0."""

from functools import partial

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, stored_columns
from skfwer._design.models import RiskSets, running_totals
from skfwer._kernel.confounders import Confounders
from skfwer._kernel.measure import measure_columns
from skfwer._kernel.scaling import standardised, zero_filled


def one_step(
    X: Matrix, confounders: Confounders, event: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the score over the information, and the standard error."""
    sets = RiskSets(confounders, event, time)
    risk, expected, at_risk = sets.risks(sets.fit()[0])
    basis, share = sets.basis, sets.deaths / at_risk
    means = (
        running_totals(sets.leaving @ (basis * risk[:, None]), sets.strata)
        / at_risk[:, None]
    )
    # A column times these is its information shared with the confounders.
    shared = (
        basis * expected[:, None]
        - risk[:, None] * sets.so_far(means * share[:, None])[sets.moment]
    )
    sums = partial(
        _sums, sets, risk, share / at_risk, np.c_[event - expected, shared], expected
    )
    products, information, unit = map_column_blocks(sums, X, blas=True)
    score, cross = products[:, 0], products[:, 1:]
    left = information - (cross @ np.linalg.pinv(basis.T @ shared, 1e-10) * cross).sum(
        axis=1
    )
    left = np.where(left > 1e-9 * information, left, np.nan)
    return score / left / unit, left**-0.5 / unit


def _sums(
    sets: RiskSets,
    risk: np.ndarray,
    weights: np.ndarray,
    lines: np.ndarray,
    expected: np.ndarray,
    block: Matrix,
) -> tuple[np.ndarray, ...]:
    """A gap counts as the column's mean, or as 0 in a sparse one."""
    spread = measure_columns(block).spread[0]
    x = zero_filled(standardised(block))
    leaving = sets.leaving.multiply(risk).tocsr() @ x
    if sparse.issparse(x):
        squares = expected @ x.power(2)
        centres = _sparse_centres(leaving.tocsc(), sets.strata, weights)
    else:
        squares = expected @ (x * x)
        centres = weights @ running_totals(leaving, sets.strata) ** 2
    return (
        (lines.T @ x).T,
        np.maximum(squares - centres, 0),
        np.where(spread > 0, spread, np.nan),
    )


def _sparse_centres(
    leaving: Matrix, strata: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Add up weights times squared running totals, which change only at stored values."""
    leaving.sort_indices()
    moments, columns = leaving.indices, stored_columns(leaving)
    if not len(moments):
        return np.zeros(leaving.shape[1])
    runs = columns * (strata.max() + 1) + strata[moments]
    ends = np.searchsorted(strata, strata[moments], side="right")
    ends[:-1] = np.where(runs[1:] == runs[:-1], moments[1:], ends[:-1])
    before = np.r_[0, weights.cumsum()]
    terms = running_totals(leaving.data, runs) ** 2 * (before[ends] - before[moments])
    return np.bincount(columns, terms, leaving.shape[1])
