"""pandas, polars and Arrow frames.

narwhals reads the columns, one by one. The frame itself is asked directly: narwhals refuses
repeated names, and takes a hundred times as long to list the dtypes of a wide pandas frame.
"""

import sys
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skfwer._data.columns import Column, plain_column, read_column
from skfwer._data.matrix import ColumnError
from skfwer._utils.modules import is_instance
from skfwer._utils.warnings import warn

_FRAMES = [
    ("pandas", "DataFrame"),
    ("polars", "DataFrame"),
    ("pyarrow", "Table"),
    ("pyarrow", "RecordBatch"),
]


def frame_library(X: Any) -> str | None:
    """Return "pandas", "polars" or "pyarrow" for a frame of that library, or else None."""
    return next(
        (library for library, name in _FRAMES if is_instance(X, library, name)), None
    )


def column_names(X: Any) -> Any:
    library = frame_library(X)
    return X.schema.names if library == "pyarrow" else X.columns if library else None


def column_at(frame: Any, position: int) -> Any:
    library = frame_library(frame)
    if library == "pandas":
        return frame.iloc[:, position]
    return frame.to_series(position) if library == "polars" else frame.column(position)


def distinct_text_names(X: Any) -> np.ndarray | None:
    """Return the column names of a frame, if they are all strings and all differ."""
    if not frame_library(X):
        return None
    names = np.array(column_names(X), dtype=object)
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
    if frame_library(frame) == "pyarrow":
        return frame.select(np.flatnonzero(mask).tolist())
    if not mask.any():
        return frame.drop(frame.columns)  # keeps the height, which a select loses
    return frame[:, np.flatnonzero(mask).tolist()]


def take_rows(table: Any, rows: np.ndarray) -> Any:
    if isinstance(table, dict):
        return {name: take_rows(column, rows) for name, column in table.items()}
    if isinstance(table, list | tuple):
        return [table[row] for row in rows]
    if sparse.issparse(table):
        return table.tocsr()[rows]
    return (
        table.take(rows)
        if hasattr(table, "take") and not isinstance(table, np.ndarray)
        else table[rows]
    )


def other_columns(frame: Any) -> dict[int, Column]:
    """Read, by position, the columns that NumPy cannot take as they are."""
    library = frame_library(frame)
    if library == "pandas":
        dtypes = frame.dtypes.to_numpy()
        distinct = set(dtypes)
        if all(map(_is_sparse_around_zero, distinct)):
            return {}
        others = {
            d for d in distinct if not isinstance(d, np.dtype) or d.kind not in "biuf"
        }
    elif library == "polars":
        dtypes = frame.dtypes
        others = {
            d
            for d in set(dtypes)
            if not (d.is_float() or d.is_integer()) or "128" in str(d)
        }
    else:
        dtypes, types = frame.schema.types, sys.modules["pyarrow"].types
        others = {
            d for d in set(dtypes) if not (types.is_floating(d) or types.is_integer(d))
        }
    positions = (
        [j for j, dtype in enumerate(dtypes) if dtype in others] if others else []
    )
    return {j: read_column(column_at(frame, j)) for j in positions}


def frame_values(frame: Any, others: dict[int, Column]) -> Any:
    """Return the numbers of a frame, with NaN for what is missing."""
    if not others:
        return _plain_values(frame)
    refuse_dates(frame, others)
    for position, column in others.items():
        if column.kind != "amount":
            dtype = nw.from_native(
                plain_column(column_at(frame, position)), series_only=True
            ).dtype
            raise ColumnError(
                position,
                f"is not numeric (dtype {dtype}). Encode it as numbers, or drop it.",
            )
    if len(others) == frame.shape[1] and all(
        c.values.dtype == bool for c in others.values()
    ):
        return np.array([column.values for column in others.values()]).T
    values = np.empty(frame.shape, order="F")
    for position, column in others.items():
        values[:, position] = column.floats()
    if (plain := ~np.isin(np.arange(frame.shape[1]), list(others))).any():
        values[:, plain] = _plain_values(take_columns(frame, plain))
    return values


def _plain_values(frame: Any) -> Any:
    library = frame_library(frame)
    if library == "pyarrow":
        return np.array([np.asarray(column) for column in frame.columns]).T
    if library == "polars":
        floats = sys.modules["polars"].Float64
        return (frame if len(set(frame.dtypes)) == 1 else frame.cast(floats)).to_numpy()
    dtypes = set(frame.dtypes.to_numpy())
    if all(map(_is_sparse_around_zero, dtypes)):
        return _sparse_values([column.array for _, column in frame.items()])
    return frame.to_numpy(dtype=np.result_type(*dtypes))


def refuse_dates(frame: Any, columns: dict[int, Column]) -> None:
    dates = [j for j, c in columns.items() if c.kind == "date" and not c.categorical]
    names = [column_names(frame)[position] for position in dates]
    if names:
        listed = ", ".join(map(repr, names))
        subject = (
            f"Columns {listed} of X are" if names[1:] else f"Column {listed} of X is"
        )
        raise ValueError(
            f"{subject} not numeric: dates, times and durations cannot be tested. Turn them "
            "into numbers, such as days since a start, or drop them."
        )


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
