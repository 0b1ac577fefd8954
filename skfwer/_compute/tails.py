"""From a statistic to its nominal p-value: the tails of F and chi-squared, and one side."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.interpolate import CubicSpline

from skfwer._input.matrix import Pair

Df: TypeAlias = NDArray | int  # degrees of freedom

# These change results.

_NORMAL_DF = 1e12  # at which Student's t is normal to twelve digits

# These change only speed or memory.

# The spline of the F tail spans nearly all null statistics, and repays its 2,000 knots from
# about twice as many values.
_SPLINE_END = 8
_KNOTS_PER_UNIT = 256
_MAX_SPLINE_DF = 10
_MIN_SPLINE_VALUES = 4096


def f_test(
    explained: NDArray, residual: NDArray, df_model: Df, df_residual: Df
) -> Pair:
    """Return F = (explained / df_model) / (residual / df_residual), and its p-value.

    Where there is no test they are 0 and 1.
    """
    testable = (explained > 0) & (df_model > 0) & (df_residual > 0)
    with np.errstate(all="ignore"):
        statistic = np.where(testable, explained / residual * df_residual / df_model, 0)
    return statistic, np.where(
        testable, _f_survival(statistic, df_model, df_residual), 1
    )


def _f_survival(statistic: NDArray, df_model: Df, df_residual: Df) -> NDArray:
    """Return P(F > statistic). If many share their df, the bulk comes from a cubic spline.

    That is right to ten digits. Without it a fit on 100 x 500,000 takes 1.3 times as long.
    """
    dfs = np.append(df_model, df_residual)
    is_shared = len(dfs) == 2 and dfs.min() > 0 and dfs[0] <= _MAX_SPLINE_DF
    if not is_shared or statistic.size < _MIN_SPLINE_VALUES:
        return special.fdtrc(df_model, df_residual, statistic)
    root = np.sqrt(dfs[0] * np.fmin(statistic, _SPLINE_END**2))
    far = ~(root < _SPLINE_END)
    knot = (np.where(far, 0, root) * _KNOTS_PER_UNIT).astype(np.intp)
    a, b, c, d = _log_f_spline(*dfs.tolist()).take(knot, axis=1)
    h = root - knot / _KNOTS_PER_UNIT
    pvalue = np.exp(np.minimum(((a * h + b) * h + c) * h + d, 0))
    pvalue[far] = special.fdtrc(*dfs, statistic[far])
    return pvalue


@lru_cache(maxsize=16)
def _log_f_spline(df_model: float, df_residual: float) -> NDArray:
    """Return the coefficients of log p as a function of the root of df_model F."""
    knots = np.arange(_SPLINE_END * _KNOTS_PER_UNIT + 1) / _KNOTS_PER_UNIT
    pvalues = special.fdtrc(df_model, df_residual, knots**2 / df_model)
    return CubicSpline(knots, np.log(pvalues)).c


def r_squared_at(pvalue: NDArray | float, df_model: Df, df_residual: Df) -> NDArray:
    """Return the R² that has this p-value in an F test, by the inverse of the beta's tail."""
    return special.betainccinv(df_model / 2, df_residual / 2, pvalue)


def t_at(pvalue: float, df: NDArray) -> NDArray:
    """Return the t that has this two-sided p-value, from t² = df R² / (1 - R²).

    SciPy 1.12's own inverse of Student's t hangs when two threads call it at once.
    """
    df = np.where(df > 0, np.minimum(df, _NORMAL_DF), np.nan)
    r_squared = r_squared_at(pvalue, 1, df)
    with np.errstate(divide="ignore"):
        return np.sqrt(df * r_squared / (1 - r_squared))


@dataclass(frozen=True)
class FTail:
    """The p-value of R², for a regression on `df` terms and an intercept.

    Under the null hypothesis R² is Beta(df / 2, (n - df - 1) / 2), which is the F test.
    """

    extra_rows: float = 0  # that a prior on the variance counts for

    def __call__(self, r_squared: NDArray, n_rows: NDArray, df: Df) -> NDArray:
        df_residual = n_rows + self.extra_rows - df - 1
        return f_test(r_squared, np.maximum(1 - r_squared, 0), df, df_residual)[1]

    def critical(self, pvalue: float, n_rows: NDArray, df: NDArray) -> NDArray:
        """Return the R² that has this p-value, or inf if there is no test."""
        df_residual = n_rows + self.extra_rows - df - 1
        r_squared = r_squared_at(pvalue, df, df_residual)
        return np.where((df > 0) & (df_residual > 0), r_squared, np.inf)


@dataclass(frozen=True)
class ChiSquaredTail:
    """The p-value of R², if (n - `rows_lost`) R² is chi-squared."""

    rows_lost: int = 0

    def __call__(self, r_squared: NDArray, n_rows: NDArray, df: Df) -> NDArray:
        statistic = np.maximum(n_rows - self.rows_lost, 0) * r_squared
        return special.chdtrc(np.maximum(df, 1), statistic)

    def critical(self, pvalue: float, n_rows: NDArray, df: NDArray) -> NDArray:
        with np.errstate(divide="ignore"):
            statistic = special.chdtri(np.maximum(df, 1), pvalue)
            return statistic / np.maximum(n_rows - self.rows_lost, 0)


NominalTail = FTail | ChiSquaredTail
F_TAIL = FTail()


def one_sided(two_sided: NDArray, direction: NDArray) -> NDArray:
    """Take one tail of a symmetric null. `direction` is positive where the effect is in it."""
    return np.where(direction > 0, two_sided / 2, 1 - two_sided / 2)


def on_side(
    side: int, two_sided: NDArray, effect: NDArray, testable: NDArray | bool
) -> NDArray:
    """Return the p-values for effects of the sign `side`, or for both signs if that is 0.

    An effect of exactly 0 has the one-sided p-value 1/2, unless the column allows no test.
    """
    if not side:
        return two_sided
    return np.where((effect != 0) | testable, one_sided(two_sided, side * effect), 1)
