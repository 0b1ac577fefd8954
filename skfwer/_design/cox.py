"""Cox's model of a censored time, given the covariates.

The partial likelihood has Breslow's rule for ties, and a baseline hazard for each stratum:

    log L = sum over events i of (eta_i - log of the sum of exp(eta_j) over the rows j at risk).

References
----------
Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society,
Series B 34, 187-220.

Breslow, N. (1974). Covariance analysis of censored survival data. Biometrics 30, 89-99.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.confounders import Confounders, membership
from skfwer._design.models import PRIOR_PRECISION, maximise
from skfwer._input.matrix import (
    Pair,
)
from skfwer._input.target import Survival

# These change results.

# Below the largest, so that no sum of risks or its square underflows.
_MIN_LOG_RISK = -150


class PartialLikelihood:
    """The partial likelihood of the confounders' slopes.

    A risk set belongs to a distinct time of a stratum. They are numbered from its last time
    to its first, so that the totals over the rows at risk are running totals.
    """

    def __init__(self, confounders: Confounders, target: Survival) -> None:
        when = np.unique(target.time, return_inverse=True)[1]
        keys = confounders.strata.astype(np.int64) * len(when) - when
        keys, self.risk_set = np.unique(keys, return_inverse=True)
        self.strata = -(-keys // len(when))
        self.leaving = membership(self.risk_set)
        self.basis = confounders.basis.vectors
        self.event = target.event
        self.n_events = self.leaving @ target.event
        self.ridge = PRIOR_PRECISION / len(when)

    def at_risk(self, by_row: NDArray) -> NDArray:
        """Add up the rows in each risk set."""
        return running_totals(self.leaving @ by_row, self.strata)

    def until_exit(self, by_risk_set: NDArray) -> NDArray:
        """Add up, for each row, the risk sets that it is in."""
        totals = running_totals(by_risk_set[::-1], self.strata[::-1])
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
        basis = self.basis
        risk, expected, total = self.risks(basis @ theta)
        means = self.at_risk(basis * risk[:, None]) / total[:, None]
        information = (basis.T * expected) @ basis - (means.T * self.n_events) @ means
        information += self.ridge * np.eye(len(theta))
        gradient = basis.T @ (self.event - expected) - self.ridge * theta
        return gradient, np.linalg.solve(information, gradient)


class CoxFit(NamedTuple):
    target: Survival
    partial: PartialLikelihood
    log_risk: NDArray  # at most 0
    expected: NDArray  # each row's expected events
    log_likelihood: float

    @property
    def risk(self) -> NDArray:
        return np.exp(self.log_risk)

    def permuted_residuals(self, permutations: NDArray) -> NDArray:
        """Return the martingale residuals of each y[rows], with the slopes held fixed."""
        # The y of a row meets the risk of the row that it has moved to.
        log_risks = np.empty(permutations.shape)
        np.put_along_axis(log_risks, permutations, self.log_risk[None], axis=1)
        residuals = self.target.event - self.partial.risks(log_risks.T)[1].T
        return np.take_along_axis(residuals, permutations, axis=1)


def fit_cox(confounders: Confounders, target: Survival) -> CoxFit:
    partial = PartialLikelihood(confounders, target)
    slopes, value, _ = maximise(partial, np.zeros(confounders.basis.rank))
    log_risk = partial.basis @ slopes
    log_risk = np.maximum(log_risk - log_risk.max(), _MIN_LOG_RISK)
    return CoxFit(target, partial, log_risk, partial.risks(log_risk)[1], value)


def running_totals(values: NDArray, strata: NDArray) -> NDArray:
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
