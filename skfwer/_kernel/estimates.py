"""Effects in the user's units, with their standard errors."""

from typing import Any, NamedTuple

import numpy as np

from skfwer._kernel.moments import Moments


class Estimates(NamedTuple):
    tests: list[str]  # in words
    which: np.ndarray  # of those each column had
    values: np.ndarray
    errors: np.ndarray
    name: str  # of what is estimated


def from_correlation(
    r: np.ndarray, unit: np.ndarray, df: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Give the least-squares coefficient, if it is `unit` for a correlation of 1."""
    with np.errstate(all="ignore"):
        unit = np.where((unit > 0) & np.isfinite(unit) & (df > 0), unit, np.nan)
        return r * unit, np.sqrt(np.maximum(1 - r * r, 0) / df) * unit


def difference_of_means(moments: Moments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return that of two classes, their spreads, and the unit of both."""
    means, spreads, unit = moments.standardised()
    return (
        np.where(moments.n.min(axis=0) > 0, means[1] - means[0], np.nan),
        spreads,
        unit,
    )
