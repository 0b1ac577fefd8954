"""The two forms that a stepdown's constants take.

Each gives, by rank, the critical values for an alpha and the inverse: the level,
which is the alpha whose critical value is a given p-value.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from skfwer.procedures._weights import largest_sums

_BLOCK = 2**14


@dataclass(frozen=True)
class Proportional:
    """c(i) = alpha failures(i) / count(i), where at most that count of hypotheses is true."""

    count: np.ndarray
    failures: np.ndarray | int = 1

    @cached_property
    def divisor(self) -> np.ndarray:
        return self.count / self.failures

    def weighted(self, weights: np.ndarray) -> "Proportional":
        """Markov's inequality asks for the weight of the true ones, not for their number."""
        return Proportional(
            largest_sums(weights)[self.count.astype(np.intp)], self.failures
        )

    def levels(self, sorted_pvalues: np.ndarray) -> np.ndarray:
        return sorted_pvalues * self.divisor

    def critical_values(self, alpha: float) -> np.ndarray:
        return alpha / self.divisor


@dataclass(frozen=True)
class BetaQuantile:
    """c(i) = the alpha-quantile of Beta(a(i), b(i)), where a rises and b falls."""

    a: np.ndarray
    b: np.ndarray

    def levels(self, sorted_pvalues: np.ndarray) -> np.ndarray:
        levels = np.where(np.isnan(sorted_pvalues), np.nan, 1)
        for at in _blocks(len(levels)):
            special.betainc(self.a[at], self.b[at], sorted_pvalues[at], out=levels[at])
            if (levels[at] == 1).any():  # no alpha takes the stepdown further
                break
        return levels

    def critical_values(self, alpha: float) -> np.ndarray:
        """Correct an approximation by its error, which varies slowly with the rank.

        `betaincinv` takes microseconds, so it is called at some thousands of knots.
        """
        a, b = self.a, self.b
        knots = self._knots()
        exact = _beta_quantile(a[knots], b[knots], alpha)
        if len(knots) == len(a):
            return exact
        with np.errstate(divide="ignore"):
            errors = -special.logit(exact) - _log_odds_against(
                a[knots], b[knots], alpha
            )
        places = 1 / b[knots] - 1 / a[knots]
        quantiles = np.empty(len(a))
        for at in _blocks(len(a)):
            error = np.interp(1 / b[at] - 1 / a[at], places, errors)
            log_odds = _log_odds_against(a[at], b[at], alpha) + error
            quantiles[at] = 1 / (1 + np.exp(log_odds))
        quantiles[knots] = exact
        return quantiles

    def _knots(self) -> np.ndarray:
        """Return ranks between which neither shape changes by more than 0.2%."""
        s = len(self.a)
        if s <= _BLOCK:
            return np.arange(s)
        shapes = 1.002 ** np.arange(np.log(s) / np.log(1.002))
        steps = np.r_[
            np.searchsorted(self.a, shapes), s - np.searchsorted(self.b[::-1], shapes)
        ]
        return np.unique(np.r_[0, steps - 1, steps, s - 1].clip(0, s - 1))


def _blocks(length: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, length, _BLOCK))


def _beta_quantile(a: np.ndarray, b: np.ndarray, alpha: float) -> np.ndarray:
    quantiles = special.betaincinv(a, b, alpha)
    # SciPy 1.17 is far off for some shapes, such as a = 9090 and b = 1000.
    for i in np.flatnonzero(
        np.abs(special.betainc(a, b, quantiles) / alpha - 1) > 1e-6
    ):
        quantiles[i] = optimize.brentq(
            lambda x, i=i: special.betainc(a[i], b[i], x) - alpha,
            0,
            1,
            xtol=1e-300,
            maxiter=5000,
        )
    return quantiles


def _log_odds_against(a: np.ndarray, b: np.ndarray, alpha: float) -> np.ndarray:
    """Approximate log((1 - x) / x) at the quantile: Abramowitz and Stegun, 26.5.22."""
    z = -special.ndtri(alpha)
    over_a, over_b = 1 / (2 * a - 1), 1 / (2 * b - 1)
    h, shift = 2 / (over_a + over_b), (z * z - 3) / 6
    w = z * np.sqrt(h + shift) / h - (over_b - over_a) * (shift + 5 / 6 - 2 / (3 * h))
    return np.log(b / a) + 2 * w
