"""The F test that ANOVA and linear regression share."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from skfwer._kernel.measure import Scores


def f_test(
    explained: np.ndarray,
    residual: np.ndarray,
    df_model: np.ndarray | int,
    df_residual: np.ndarray | int,
) -> Scores:
    """Return F and its p-value from two sums of squares; (0, 1) where there is no test."""
    testable = (explained > 0) & (df_model > 0) & (df_residual > 0)
    with np.errstate(all="ignore"):
        statistics = np.where(
            testable, explained / residual * df_residual / df_model, 0
        )
    pvalues = f_survival(df_model, df_residual, statistics)
    return statistics, np.where(testable, pvalues, 1)


def f_tail(r_squared: np.ndarray, n_rows: Any, df: Any) -> np.ndarray:
    return f_test(r_squared, 1 - r_squared, df, n_rows - df - 1)[1]


def correlation_test(correlation: np.ndarray, n: np.ndarray) -> Scores:
    # Within rounding of 1 is 1, so that a perfect fit gets the same p-value each way.
    strength = np.where(np.abs(correlation) > 1 - 1e-15, 1, np.abs(correlation))
    return f_test(strength**2, (1 - strength) * (1 + strength), 1, n - 2)


_BULK = 0.01
_DEGREES = (22, 30, 40)
_TOLERANCE = 5e-12
_FEWEST_COLUMNS = 2048  # fewer would not repay the fitting


def f_survival(
    df_model: np.ndarray | int, df_residual: np.ndarray | int, statistics: np.ndarray
) -> np.ndarray:
    """Return the upper tail of F, which on wide X costs more than the sums.

    Most columns are useless, with p-values above 0.01. A polynomial through SciPy's values
    gives those several times faster. All smaller p-values come from SciPy itself.
    """
    fitted = None
    if (
        statistics.size >= _FEWEST_COLUMNS
        and np.size(df_model) == np.size(df_residual) == 1
    ):
        fitted = _polynomial(
            np.asarray(df_model).item(), np.asarray(df_residual).item()
        )
    if fitted is None:
        return special.fdtrc(df_model, df_residual, statistics)
    largest, coefficients = fitted
    # The tail is smooth in the root of F, which is mapped to [-1, 1].
    position = np.sqrt(np.minimum(statistics, largest) * (4 / largest)) - 1
    pvalues = np.minimum(chebyshev.chebval(position, coefficients), 1)
    beyond = (statistics > largest) | (statistics == 0)
    pvalues[beyond] = special.fdtrc(df_model, df_residual, statistics[beyond])
    return pvalues


@lru_cache(maxsize=64)
def _polynomial(df_model: float, df_residual: float) -> tuple[float, np.ndarray] | None:
    """Return the largest F that it serves and its coefficients, if it is accurate."""
    if min(df_model, df_residual) < 1:
        return None
    largest = special.fdtri(df_model, df_residual, 1 - _BULK)

    def exact(position: Any) -> Any:
        return special.fdtrc(df_model, df_residual, largest * ((position + 1) / 2) ** 2)

    checks = chebyshev.chebpts2(64)
    expected = exact(checks)
    for degree in _DEGREES:
        coefficients = chebyshev.chebinterpolate(exact, degree)
        errors = chebyshev.chebval(checks, coefficients) / expected - 1
        if np.abs(errors).max() < _TOLERANCE:
            return largest, coefficients
    return None


def one_sided(two_sided: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Take one tail of a symmetric null. `direction` is positive where the effect is in it."""
    return np.where(direction > 0, two_sided / 2, 1 - two_sided / 2)
