"""Weights of hypotheses: a procedure runs on p / w, with sums of weights for counts."""

from collections.abc import Callable
from typing import Any

import numpy as np


def checked_weights(
    weights: Any, s: int, name: str, label: Callable[[int], Any] = int
) -> np.ndarray:
    """Return them with mean 1. `label` names the feature at a position."""
    try:
        values = np.ma.filled(np.asanyarray(weights).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from error
    if values.shape != (s,):
        raise ValueError(
            f"{name} must have the length {s}, one for each feature; got shape {values.shape}."
        )
    for problem, faulty in [
        ("missing (NaN)", np.isnan(values)),
        ("infinite", np.isinf(values)),
        ("negative", values < 0),
    ]:
        if faulty.any():
            raise ValueError(
                f"{name} has a weight that is {problem}, for feature "
                f"{label(int(faulty.argmax()))!r}."
            )
    if s and not values.any():
        raise ValueError(f"{name} are all zero, so nothing could be selected.")
    values /= values.max(initial=0)  # so that equal weights become exactly 1
    return values * (s / values.sum()) if s else values


def weighted(pvalues: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return p / w, which is inf for a weight of 0."""
    if weights is None:
        return pvalues
    with np.errstate(all="ignore"):
        return np.where((weights > 0) | np.isnan(pvalues), pvalues / weights, np.inf)


def largest_sums(weights: np.ndarray) -> np.ndarray:
    """Return W(n), the sum of the n largest weights, for n = 0..s."""
    return np.r_[0, np.cumsum(np.sort(weights)[::-1])]
