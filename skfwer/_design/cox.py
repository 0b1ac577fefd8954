"""Cox's model of a censored time: on the covariates alone, and with each column added.

The partial likelihood has Breslow's rule for ties, and a baseline hazard for each stratum:

    log L = sum over events i of (eta_i - log of the sum of exp(eta_j) over the rows j at risk).

A column's log hazard ratio starts as one Newton step from 0, which is its score over its
information, and which one pass over X gives for all columns. That overshoots where the step is
large, as it is for a rare feature with a strong effect, so those columns are iterated.

References
----------
Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society,
Series B 34, 187-220.

Breslow, N. (1974). Covariance analysis of censored survival data. Biometrics 30, 89-99.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._compute.confounders import Confounders, membership, scale_rows
from skfwer._compute.moments import ratio
from skfwer._compute.sums import measure_columns, standardised
from skfwer._design.models import PRIOR_PRECISION, Fitted, maximise
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    Pair,
    Sparse,
    column_major,
    column_totals,
    dense,
    in_pieces,
    stored_columns,
)
from skfwer._input.target import Survival

# These change results.

# Below the largest, so that no sum of risks or its square underflows.
_MIN_LOG_RISK = -150
# One step errs by about half the square of the step, measured in a column's typical extreme
# values. Up to this size that is 0.05.
_SMALL_STEP = 0.3
_CONVERGED = 0.1  # likewise: what is left after such a step is below 0.01
# A larger step may overshoot; few columns take over five.
_MAX_STEP = 1.5
_MAX_STEPS = 25
# A column that holds less than this share of the risk changes no baseline hazard by more.
_RARE = 0.03


class _Likelihood:
    """The partial likelihood of the confounders' slopes.

    A risk set belongs to a distinct time of a stratum. They are numbered from its last time
    to its first, so that the totals over the rows at risk are running totals.
    """

    def __init__(self, confounders: Confounders, target: Survival) -> None:
        when = np.unique(target.time, return_inverse=True)[1]
        keys = confounders.strata * len(when) - when
        keys, self.risk_set = np.unique(keys, return_inverse=True)
        self.strata = -(-keys // len(when))
        self.leaving = membership(self.risk_set)
        self.basis = confounders.basis.vectors
        self.event = target.event
        self.n_events = self.leaving @ target.event
        self.ridge = PRIOR_PRECISION / len(when)

    def at_risk(self, by_row: NDArray) -> NDArray:
        """Add up the rows in each risk set."""
        return _running_totals(self.leaving @ by_row, self.strata)

    def until_exit(self, by_risk_set: NDArray) -> NDArray:
        """Add up, for each row, the risk sets that it is in."""
        totals = _running_totals(by_risk_set[::-1], self.strata[::-1])
        return totals[::-1][self.risk_set]

    def risks(self, log_risk: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return each row's risk and expected events, and the total risk of each risk set."""
        risk = np.exp(np.maximum(log_risk - log_risk.max(axis=0), _MIN_LOG_RISK))
        total = self.at_risk(risk)
        return risk, risk * self.until_exit((self.n_events / total.T).T), total

    def value(self, theta: NDArray) -> float:
        risk, _, total = self.risks(self.basis @ theta)
        penalty = self.ridge * theta @ theta / 2
        return self.event @ np.log(risk) - self.n_events @ np.log(total) - penalty

    def newton(self, theta: NDArray) -> Pair:
        gradient, information = self.derivatives(self.basis[:, None], theta[None])
        return gradient[0], np.linalg.solve(information[0], gradient[0])

    def derivatives(self, terms: NDArray, theta: NDArray) -> Pair:
        """Return each model's gradient and information. `terms` is (rows, models, slopes)."""
        n_rows, _, n_slopes = terms.shape
        risk, expected, total = self.risks(np.einsum("imk,mk->im", terms, theta))
        sums = self.at_risk((terms * risk[..., None]).reshape(n_rows, -1))
        sums = sums.reshape(*total.shape, n_slopes)
        means = sums * (np.sqrt(self.n_events)[:, None] / total)[..., None]
        information = _gram(terms * np.sqrt(expected)[..., None]) - _gram(means)
        gradient = np.einsum("imk,im->mk", terms, self.event[:, None] - expected)
        information += self.ridge * np.eye(n_slopes)
        return gradient - self.ridge * theta, information


def _gram(terms: NDArray) -> NDArray:
    """Sum the outer products over the first axis."""
    return terms.transpose(1, 2, 0) @ terms.transpose(1, 0, 2)


def fit_cox(confounders: Confounders, target: Survival) -> Fitted:
    likelihood = _Likelihood(confounders, target)
    slopes, value, converged = maximise(likelihood, np.zeros(confounders.basis.rank))
    return Fitted(likelihood.risks(likelihood.basis @ slopes)[1], value, converged)


class HazardRatios(NamedTuple):
    estimate: NDArray  # of the log ratio, for one unit of the column
    std_error: NDArray


def log_hazard_ratios(X: Matrix, confounders: Confounders, y: Survival) -> HazardRatios:
    """Add each column to the model. NaN counts as its mean, or as 0 if it is sparse."""
    return join_blocks(map_blocks(_WithColumn(confounders, y).fit, X, blas=True))


class _WithColumn:
    """The model of the confounders, and what it takes to add a column to that."""

    def __init__(self, confounders: Confounders, target: Survival) -> None:
        self.likelihood = likelihood = _Likelihood(confounders, target)
        basis = likelihood.basis
        self.slopes = maximise(likelihood, np.zeros(basis.shape[1]))[0]
        self.risk, self.expected, total = likelihood.risks(basis @ self.slopes)
        self.weights = likelihood.n_events / total**2
        weighted = basis * self.risk[:, None]
        # A column times these is the information that it shares with the confounders.
        self.shared = basis * self.expected[:, None]
        means = likelihood.at_risk(weighted) * self.weights[:, None]
        self.shared -= self.risk[:, None] * likelihood.until_exit(means)
        self.inverse = np.linalg.pinv(basis.T @ self.shared, 1e-10)

    def fit(self, block: Block) -> HazardRatios:
        likelihood = self.likelihood
        x = standardised(block)
        leaving = scale_rows(likelihood.leaving.T, self.risk).T @ x
        if isinstance(x, np.ndarray):
            squares = x * x
            of_means = self.weights @ _running_totals(leaving, likelihood.strata) ** 2
            extreme = np.sqrt(np.einsum("ij,ij->j", squares, squares))
        else:
            squares = x.power(2)
            of_means = self._squared_totals(column_major(leaving))
            extreme = np.sqrt(ratio(column_totals(x.power(4)), column_totals(squares)))
        information = np.maximum(self.expected @ squares - of_means, 0)
        cross = (self.shared.T @ x).T
        left = information - (cross @ self.inverse * cross).sum(axis=1)
        left[~(left > 1e-9 * information)] = np.nan
        slope = (likelihood.event - self.expected) @ x / left

        again = np.flatnonzero(np.abs(slope) * extreme > _SMALL_STEP)
        if not isinstance(x, np.ndarray):
            rare_slope, rare_left, share = self._fit_rare(x[:, again], extreme[again])
            is_unconfounded = left[again] > (1 - 3 * _RARE) * information[again]
            is_rare = (share < _RARE) & is_unconfounded
            slope[again[is_rare]] = rare_slope[is_rare]
            left[again[is_rare]] = rare_left[is_rare]
            again = again[~is_rare]
        n_values = x.shape[0] * (len(self.slopes) + 1)
        for at in in_pieces(again, BLOCK_ELEMENTS // 4 // n_values):
            slope[at], left[at] = self._iterate(dense(x[:, at]), slope[at], extreme[at])
        unit = measure_columns(block).root_ss[0]
        unit[unit == 0] = np.nan
        return HazardRatios(slope / unit, left**-0.5 / unit)

    def _iterate(self, x: NDArray, first_step: NDArray, extreme: NDArray) -> Pair:
        """Run Newton's method on all the slopes. Return the column's, and its information."""
        basis = self.likelihood.basis
        terms = np.dstack([x, basis[:, None].repeat(x.shape[1], axis=1)])
        theta = np.tile(np.r_[0, self.slopes], (x.shape[1], 1))
        # How the other slopes move with it.
        following = -x.T @ self.shared @ self.inverse
        step = first_step[:, None] * np.c_[np.ones(x.shape[1]), following]
        information = np.empty(x.shape[1])
        active = np.arange(x.shape[1])
        for _ in range(_MAX_STEPS):
            size = np.abs(step[:, 0]) * extreme[active]
            theta[active] += step / np.maximum(size / _MAX_STEP, 1)[:, None]
            active = active[size > _CONVERGED]
            if not len(active):
                break
            gradient, curvature = self.likelihood.derivatives(
                terms[:, active], theta[active]
            )
            covariance = np.linalg.inv(curvature)
            step = np.einsum("mkl,ml->mk", covariance, gradient)
            information[active] = 1 / covariance[:, 0, 0]
        return theta[:, 0], information

    def _fit_rare(self, x: Sparse, extreme: NDArray) -> tuple[NDArray, ...]:
        """Hold the baseline hazard fixed, so that the events are Poisson and X stays sparse.

        Return the slopes, their information, and the share of the risk on the stored rows.
        """
        column = stored_columns(x)
        n_columns = x.shape[1]
        ridge = self.likelihood.ridge
        observed = self.likelihood.event @ x
        slope = np.zeros(n_columns)
        for _ in range(_MAX_STEPS):
            hazard_ratio = np.exp(np.minimum(slope[column] * x.data, -_MIN_LOG_RISK))
            moment = self.expected[x.indices] * hazard_ratio * x.data
            information = np.bincount(column, moment * x.data, n_columns) + ridge
            score = observed - np.bincount(column, moment, n_columns) - ridge * slope
            step = score / information
            slope += np.clip(step * extreme, -_MAX_STEP, _MAX_STEP) / extreme
            if not (np.abs(step) * extreme > _CONVERGED).any():
                break
        at_most = self.risk[x.indices] * np.maximum(hazard_ratio, 1)
        share = np.bincount(column, at_most, n_columns) / self.risk.sum()
        return slope, information, share

    def _squared_totals(self, leaving: Sparse) -> NDArray:
        """Sum the weighted squares of running totals, which change only at stored values."""
        leaving.sort_indices()
        strata = self.likelihood.strata
        risk_set = leaving.indices
        column = stored_columns(leaving)
        if not len(risk_set):
            return np.zeros(leaving.shape[1])
        runs = column * (strata.max() + 1) + strata[risk_set]
        ends = np.searchsorted(strata, strata[risk_set], side="right")
        ends[:-1] = np.where(runs[1:] == runs[:-1], risk_set[1:], ends[:-1])
        before = np.r_[0, self.weights.cumsum()]
        weights = before[ends] - before[risk_set]
        terms = weights * _running_totals(leaving.data, runs) ** 2
        return np.bincount(column, terms, leaving.shape[1])


def _running_totals(values: NDArray, strata: NDArray) -> NDArray:
    """Add up within each run of strata, without a subtraction that would lose small risks."""
    if strata[0] == strata[-1]:
        return values.cumsum(axis=0)
    totals = values.copy()
    reach = 1
    while True:
        inside = np.flatnonzero(strata[reach:] == strata[:-reach])
        if not len(inside):
            return totals
        totals[inside + reach] += totals[inside]
        reach *= 2
