"""The upper tail of the F distribution, which on wide X costs more than the sums.

Most columns are useless, with p-values above 0.01. A polynomial through SciPy's values
gives those several times faster. All smaller p-values come from SciPy itself.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

_BULK = 0.01
_DEGREES = (22, 30, 40)
_TOLERANCE = 5e-12
_FEWEST_COLUMNS = 2048  # fewer would not repay the fitting


def f_survival(
    df_model: np.ndarray | int, df_residual: np.ndarray | int, statistics: np.ndarray
) -> np.ndarray:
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
