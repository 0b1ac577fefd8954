"""Models of y given the confounders: multinomial for classes, and Cox's for survival."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skfwer._data.matrix import dense
from skfwer._kernel.averages import membership
from skfwer._kernel.bases import times_rows
from skfwer._kernel.confounders import Confounders

_PRIOR_PRECISION = 0.1  # of a slope per deviation, which keeps a separated fit finite
_MOST_LOG_ODDS = 25
_MOST_STEPS = 100

# Gives the log likelihood, and a function for its gradient and Newton's step.
_Likelihood = Callable[
    [np.ndarray], tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]
]


class Fitted(NamedTuple):
    expected: np.ndarray  # each row's chance of each class, or its expected events
    log_likelihood: float
    converged: bool


def _maximise(
    likelihood: _Likelihood, theta: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """Take Newton's steps, each halved until it does no harm."""
    value, derivatives = likelihood(theta)
    for _ in range(_MOST_STEPS):
        gradient, step = derivatives()
        gain = gradient @ step
        for _ in range(40):
            tried, derivatives = likelihood(theta + step)
            if tried >= value - 1e-12 * (1 + abs(value)):
                break
            step = step / 2
        else:
            break
        theta, value = theta + step, tried
        if gain < 1e-12:
            return theta, value, True
    return theta, value, bool(gain < 1e-6)


def fit_classes(confounders: Confounders, inside: np.ndarray) -> Fitted:
    """`inside` has a column of 0 and 1 for each class. Each stratum has its own shares."""
    basis, members, strata = confounders.basis, confounders.members, confounders.strata
    shares = members @ inside / confounders.sizes[:, None]
    if not basis.rank:
        return Fitted(shares[strata], special.xlogy(inside, shares[strata]).sum(), True)
    # The parameters are on orthonormal contrasts of the classes, so none is a reference.
    contrasts = np.linalg.qr(np.ones((inside.shape[1], 1)), mode="complete")[0][:, 1:]
    q, df, ridge = basis.rank, contrasts.shape[1], 2 * _PRIOR_PRECISION / len(strata)
    prior = ridge * np.kron(basis.gram, np.eye(df))
    with np.errstate(divide="ignore"):
        log_shares = np.log(shares)[strata]

    def log_chances(theta: np.ndarray) -> np.ndarray:
        slopes, intercepts = np.split(theta.reshape(-1, df), [q])
        odds = log_shares + (basis.terms @ slopes + intercepts[strata]) @ contrasts.T
        return special.log_softmax(odds, axis=1)

    def likelihood(theta: np.ndarray) -> Any:
        logs, slopes = log_chances(theta), theta[: q * df]

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            chances = np.exp(logs)
            errors, mean = (inside - chances) @ contrasts, chances @ contrasts
            weights = np.einsum(
                "ik,ka,kb->iab", chances, contrasts, contrasts, optimize=True
            )
            weights -= mean[:, :, None] * mean[:, None]
            of_slopes = (basis.terms.T @ errors).ravel() - prior @ slopes
            gradient = np.r_[of_slopes, (members @ errors).ravel()]
            return gradient, _step_with_strata(confounders, weights, gradient, prior)

        return logs[inside > 0].sum() - slopes @ prior @ slopes / 2, derivatives

    theta, value, converged = _maximise(likelihood, np.zeros((q + len(shares)) * df))
    logs = log_chances(theta)
    floor = logs.max(axis=1, keepdims=True) - _MOST_LOG_ODDS
    logs = np.where(np.isinf(log_shares), -np.inf, np.maximum(logs, floor))
    return Fitted(special.softmax(logs, axis=1), value, converged)


def _step_with_strata(
    confounders: Confounders,
    weights: np.ndarray,
    gradient: np.ndarray,
    prior: np.ndarray,
) -> np.ndarray:
    """Solve for the slopes with the intercepts eliminated, since strata may be thousands."""
    terms, members = confounders.basis.terms, confounders.members
    (n_rows, df, _), q = weights.shape, terms.shape[1]
    information = np.empty((q, df, q, df))
    cross = np.empty((members.shape[0], df, q, df))
    for a, b in np.ndindex(df, df):
        weighted = times_rows(terms, weights[:, a, b])
        information[:, a, :, b] = dense(terms.T @ weighted)
        cross[:, a, :, b] = dense(members @ weighted)
    own = (members @ weights.reshape(n_rows, -1)).reshape(-1, df, df)
    # By a root of its inverse, what the intercepts take is one symmetric product.
    squares, axes = np.linalg.eigh(own)
    root = axes / np.sqrt(np.maximum(squares, 0) + 1e-12)[:, None]
    of_slopes, of_strata = np.split(gradient, [q * df])
    shared = np.einsum("sab,sak->sbk", root, cross.reshape(-1, df, q * df))
    shared = shared.reshape(-1, q * df)
    alone = np.einsum("sab,sa->sb", root, of_strata.reshape(-1, df)).ravel()
    left = information.reshape(q * df, -1) + prior - shared.T @ shared
    slopes = np.linalg.solve(left, of_slopes - shared.T @ alone)
    rest = (alone - shared @ slopes).reshape(-1, df)
    return np.r_[slopes, np.einsum("sab,sb->sa", root, rest).ravel()]


class RiskSets:
    """Cox's partial likelihood, with Breslow's ties and a baseline for each stratum."""

    def __init__(
        self, confounders: Confounders, event: np.ndarray, time: np.ndarray
    ) -> None:
        when = np.unique(time, return_inverse=True)[1]
        # Moments are the distinct times of each stratum, from its last to its first.
        keys, self.moment = np.unique(
            confounders.strata * len(when) - when, return_inverse=True
        )
        self.strata, self.leaving = -(-keys // len(when)), membership(self.moment)
        self.basis = confounders.basis.vectors
        self.event = event
        self.deaths = self.leaving @ event

    def so_far(self, by_moment: np.ndarray) -> np.ndarray:
        """Add up from the start of time."""
        return running_totals(by_moment[::-1], self.strata[::-1])[::-1]

    def risks(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's risk and expected events, and the total at each moment."""
        log_risk = self.basis @ slopes
        risk = np.exp(np.maximum(log_risk - log_risk.max(), -150))
        at_risk = running_totals(self.leaving @ risk, self.strata)
        return risk, risk * self.so_far(self.deaths / at_risk)[self.moment], at_risk

    def fit(self) -> tuple[np.ndarray, float, bool]:
        return _maximise(self._likelihood, np.zeros(self.basis.shape[1]))

    def _likelihood(self, slopes: np.ndarray) -> Any:
        basis, (risk, expected, at_risk) = self.basis, self.risks(slopes)
        ridge = _PRIOR_PRECISION / len(basis)

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            means = (
                running_totals(self.leaving @ (basis * risk[:, None]), self.strata).T
                / at_risk
            )
            information = (basis.T * expected) @ basis - (means * self.deaths) @ means.T
            gradient = basis.T @ (self.event - expected) - ridge * slopes
            return gradient, np.linalg.solve(
                information + ridge * np.eye(len(slopes)), gradient
            )

        value = self.event @ np.log(risk) - self.deaths @ np.log(at_risk)
        return value - ridge * slopes @ slopes / 2, derivatives


def fit_cox(confounders: Confounders, event: np.ndarray, time: np.ndarray) -> Fitted:
    sets = RiskSets(confounders, event, time)
    slopes, value, converged = sets.fit()
    return Fitted(sets.risks(slopes)[1], value, converged)


def running_totals(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Add up within each run of strata, without a subtraction that would lose small risks."""
    if strata[0] == strata[-1]:
        return values.cumsum(axis=0)
    totals, reach = values.copy(), 1
    while len(inside := np.flatnonzero(strata[reach:] == strata[:-reach])):
        totals[inside + reach] += totals[inside]
        reach *= 2
    return totals
