"""Read `groups` and `covariates`."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.columns import computed, number_rows
from skfwer._data.frames import column_at, column_names, frame_library
from skfwer._data.misread import warn_of_misread
from skfwer._data.target import as_target, complete_column
from skfwer._utils.modules import is_instance
from skfwer._utils.warnings import warn

_MOST_DATES = 30  # that are taken for batches
_AS_AMOUNT = (
    "To allow for a trend, give numbers, such as days since a start; to allow for each "
    "value, give a categorical dtype."
)


class Covariates(NamedTuple):
    factors: list[np.ndarray]  # each holds the codes 0, 1, ... of its levels
    amounts: list[np.ndarray]


def read_groups(groups: Any, n_rows: int) -> np.ndarray:
    """Number the groups as they first appear."""
    _refuse_names(groups, n_rows, "groups")
    if isinstance(groups, list | tuple):  # NumPy would make one label of 1 and "1"
        groups = np.fromiter(groups, object, len(groups))
    return number_rows(as_target(groups, n_rows, "groups"))


def read_covariates(covariates: Any, n_rows: int) -> Covariates:
    _refuse_names(covariates, n_rows, "covariates")
    result, columns, dated = Covariates([], []), {}, []
    for label, given in _columns(covariates):
        name = "covariates" if label is None else f"column {label!r} of covariates"
        columns[name] = column = complete_column(given, n_rows, name)
        if column.values.ndim != 1:
            raise ValueError(
                f"covariates must be 1-D or 2-D; {name} has shape {column.values.shape}."
            )
        codes = number_rows(column.values)
        if (
            column.kind == "date"
            and not column.categorical
            and codes.max() >= min(_MOST_DATES, n_rows / 3)
        ):
            if column.values.dtype.kind in "mM":
                raise ValueError(f"{name} holds many dates or durations. {_AS_AMOUNT}")
            dated.append(name)
        # With two values a line and a factor are the same, and a factor shuffles exactly.
        if (
            column.categorical
            or column.values.dtype.kind not in "biuf"
            or codes.max() < 2
        ):
            result.factors.append(codes)
        else:
            result.amounts.append(column.values.astype(float))
    warn_of_misread(columns, "covariates")
    if dated:
        warn(
            f"Each of the many dates in {', '.join(dated)} is a level of a factor. {_AS_AMOUNT}"
        )
    return result


def _refuse_names(given: Any, n_rows: int, name: str) -> None:
    names = [given] if isinstance(given, str) else given
    listed = isinstance(names, list | tuple) or is_instance(names, "pandas", "Index")
    if (
        listed
        and 0 < len(names) < n_rows / 2
        and all(isinstance(each, str) for each in names)
    ):
        raise ValueError(
            f"{name} looks like names of columns. Pass their values, one for each row, as in "
            f"{name}=table[{given if isinstance(given, str) else list(given)!r}], and leave "
            "those columns out of X."
        )


def _columns(covariates: Any) -> Iterable[tuple[Any, Any]]:
    """Return the columns with their labels; a lone column has the label None."""
    if frame_library(covariates):
        names = column_names(covariates)
        return [(name, column_at(covariates, j)) for j, name in enumerate(names)]
    if isinstance(covariates, Mapping):
        return [(name, _keeping_types(column)) for name, column in covariates.items()]
    if isinstance(covariates, np.ndarray) and covariates.dtype.names:
        return [(name, covariates[name]) for name in covariates.dtype.names]
    if sparse.issparse(covariates):
        return enumerate(covariates.toarray().T)
    covariates = _keeping_types(covariates)
    if len(getattr(covariates, "shape", ())) < 2:
        return [(None, covariates)]
    table = computed(covariates)
    return enumerate(
        (table if np.ma.isMaskedArray(table) else np.asarray(table)).swapaxes(0, 1)
    )


def _keeping_types(values: Any) -> Any:
    """Let numbers beside text stay numbers."""
    return (
        np.array(values, dtype=object) if isinstance(values, list | tuple) else values
    )
