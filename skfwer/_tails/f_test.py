"""The F test that ANOVA and linear regression share."""

from typing import Any

import numpy as np

from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import Moments
from skfwer._tails.f_distribution import f_survival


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


def f_tail(r_squared: np.ndarray, n_rows: Any, df_model: Any) -> np.ndarray:
    return f_test(r_squared, 1 - r_squared, df_model, n_rows - df_model - 1)[1]


def correlation_test(correlation: np.ndarray, n: np.ndarray) -> Scores:
    # Within rounding of 1 is 1, so that a perfect fit gets the same p-value each way.
    strength = np.where(np.abs(correlation) > 1 - 1e-15, 1, np.abs(correlation))
    return f_test(strength**2, (1 - strength) * (1 + strength), 1, n - 2)


def regression_test(moments: Moments) -> Scores:
    assert moments.correlation is not None
    return correlation_test(moments.correlation, moments.n[0])
