"""y as an array with one entry for each row of X."""

from typing import Any

import numpy as np
from scipy import sparse


def as_target(y: Any, n_rows: int) -> np.ndarray:
    """Return y with nothing missing. One column becomes 1-D; several stay 2-D."""
    values = y.toarray() if sparse.issparse(y) else np.asarray(y)
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(
            f"X and y have inconsistent lengths: X has {n_rows} rows, and y has shape "
            f"{values.shape}."
        )
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    # In a list of strings NumPy would turn NaN into the label "nan".
    listed_text = isinstance(y, list | tuple) and values.dtype.kind in "US"
    missing = _missing(np.asarray(y, dtype=object) if listed_text else values)
    if np.ma.isMaskedArray(y):
        missing |= np.ma.getmaskarray(y)
    if missing.any():
        raise ValueError(
            "y contains a missing value (NaN or None), first in row "
            f"{np.argwhere(missing)[0, 0]}. Drop the rows that have no target."
        )
    values = _unboxed(values)
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise ValueError(
            f"y contains inf in row {np.argwhere(np.isinf(values))[0, 0]}."
        )
    return values[:, 0] if values.shape[1:] == (1,) else values


def _missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.frompyfunc(_is_missing, 1, 1)(values).astype(bool)
    return values != values


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def _unboxed(values: np.ndarray) -> np.ndarray:
    """Give Python objects that are all strings, or all numbers, their NumPy dtype."""
    if values.dtype.kind != "O":
        return values
    kinds = set(map(type, values.flat))
    for family in (str, (int, float, np.number, np.bool_)):
        if all(issubclass(kind, family) for kind in kinds):
            return np.array(values.tolist())
    return values
