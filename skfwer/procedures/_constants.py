"""The two stepdown constants that take work: Beta quantiles, and D(gamma, s).

Under independence the m-th smallest of n null p-values is Beta(m, n - m + 1), whose quantiles
are the critical values of Guo and Romano. Romano and Shaikh divide the constants of the FDP
stepdown by D(gamma, s), and so make it valid under any dependence. With G = floor(gamma s),

    D = the largest, over n = 1 ... s, of n sum(t = 1 ... N) (b(t) - b(t-1)) / t,
    b(0) = 0,  b(t) = t / max(s + t - ceil(t / gamma) + 1, n) up to G,  b(G + 1) = (G + 1) / n,
    N = min(G + 1, n, floor(gamma ((s - n) / (1 - gamma) + 1)) + 1).

References
----------
Guo, W. and Romano, J. P. (2007). A generalized Sidak-Holm procedure and control of generalized
error rates under independence. Statistical Applications in Genetics and Molecular Biology 6,
article 3.

Romano, J. P. and Shaikh, A. M. (2006). On stepdown control of the false discovery proportion.
IMS Lecture Notes-Monograph Series 49, 33-50.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from skfwer.procedures._fractions import floor_times

# These change only speed or memory.

_BLOCK = 2**14  # ranks at a time, so that the temporaries stay in the cache
# Of successive shapes, between which the error is linear to nine digits.
_KNOT_RATIO = 1.002


@dataclass(frozen=True)
class BetaQuantile:
    """c(i) = the alpha-quantile of Beta(a(i), b(i)), where a rises and b falls."""

    a: NDArray
    b: NDArray

    def min_alphas(self, sorted_pvalues: NDArray) -> NDArray:
        """Return, by rank, the alpha whose critical value is the given p-value."""
        alphas = np.where(np.isnan(sorted_pvalues), np.nan, 1)
        for at in _blocks(len(alphas)):
            special.betainc(self.a[at], self.b[at], sorted_pvalues[at], out=alphas[at])
            if (alphas[at] == 1).any():  # no alpha takes the stepdown further
                break
        return alphas

    def critical_values(self, alpha: float) -> NDArray:
        """Correct an approximation by its error, which varies slowly with the rank.

        `betaincinv` is called at some thousands of knots. At every rank it would make the
        procedure about six times slower.
        """
        a = self.a
        b = self.b
        knots = self._knots()
        exact = _beta_quantile(a[knots], b[knots], alpha)
        if len(knots) == len(a):
            return exact
        with np.errstate(divide="ignore"):
            approximate = _log_odds_against(a[knots], b[knots], alpha)
            errors = -special.logit(exact) - approximate
        places = 1 / b[knots] - 1 / a[knots]
        quantiles = np.empty(len(a))
        for at in _blocks(len(a)):
            error = np.interp(1 / b[at] - 1 / a[at], places, errors)
            log_odds = _log_odds_against(a[at], b[at], alpha) + error
            quantiles[at] = 1 / (1 + np.exp(log_odds))
        quantiles[knots] = exact
        return quantiles

    def _knots(self) -> NDArray:
        """Return ranks between which neither shape changes by more than 0.2%."""
        s = len(self.a)
        if s <= _BLOCK:
            return np.arange(s)
        shapes = _KNOT_RATIO ** np.arange(np.log(s) / np.log(_KNOT_RATIO))
        of_b = s - np.searchsorted(self.b[::-1], shapes)
        steps = np.r_[np.searchsorted(self.a, shapes), of_b]
        return np.unique(np.r_[0, steps - 1, steps, s - 1].clip(0, s - 1))


def _blocks(length: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, length, _BLOCK))


def _beta_quantile(a: NDArray, b: NDArray, alpha: float) -> NDArray:
    quantiles = special.betaincinv(a, b, alpha)
    # SciPy 1.17 is far off for some shapes, such as a = 9090 and b = 1000.
    errors = np.abs(special.betainc(a, b, quantiles) / alpha - 1)
    for i in np.flatnonzero(errors > 1e-6):
        miss = partial(lambda i, x: special.betainc(a[i], b[i], x) - alpha, i)
        quantiles[i] = optimize.brentq(miss, 0, 1, xtol=1e-300, maxiter=5000)
    return quantiles


def _log_odds_against(a: NDArray, b: NDArray, alpha: float) -> NDArray:
    """Approximate log((1 - x) / x) at the quantile: Abramowitz and Stegun, 26.5.22."""
    z = -special.ndtri(alpha)
    over_a = 1 / (2 * a - 1)
    over_b = 1 / (2 * b - 1)
    h = 2 / (over_a + over_b)
    shift = (z * z - 3) / 6
    w = z * np.sqrt(h + shift) / h - (over_b - over_a) * (shift + 5 / 6 - 2 / (3 * h))
    return np.log(b / a) + 2 * w


def romano_shaikh_constant(gamma: Fraction, s: int) -> float:
    """Return the largest, over n = 1..s, of n * sum_{t<=N} (b(t) - b(t-1)) / t.

    With b(t) = t / max(a(t), n), summation by parts turns the sum into
    1 / max(a(N), n) + sum_{t<N} 1 / ((t + 1) max(a(t), n)). As a(t) falls with t, the
    max is a(t) up to a crossover and n after it: two prefix sums serve every n.
    """
    last = math.floor(gamma * s)
    if last == 0:
        return 1.0
    t = np.arange(1, last + 1, dtype=np.int64)
    a = s + t + floor_times(-1 / gamma, t).astype(np.int64) + 1
    before_crossover = np.r_[0, np.cumsum(1 / ((t + 1.0) * a))]
    after_crossover = np.r_[0, np.cumsum(1 / (t + 1.0))]
    crossovers = np.cumsum(np.bincount(a, minlength=s + 1)[::-1])[::-1]
    a = np.r_[a, 0]  # b(G + 1) = (G + 1) / n

    largest = 1.0
    for start in range(1, s + 1, _BLOCK):
        n = np.arange(start, min(start + _BLOCK, s + 1), dtype=np.int64)
        reachable = floor_times(gamma / (1 - gamma), s - n, plus=gamma)
        terms = np.minimum(np.minimum(n - 1, last), reachable).astype(np.int64)  # N - 1
        crossover = np.minimum(crossovers[n], terms)
        totals = n * (before_crossover[crossover] + 1 / np.maximum(a[terms], n))
        totals += after_crossover[terms] - after_crossover[crossover]
        largest = max(largest, float(totals.max()))
    return largest
