"""The inflation of a plain column by a series, which halves the fit of the wine data.

With standardised x and y, and q the normal quantile of the threshold, let

    a = skew(x) skew(y) q³ / (6 √n),   b = kurt(x) kurt(y) q⁴ / (24 n),

with excess kurtoses. The tail of their correlation is then about exp(a + b - 4.5 a² / q²) times
that of normal data: these are the first terms of Cramér's series. It is trusted only while they
are small, no single row can make the tail, and n is well above q². Without those guards it
misses the worst columns.

References
----------
Petrov, V. V. (1975). Sums of Independent Random Variables. Springer.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.sums import standardised

# These change results.

_MAX_SKEW_TERM = 0.7
# A negative term makes the tail lighter, so that an error in it counts for less.
_MIN_KURTOSIS_TERM = -1.2
_MAX_KURTOSIS_TERM = 0.4
_MAX_ROW_TERM = 3.5  # q max|x| max|y| / √n
_MIN_ROWS = 4  # times q²; at 2 the series was four times off


class Cumulants(NamedTuple):
    skewness: NDArray
    kurtosis: NDArray  # the excess
    farthest: NDArray  # the largest size of a standardised value

    @classmethod
    def of(cls, columns: NDArray) -> "Cumulants":
        """A column with NaN gets NaN, and so is not plain."""
        x = standardised(columns) * np.sqrt(len(columns))
        squares = x * x
        farthest = np.sqrt(squares.max(axis=0))
        if columns.dtype.kind == "f":
            farthest[np.isnan(columns).any(axis=0)] = np.nan
        skewness = np.einsum("ij,ij->j", squares, x) / len(x)
        return cls(
            skewness, np.einsum("ij,ij->j", squares, squares) / len(x) - 3, farthest
        )

    @classmethod
    def of_indicators(cls, shares: NDArray) -> "Cumulants":
        variance = shares * (1 - shares)
        farthest = np.maximum(shares, 1 - shares) / np.sqrt(variance)
        return cls((1 - 2 * shares) / np.sqrt(variance), 1 / variance - 6, farthest)


def plain_inflations(x: Cumulants, y: Cumulants, n_rows: int, pvalue: float) -> NDArray:
    """Return one for each contrast of y and each column, or NaN where the series will not do.

    `pvalue` is the two-sided tail of the correlation on normal data.
    """
    q = -special.ndtri(pvalue / 2)
    a = np.outer(y.skewness, x.skewness) * q**3 / (6 * np.sqrt(n_rows))
    b = np.outer(y.kurtosis, x.kurtosis) * q**4 / (24 * n_rows)
    is_plain = np.outer(y.farthest, x.farthest) * q / np.sqrt(n_rows) < _MAX_ROW_TERM
    is_plain &= (
        (np.abs(a) < _MAX_SKEW_TERM)
        & (b > _MIN_KURTOSIS_TERM)
        & (b < _MAX_KURTOSIS_TERM)
    )
    is_plain &= n_rows >= _MIN_ROWS * q**2
    a = np.where(is_plain, a, np.nan)
    return np.cosh(a) * np.exp(np.minimum(b, 1) - 4.5 * a**2 / q**2)
