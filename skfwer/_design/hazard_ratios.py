"""The log hazard ratio of each column, when it is added to the Cox model of the covariates.

It starts as one Newton step from 0, which is the column's score over its information, and which
one pass over X gives for all columns. That is off where the step is large, as it is for a rare
or skewed feature with a strong effect, and where a column has NaN. Those columns are iterated.

Each step has the exact gradient, and the exact information of the column. The covariates keep
the information of their own model, which spares a system of equations for each column. That
error is of second order, because the column is kept orthogonal to them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._compute.confounders import Confounders, scale_rows
from skfwer._compute.moments import ratio
from skfwer._compute.sums import measure_columns, standardised
from skfwer._design.cox import PartialLikelihood, running_totals
from skfwer._design.models import PRIOR_PRECISION, maximise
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

# One step errs by about half the square of the step, measured in a column's typical extreme
# values. Up to this size that is 0.05.
_SMALL_STEP = 0.3
_CONVERGED = 0.1  # likewise: what is left after such a step is below 0.01
# A column that holds less than this share of the risk changes no baseline hazard by more.
_RARE = 0.03
# At most, in that unit; the limit doubles with each step that does no harm.
_FIRST_STEP = 1.5
_MAX_STEPS = 60  # few columns take over five
_MAX_DECREMENT = 0.1  # of the covariates: twice the log likelihood that is left to gain
# From the median row's, so that no sum of risks or its square overflows.
_MAX_LOG_RISK = 150


class HazardRatios(NamedTuple):
    estimate: NDArray  # of the log ratio, for one unit of the column
    std_error: NDArray


def log_hazard_ratios(X: Matrix, confounders: Confounders, y: Survival) -> HazardRatios:
    """Fit each column on its observed rows. One that does not converge gets NaN."""
    return join_blocks(map_blocks(_WithColumn(confounders, y).fit, X, blas=True))


class _WithColumn:
    """The model of the confounders, and what it takes to add a column to that."""

    def __init__(self, confounders: Confounders, target: Survival) -> None:
        likelihood = PartialLikelihood(confounders, target)
        self.likelihood = likelihood
        basis = likelihood.basis
        self.slopes = maximise(likelihood, np.zeros(basis.shape[1]))[0]
        self.risk, self.expected, total = likelihood.risks(basis @ self.slopes)
        self.weights = likelihood.n_events / total**2
        weighted = basis * self.risk[:, None]
        # A column times these is the information that it shares with the confounders.
        self.shared = basis * self.expected[:, None]
        means = likelihood.at_risk(weighted) * self.weights[:, None]
        self.shared -= self.risk[:, None] * likelihood.until_exit(means)
        information = basis.T @ self.shared
        self.inverse = np.linalg.pinv(information, 1e-10)
        self.ridged_inverse = np.linalg.inv(
            information + likelihood.ridge * np.eye(len(information))
        )

    def fit(self, block: Block) -> HazardRatios:
        likelihood = self.likelihood
        x = standardised(block)
        leaving = scale_rows(likelihood.leaving.T, self.risk).T @ x
        if isinstance(x, np.ndarray):
            squares = x * x
            of_means = self.weights @ running_totals(leaving, likelihood.strata) ** 2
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

        moments = measure_columns(block)
        is_incomplete = (moments.n[0] < x.shape[0]) & ~np.isnan(left)
        again = np.flatnonzero((np.abs(slope) * extreme > _SMALL_STEP) | is_incomplete)
        if not isinstance(x, np.ndarray):
            rare_slope, rare_left, share = self._fit_rare(x[:, again], extreme[again])
            is_unconfounded = left[again] > (1 - 3 * _RARE) * information[again]
            is_rare = (share < _RARE) & is_unconfounded & ~is_incomplete[again]
            slope[again[is_rare]] = rare_slope[is_rare]
            left[again[is_rare]] = rare_left[is_rare]
            again = again[~is_rare]
        for at in in_pieces(again, BLOCK_ELEMENTS // 4 // x.shape[0]):
            observed = ~np.isnan(dense(block[:, at]))
            columns = dense(x[:, at])
            slope[at], left[at] = self._iterate(
                columns, observed, slope[at], extreme[at]
            )
        unit = np.where(moments.root_ss[0] > 0, moments.root_ss[0], np.nan)
        return HazardRatios(slope / unit, left**-0.5 / unit)

    def _iterate(
        self, x: NDArray, observed: NDArray, first_step: NDArray, extreme: NDArray
    ) -> Pair:
        """Run Newton's method on all the slopes. Return the column's, and its information."""
        likelihood = self.likelihood
        basis = likelihood.basis
        x, ridge = _centred_with_ridge(x, observed)
        x = x - basis @ (self.inverse @ (self.shared.T @ x))
        # The covariates lose information in step with the events that are missing.
        shares = np.maximum(likelihood.event @ observed, 1) / likelihood.event.sum()
        log_risk = np.tile(basis @ self.slopes, (x.shape[1], 1)).T
        best = np.full(x.shape[1], -np.inf)
        limit = _FIRST_STEP / extreme
        slope = np.zeros(x.shape[1])
        step = first_step.clip(-limit, limit)
        move = x * step
        found = np.full((2, x.shape[1]), np.nan)
        active = np.arange(x.shape[1])
        for _ in range(_MAX_STEPS):
            value, residuals, curvature = self._derivatives(
                log_risk + move, x, observed
            )
            value -= ridge * (slope + step) ** 2 / 2
            is_better = value >= best
            best = np.maximum(value, best)
            slope += step * is_better
            log_risk += move * is_better

            of_covariates = (
                basis.T @ residuals - likelihood.ridge * self.slopes[:, None]
            )
            cross = basis.T @ curvature
            following = self.ridged_inverse @ cross / shares * is_better
            own = np.einsum("ij,ij->j", x, curvature)
            left = (
                np.maximum(own - np.einsum("kj,kj->j", cross, following), own / 10)
                + ridge
            )
            x = x - basis @ following
            newton = (np.einsum("ij,ij->j", x, residuals) - ridge * slope) / left
            others = self.ridged_inverse @ of_covariates / shares
            is_done = is_better & (np.abs(newton) * extreme < _CONVERGED)
            is_done &= np.einsum("kj,kj->j", others, of_covariates) < _MAX_DECREMENT
            found[:, active[is_done]] = (slope + newton)[is_done], left[is_done]
            if is_done.all():
                break

            # A step that did harm is tried again at half its length.
            limit = np.where(is_better, 2 * limit, limit / 2)
            step = np.where(is_better, newton.clip(-limit, limit), step / 2)
            move = np.where(is_better, x * step + basis @ others, move / 2)
            if is_done.any():
                by_column = x, observed, log_risk, move, step, slope, best, limit
                x, observed, log_risk, move, step, slope, best, limit = _kept(
                    by_column, ~is_done
                )
                active, ridge, shares, extreme = _kept(
                    (active, ridge, shares, extreme), ~is_done
                )
        return found[0], found[1]

    def _derivatives(
        self, log_risk: NDArray, x: NDArray, observed: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the log likelihood, its gradient in the log risks, and the information on x.

        The last is a vector for each column, whose product with any term is their information.
        """
        likelihood = self.likelihood
        log_risk = log_risk.clip(-_MAX_LOG_RISK, _MAX_LOG_RISK)
        risk = np.exp(log_risk) * observed
        event = likelihood.event[:, None] * observed
        n_events = likelihood.leaving @ event
        total = np.maximum(likelihood.at_risk(risk), np.exp(-_MAX_LOG_RISK))
        hazard = n_events / total
        expected = risk * likelihood.until_exit(hazard)
        means = likelihood.at_risk(risk * x) / total
        curvature = expected * x - risk * likelihood.until_exit(hazard * means)
        value = np.einsum("ij,ij->j", event, log_risk)
        value -= np.einsum("ij,ij->j", n_events, np.log(total))
        return value, event - expected, curvature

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
            hazard_ratio = np.exp(np.minimum(slope[column] * x.data, _MAX_LOG_RISK))
            moment = self.expected[x.indices] * hazard_ratio * x.data
            information = np.bincount(column, moment * x.data, n_columns) + ridge
            score = observed - np.bincount(column, moment, n_columns) - ridge * slope
            step = score / information
            slope += np.clip(step * extreme, -_FIRST_STEP, _FIRST_STEP) / extreme
            if not (np.abs(step) * extreme > _CONVERGED).any():
                break
        at_most = self.risk[x.indices] * np.maximum(hazard_ratio, 1)
        share = np.bincount(column, at_most, n_columns) / self.risk.sum()
        share[np.abs(step) * extreme > _CONVERGED] = 1  # so that it is fitted in full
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
        terms = weights * running_totals(leaving.data, runs) ** 2
        return np.bincount(column, terms, leaving.shape[1])


def _centred_with_ridge(x: NDArray, observed: NDArray) -> Pair:
    """Centre on the median. A weak prior, on a scale that outliers leave alone, keeps a slope
    finite where a column predicts the events perfectly.
    """
    ordered = np.sort(np.where(observed, x, np.inf), axis=0)
    places = np.outer([0.25, 0.5, 0.75], observed.sum(axis=0)).astype(int)
    low, median, high = np.take_along_axis(ordered, places, axis=0)
    variance = np.minimum(((high - low) / 1.35) ** 2, 1 / len(x))
    variance[high == low] = 1 / len(x)  # that of the column, which has length 1
    return (x - median) * observed, PRIOR_PRECISION * variance


def _kept(arrays: tuple[NDArray, ...], mask: NDArray) -> list[NDArray]:
    return [each[..., mask] for each in arrays]
