"""Look through the X and y of a fit."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from skfwer._input.columns import Column, read_column
from skfwer._input.features import Features, MixedColumns
from skfwer._input.misread.labels import warn_of_misread_classes
from skfwer._input.misread.values import warn_of_missing_codes, warn_of_repeated_rows
from skfwer._input.target import Classes, Survival


def warn_of_misread_data(
    X: Features,
    names: Sequence[object],
    y: Column | None,
    target_type: type,
    *,
    may_repeat: bool = False,
) -> None:
    """`names` are those of the columns of X, if it has any."""
    if isinstance(X, MixedColumns):
        names = [names[j] for j in np.flatnonzero(~X.categorical).tolist()]
        X = X.numeric
    if X.shape[1]:
        warn_of_missing_codes(X, "X", names)
        if not may_repeat:
            warn_of_repeated_rows(X, y.values if y else None)
    if y is None or target_type is Survival or y.values.dtype.names:
        return
    if y.values.ndim == 1:
        _warn_of_misread_target(y.values, "y", target_type)
        return
    for name, column in y.parts or enumerate(map(read_column, y.values.T)):
        _warn_of_misread_target(column.values, f"The column {name!r} of y", target_type)


def _warn_of_misread_target(values: NDArray, name: str, target_type: type) -> None:
    if values.dtype.kind not in "iuf":
        warn_of_misread_classes(values, name)
    elif target_type is not Classes:
        warn_of_missing_codes(values[:, None], name)
    elif values.min() <= -9 or values.max() >= 99:
        warn_of_misread_classes(np.unique(values), name)
