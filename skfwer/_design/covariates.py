"""Read `groups` and `covariates`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.columns import number_rows
from skfwer._data.frames import column_at, column_names, frame_library
from skfwer._data.target import as_target, complete_column


class Covariates(NamedTuple):
    factors: list[np.ndarray]  # each holds the codes 0, 1, ... of its levels
    amounts: list[np.ndarray]


def read_groups(groups: Any, n_rows: int) -> np.ndarray:
    """Number the groups as they first appear."""
    if isinstance(groups, list | tuple):  # NumPy would make one label of 1 and "1"
        groups = np.fromiter(groups, object, len(groups))
    return number_rows(as_target(groups, n_rows, "groups"))


def read_covariates(covariates: Any, n_rows: int) -> Covariates:
    result = Covariates([], [])
    for name, column in _columns(covariates):
        column = complete_column(column, n_rows, name)
        values = column.values
        if values.ndim != 1:
            raise ValueError(
                f"covariates must be 1-D or 2-D; {name} has shape {values.shape}."
            )
        if values.dtype.kind in "mM" and not column.categorical:
            raise ValueError(
                f"{name} holds dates or durations. Give it as numbers to allow for a trend, "
                "or as text to allow for each value."
            )
        codes = number_rows(values)
        # With two values a line and a factor are the same, and a factor shuffles exactly.
        if column.categorical or values.dtype.kind not in "biuf" or codes.max() < 2:
            result.factors.append(codes)
        else:
            result.amounts.append(values.astype(float))
    return result


def _columns(covariates: Any) -> list[tuple[str, Any]]:
    named: Iterable[tuple[Any, Any]]
    if frame_library(covariates):
        names = column_names(covariates)
        named = ((name, column_at(covariates, j)) for j, name in enumerate(names))
    elif sparse.issparse(covariates):
        named = enumerate(covariates.toarray().T)
    else:
        if isinstance(covariates, list | tuple):  # numbers beside text stay numbers
            covariates = np.array(covariates, dtype=object)
        if np.ndim(covariates) < 2:
            return [("covariates", covariates)]
        table = (
            covariates if np.ma.isMaskedArray(covariates) else np.asarray(covariates)
        )
        named = enumerate(table.swapaxes(0, 1))
    return [(f"column {name!r} of covariates", column) for name, column in named]
