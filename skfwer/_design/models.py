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

# These change results.

# Of the prior on a slope per standard deviation: too weak to move one that the data determine.
PRIOR_PRECISION = 0.1
_MAX_LOG_ODDS = 25  # so that no probability rounds to 0 or 1
# A regular fit takes under ten steps, and no halving.
_MAX_STEPS = 100
_MAX_HALVINGS = 40


class Fitted(NamedTuple):
    expected: NDArray  # each row's probability of each class
    log_likelihood: float
    converged: bool


class Objective(Protocol):
    def value(self, theta: NDArray) -> float:
        """Return the penalised log likelihood."""

    def newton(self, theta: NDArray) -> Pair:
        """Return its gradient, and Newton's step."""


def maximise(likelihood: Objective, theta: NDArray) -> tuple[NDArray, float, bool]:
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
        theta = theta + step
        value = new_value
        if gain < 1e-12:
            break
    return theta, value, bool(gain < 1e-6)


def fit_classes(confounders: Confounders, indicators: NDArray) -> Fitted:
    """`indicators` has a 0/1 column for each class. The fit starts at their proportions."""
    proportions = confounders.members @ indicators / confounders.sizes[:, None]
    proportions = proportions[confounders.strata]
    if not confounders.basis.rank:
        return Fitted(proportions, special.xlogy(indicators, proportions).sum(), True)
    model = _Multinomial(confounders, indicators, proportions)
    n_parameters = (confounders.basis.rank + len(confounders.sizes)) * model.df
    theta, value, converged = maximise(model, np.zeros(n_parameters))
    logs = model.log_probabilities(theta)
    logs = np.maximum(logs, logs.max(axis=0) - _MAX_LOG_ODDS)
    logs[proportions.T == 0] = -np.inf
    return Fitted(special.softmax(logs, axis=0).T, value, converged)


class _Multinomial:
    """The penalised likelihood of theta: the slopes, and then an intercept for each stratum.

    Both are on orthonormal contrasts of the classes, so no class is a reference. Indicators and
    probabilities have a row for each class, since NumPy is slow along a short last axis.
    """

    def __init__(
        self, confounders: Confounders, indicators: NDArray, proportions: NDArray
    ) -> None:
        self.confounders = confounders
        self.indicators = np.ascontiguousarray(indicators.T)
        self.df = indicators.shape[1] - 1
        ones = np.ones((self.df + 1, 1))
        self.contrasts = np.linalg.qr(ones, mode="complete")[0][:, 1:]
        ridge = 2 * PRIOR_PRECISION / len(indicators)
        self.prior = ridge * np.kron(confounders.basis.gram, np.eye(self.df))
        with np.errstate(divide="ignore"):
            self.log_proportions = np.log(proportions.T, order="C")

    def log_probabilities(self, theta: NDArray) -> NDArray:
        basis = self.confounders.basis
        slopes, intercepts = np.split(theta.reshape(-1, self.df), [basis.rank])
        linear = basis.terms @ slopes + intercepts.take(self.confounders.strata, axis=0)
        return special.log_softmax(
            self.contrasts @ linear.T + self.log_proportions, axis=0
        )

    def value(self, theta: NDArray) -> float:
        slopes = theta[: len(self.prior)]
        penalty = slopes @ self.prior @ slopes / 2
        return (
            np.where(self.indicators, self.log_probabilities(theta), 0).sum() - penalty
        )

    def newton(self, theta: NDArray) -> Pair:
        """Return the gradient and Newton's step, by eliminating the intercepts.

        The information is [[A, B'], [B, D]], with A for the slopes, and D, which has one block
        for each stratum, for the intercepts. With the gradients g of the slopes and h of the
        intercepts, the slopes' step solves (A - B' D⁻¹ B) step = g - B' D⁻¹ h. That matrix is
        the Schur complement of D. The intercepts' step is then D⁻¹ (h - B step).
        """
        terms = self.confounders.basis.terms
        members = self.confounders.members
        contrasts = self.contrasts
        df = self.df
        probabilities = np.exp(self.log_probabilities(theta))
        n_terms = terms.shape[1]
        residuals = (contrasts.T @ (self.indicators - probabilities)).T
        g = (terms.T @ residuals).ravel() - self.prior @ theta[: n_terms * df]
        h = members @ residuals

        A = np.empty((n_terms, df, n_terms, df))
        B = np.empty((members.shape[0], df, n_terms, df))
        D = np.empty((members.shape[0], df, df))
        mean = contrasts.T @ probabilities
        for i, j in combinations_with_replacement(range(df), 2):
            second_moment = (contrasts[:, i] * contrasts[:, j]) @ probabilities
            covariance = second_moment - mean[i] * mean[j]
            weighted = scale_rows(terms, covariance)
            A[:, i, :, j] = A[:, j, :, i] = dense(terms.T @ weighted)
            B[:, i, :, j] = B[:, j, :, i] = dense(members @ weighted)
            D[:, i, j] = D[:, j, i] = members @ covariance

        # With root root' = D⁻¹, B' D⁻¹ B is the product of one matrix with itself.
        eigenvalues, eigenvectors = np.linalg.eigh(D)
        root = eigenvectors / np.sqrt(np.maximum(eigenvalues, 0) + 1e-12)[:, None]
        root_B = np.einsum("sab,satc->sbtc", root, B).reshape(-1, n_terms * df)
        root_h = np.einsum("sab,sa->sb", root, h).ravel()
        schur = A.reshape(n_terms * df, -1) + self.prior - root_B.T @ root_B
        slopes_step = np.linalg.solve(schur, g - root_B.T @ root_h)
        remainder = (root_h - root_B @ slopes_step).reshape(-1, df)
        intercepts_step = np.einsum("sab,sb->sa", root, remainder)
        return np.r_[g, h.ravel()], np.r_[slopes_step, intercepts_step.ravel()]
