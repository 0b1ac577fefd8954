"""Check what a score function from elsewhere returns."""

from functools import partial
from typing import Any

import numpy as np

from skfwer._kernel.measure import Scores


def function_name(function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", None) or repr(function)


def unpack(output: Any, function: Any) -> tuple[Any, Any]:
    if hasattr(output, "statistic") and hasattr(output, "pvalue"):
        return output.statistic, output.pvalue
    if isinstance(output, tuple | list) and len(output) == 2 and output[1] is not None:
        return output[0], output[1]
    raise ValueError(
        f"{function_name(function)} returned no p-values, and an error rate cannot be "
        "controlled without them. It must return (statistics, pvalues), or an object "
        "with .statistic and .pvalue; see skfwer.scores for functions that do."
    )


def checked_output(output: Any, function: Any, n_columns: int) -> Scores:
    """Return new float64 arrays with one statistic and one p-value for each column."""
    name = function_name(function)
    statistics, pvalues = unpack(output, function)
    statistics = _as_vector(statistics, f"{name} returned statistics", n_columns)
    pvalues = _as_vector(pvalues, f"{name} returned p-values", n_columns)
    outside = (pvalues < 0) | (pvalues > 1)
    if outside.any():
        raise ValueError(
            f"{name} returned the p-value {pvalues[outside][0]}, outside [0, 1]. The "
            "order must be (statistics, pvalues)."
        )
    return statistics, pvalues


def _as_vector(values: Any, what: str, n_columns: int) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        vector = np.ma.filled(np.asanyarray(values).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} that are not real numbers: {error}") from error
    if vector.shape not in {(n_columns,), (1, n_columns)}:
        raise ValueError(
            f"{what} of shape {vector.shape}, but X has {n_columns} columns and each "
            "needs one."
        )
    return np.asarray(vector).ravel()
