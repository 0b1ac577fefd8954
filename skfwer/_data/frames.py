"""pandas and polars frames."""

import sys
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.errors import ColumnError
from skfwer._utils.extras import is_instance
from skfwer._utils.warnings import warn

_NUMERIC_OBJECTS = {
    "boolean",
    "decimal",
    "empty",
    "floating",
    "integer",
    "mixed-integer-float",
}


def frame_library(X: Any) -> str | None:
    """Return "pandas" or "polars" for a frame of that library, or else None."""
    libraries = ("pandas", "polars")
    return next((name for name in libraries if is_instance(X, name, "DataFrame")), None)


def is_categorical(column: Any) -> bool:
    """Whether a pandas or polars column is declared to hold categories."""
    name = str(getattr(column, "dtype", ""))
    return name.startswith(("category", "Categorical", "Enum", "dictionary"))


def column_names(X: Any) -> Any:
    return X.columns if frame_library(X) else None


def distinct_text_names(X: Any) -> np.ndarray | None:
    """Return the column names of a frame, if they are all strings and all differ."""
    if not frame_library(X):
        return None
    names = np.array(X.columns, dtype=object)
    plain = set(map(type, names)) == {str} and len(set(names)) == len(names)
    return names if plain else None


def other_labels(X: Any) -> np.ndarray | None:
    """Return, as text, the labels of a pandas frame's columns, if they are no positions."""
    if frame_library(X) != "pandas":
        return None
    labels = list(map(str, X.columns))
    return None if labels == list(map(str, range(len(labels)))) else np.array(labels)


def warn_if_reordered(X: Any, **by_row: Any) -> None:
    if frame_library(X) != "pandas":
        return
    for name, values in by_row.items():
        if not any(
            is_instance(values, "pandas", kind) for kind in ("Series", "DataFrame")
        ):
            continue
        ours, theirs = X.index, values.index
        if (
            len(ours) == len(theirs)
            and not ours.equals(theirs)
            and set(ours) == set(theirs)
        ):
            warn(
                f"{name} has the index of X in another order, but rows are paired by "
                f"position. To pair them by index, pass {name}.loc[X.index]."
            )


def take_columns(frame: Any, mask: np.ndarray) -> Any:
    if frame_library(frame) == "pandas":
        return frame.take(np.flatnonzero(mask), axis=1)
    if not mask.any():
        return frame.drop(frame.columns)  # keeps the height, which a select loses
    return frame[:, np.flatnonzero(mask).tolist()]


def frame_values(frame: Any) -> Any:
    """Return the numbers of a frame, with NaN for what is missing."""
    if frame_library(frame) == "pandas":
        return _pandas_values(frame)
    return _polars_values(frame)


def refuse_dates(frame: Any) -> None:
    if frame_library(frame) == "pandas":
        names = [name for name, column in frame.items() if _holds_dates(column)]
    else:
        names = [name for name, dtype in frame.schema.items() if dtype.is_temporal()]
    if names:
        listed = ", ".join(map(repr, names))
        subject = (
            f"Columns {listed} of X are" if names[1:] else f"Column {listed} of X is"
        )
        raise ValueError(
            f"{subject} not numeric: dates, times and durations cannot be tested. Turn them "
            "into numbers, such as days since a start, or drop them."
        )


def _holds_dates(column: Any) -> bool:
    if column.dtype.kind in "biuf" or is_categorical(column):
        return False
    held = sys.modules["pandas"].api.types.infer_dtype(column.dropna().astype(object))
    return column.dtype.kind in "mM" or held.startswith(("date", "time", "period"))


def _not_numeric(frame: Any, position: int, dtype: Any) -> ColumnError:
    refuse_dates(frame)
    return ColumnError(
        position, f"is not numeric (dtype {dtype}). Encode it as numbers, or drop it."
    )


def _pandas_values(frame: Any) -> Any:
    pandas = sys.modules["pandas"]
    dtypes = frame.dtypes.to_numpy()
    distinct = set(dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in distinct):
        return frame.to_numpy(dtype=np.result_type(*distinct))
    if all(map(_is_sparse_around_zero, distinct)):
        return _sparse_values([column.array for _, column in frame.items()])

    values = np.empty(frame.shape, order="F")
    for position, (_, column) in enumerate(frame.items()):
        column = plain_column(column)
        if column.dtype.kind not in "biuf":
            held = pandas.api.types.infer_dtype(column.dropna().astype(object))
            if held not in _NUMERIC_OBJECTS:
                raise _not_numeric(frame, position, column.dtype)
            column = column.astype(object).where(column.notna(), np.nan)
        values[:, position] = column.to_numpy(dtype=float, na_value=np.nan)
    return values


def _is_sparse_around_zero(dtype: Any) -> bool:
    if not isinstance(dtype, sys.modules["pandas"].SparseDtype):
        return False
    fill = dtype.fill_value
    return dtype.kind in "biuf" and isinstance(fill, Real | np.bool_) and fill == 0


def _sparse_values(columns: list[Any]) -> Any:
    data = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate(
        [column.sp_index.to_int_index().indices for column in columns]
    )
    indptr = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    return sparse.csc_matrix(
        (data, rows, indptr), (len(columns[0]), len(columns))
    ).tocsr()


def plain_column(column: Any) -> Any:
    """Make a sparse pandas column dense, which pandas cannot if its fill value is NA."""
    pandas = sys.modules["pandas"]
    if not isinstance(column.dtype, pandas.SparseDtype):
        return column
    values = np.full(len(column), column.array.fill_value, dtype=object)
    values[column.array.sp_index.to_int_index().indices] = column.array.sp_values
    return pandas.Series(values).infer_objects()


def _polars_values(frame: Any) -> np.ndarray:
    polars = sys.modules["polars"]
    dtypes = frame.dtypes
    distinct = set(dtypes)
    others = {polars.Boolean, polars.Null}
    refused = {d for d in distinct if not d.is_numeric() and d not in others}
    if refused:
        position = next(j for j, dtype in enumerate(dtypes) if dtype in refused)
        raise _not_numeric(frame, position, dtypes[position])
    if len(distinct) == 1 and not dtypes[0].is_decimal():
        values = frame.to_numpy()
        if values.dtype.kind in "biuf":
            return values
    return frame.cast(polars.Float64).to_numpy()
