"""The two forms that a stepdown's constants take.

Each gives, by rank, the critical values for an alpha and the inverse: the level,
which is the alpha whose critical value is a given p-value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Linear:
    """c(i) = alpha / divisor(i)."""

    divisor: np.ndarray

    def levels(self, sorted_pvalues: np.ndarray) -> np.ndarray:
        return sorted_pvalues * self.divisor

    def critical_values(self, alpha: float) -> np.ndarray:
        return alpha / self.divisor


@dataclass(frozen=True)
class BetaQuantile:
    """c(i) = the alpha-quantile of Beta(a(i), b(i))."""

    a: np.ndarray
    b: np.ndarray

    def levels(self, sorted_pvalues: np.ndarray) -> np.ndarray:
        return special.betainc(self.a, self.b, sorted_pvalues)

    def critical_values(self, alpha: float) -> np.ndarray:
        # betaincinv is slow for large shapes, where one correction of a guess will do.
        large = np.minimum(self.a, self.b) >= 100
        quantiles = np.full(len(large), np.nan)
        quantiles[large] = _large_beta_quantile(self.a[large], self.b[large], alpha)
        left = np.isnan(quantiles)
        quantiles[left] = special.betaincinv(self.a[left], self.b[left], alpha)
        return quantiles


def _large_beta_quantile(a: np.ndarray, b: np.ndarray, alpha: float) -> np.ndarray:
    """Take a Halley step from a normal approximation; NaN where that is too far off."""
    z = -special.ndtri(alpha)
    over_a, over_b = 1 / (2 * a - 1), 1 / (2 * b - 1)
    h, shift = 2 / (over_a + over_b), (z * z - 3) / 6
    w = z * np.sqrt(h + shift) / h - (over_b - over_a) * (shift + 5 / 6 - 2 / (3 * h))
    x = a / (a + b * np.exp(2 * w))  # Abramowitz and Stegun, 26.5.22
    miss = special.betainc(a, b, x) - alpha
    with np.errstate(all="ignore"):
        log_kernel = (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)
        step = miss / np.exp(log_kernel - special.betaln(a, b))
        x -= step / (1 - step * ((a - 1) / x - (b - 1) / (1 - x)) / 2)
    return np.where(np.abs(miss) < 1e-4 * min(alpha, 1 - alpha), x, np.nan)
