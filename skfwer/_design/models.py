"""The multinomial logistic model of the classes given the confounders, and Newton's method.

    log P(class k | z, stratum) = intercept(stratum, k) + z' slopes(k) - a normalising term.

A weak normal prior on the slopes keeps the fit finite where z separates the classes. The
intercepts are eliminated from each Newton step, so there may be thousands of strata.

References
----------
McCullagh, P. and Nelder, J. A. (1989). Generalized Linear Models, 2nd edition. Chapman and
Hall.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.confounders import Confounders, scale_rows
from skfwer._input.matrix import Pair, dense

# Of a slope per standard deviation: it moves no slope that the data fix.
PRIOR_PRECISION = 0.1
_MAX_LOG_ODDS = 25  # so that no probability rounds to 0 or 1
_MAX_STEPS, _MAX_HALVINGS = 100, 40  # a regular fit takes under ten, and no halving


class Fitted(NamedTuple):
    expected: NDArray  # each row's probability of each class, or its expected events
    log_likelihood: float
    converged: bool


class Likelihood(Protocol):
    def value(self, theta: NDArray) -> float:
        """Return the penalised log likelihood."""

    def newton(self, theta: NDArray) -> Pair:
        """Return its gradient, and Newton's step."""


def maximise(likelihood: Likelihood, theta: NDArray) -> tuple[NDArray, float, bool]:
    """Take Newton's steps, each halved until it does no harm. Also say if they converged."""
    value = likelihood.value(theta)
    for _ in range(_MAX_STEPS):
        gradient, step = likelihood.newton(theta)
        gain = gradient @ step
        for _ in range(_MAX_HALVINGS):
            new_value = likelihood.value(theta + step)
            if new_value >= value - 1e-12 * (1 + abs(value)):
                break
            step = step / 2
        else:
            break
        theta, value = theta + step, new_value
        if gain < 1e-12:
            break
    return theta, value, bool(gain < 1e-6)


def fit_classes(confounders: Confounders, inside: NDArray) -> Fitted:
    """`inside` has a column of 0 and 1 for each class."""
    shares = confounders.members @ inside / confounders.sizes[:, None]
    shares = shares[confounders.strata]
    if not confounders.basis.rank:
        return Fitted(shares, special.xlogy(inside, shares).sum(), True)
    model = _Multinomial(confounders, inside, shares)
    n_parameters = (confounders.basis.rank + len(confounders.sizes)) * model.df
    theta, value, converged = maximise(model, np.zeros(n_parameters))
    logs = model.log_probabilities(theta)
    logs = np.maximum(logs, logs.max(axis=0) - _MAX_LOG_ODDS)
    logs[shares.T == 0] = -np.inf
    return Fitted(special.softmax(logs, axis=0).T, value, converged)


class _Multinomial:
    """Slopes, and then intercepts, are on orthonormal contrasts: no class is a reference.

    Arrays have a row for each class or contrast, since NumPy is slow along a short last axis.
    """

    def __init__(
        self, confounders: Confounders, inside: NDArray, shares: NDArray
    ) -> None:
        self.confounders = confounders
        self.inside = np.ascontiguousarray(inside.T)
        self.df = inside.shape[1] - 1
        ones = np.ones((self.df + 1, 1))
        self.contrasts = np.linalg.qr(ones, mode="complete")[0][:, 1:]
        ridge = 2 * PRIOR_PRECISION / len(inside)
        self.prior = ridge * np.kron(confounders.basis.gram, np.eye(self.df))
        with np.errstate(divide="ignore"):
            self.log_shares = np.log(shares.T, order="C")

    def log_probabilities(self, theta: NDArray) -> NDArray:
        basis = self.confounders.basis
        slopes, intercepts = np.split(theta.reshape(-1, self.df), [basis.rank])
        linear = basis.terms @ slopes + intercepts.take(self.confounders.strata, axis=0)
        return special.log_softmax(self.contrasts @ linear.T + self.log_shares, axis=0)

    def value(self, theta: NDArray) -> float:
        slopes = theta[: len(self.prior)]
        penalty = slopes @ self.prior @ slopes / 2
        return np.where(self.inside, self.log_probabilities(theta), 0).sum() - penalty

    def newton(self, theta: NDArray) -> Pair:
        terms = self.confounders.basis.terms
        members = self.confounders.members
        contrasts = self.contrasts
        df = self.df
        probabilities, n_terms = np.exp(self.log_probabilities(theta)), terms.shape[1]
        errors = (contrasts.T @ (self.inside - probabilities)).T
        mean = contrasts.T @ probabilities
        of_slopes = (terms.T @ errors).ravel() - self.prior @ theta[: n_terms * df]
        of_strata = members @ errors

        # The information of the slopes, of the intercepts, and between them.
        information = np.empty((n_terms, df, n_terms, df))
        own = np.empty((members.shape[0], df, df))
        cross = np.empty((members.shape[0], df, n_terms, df))
        for a, b in combinations_with_replacement(range(df), 2):
            product = (contrasts[:, a] * contrasts[:, b]) @ probabilities
            covariance = product - mean[a] * mean[b]
            weighted = scale_rows(terms, covariance)
            information[:, a, :, b] = information[:, b, :, a] = dense(
                terms.T @ weighted
            )
            own[:, a, b] = own[:, b, a] = members @ covariance
            cross[:, a, :, b] = cross[:, b, :, a] = dense(members @ weighted)
        # With a root of the inverse of their information, what the intercepts take from that of
        # the slopes is one symmetric product.
        squares, axes = np.linalg.eigh(own)
        root = axes / np.sqrt(np.maximum(squares, 0) + 1e-12)[:, None]
        shared = np.einsum("sab,satc->sbtc", root, cross).reshape(-1, n_terms * df)
        alone = np.einsum("sab,sa->sb", root, of_strata).ravel()
        left = information.reshape(n_terms * df, -1) + self.prior - shared.T @ shared
        slopes = np.linalg.solve(left, of_slopes - shared.T @ alone)
        rest = (alone - shared @ slopes).reshape(-1, df)
        intercepts = np.einsum("sab,sb->sa", root, rest)
        return np.r_[of_slopes, of_strata.ravel()], np.r_[slopes, intercepts.ravel()]
