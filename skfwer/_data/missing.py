"""Recognise a missing value, whichever library wrote it."""

from typing import Any

import numpy as np


def is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.frompyfunc(_is_missing, 1, 1)(values).astype(bool)
    return values != values


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True
    except (ValueError, ArithmeticError):  # an array, or a signalling Decimal NaN
        return not np.ndim(value)
