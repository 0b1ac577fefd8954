"""pandas, polars and Arrow frames.

narwhals reads the columns, one by one. The frame itself is asked directly: narwhals refuses
repeated names, and takes a hundred times as long to list the dtypes of a wide pandas frame.
"""

import importlib
import sys
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._input.columns import (
    Column,
    column_names,
    frame_library,
    plain_column,
    read_column,
)
from skfwer._input.matrix import Block, ColumnError, Sparse

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa

Frame: TypeAlias = "pd.DataFrame | pl.DataFrame | pa.Table | pa.RecordBatch"
Series: TypeAlias = "pd.Series | pl.Series | pa.Array | pa.ChunkedArray"


# These change only speed or memory.

_MANY_COLUMNS = 16


def column_at(frame: Frame, position: int) -> Series:
    library = frame_library(frame)
    if library == "pandas":
        return frame.iloc[:, position]
    return frame.to_series(position) if library == "polars" else frame.column(position)


def distinct_text_names(X: Frame) -> NDArray | None:
    """Return the column names of a frame, if they are all strings and all differ."""
    names = np.array(column_names(X), dtype=object)
    plain = set(map(type, names)) == {str} and len(set(names)) == len(names)
    return names if plain else None


def other_labels(X: Frame) -> NDArray | None:
    """Return, as text, the labels of a pandas frame's columns, if they are no positions."""
    if frame_library(X) != "pandas":
        return None
    labels = list(map(str, X.columns))
    return None if labels == list(map(str, range(len(labels)))) else np.array(labels)


def take_columns(frame: Frame, mask: NDArray) -> Frame:
    if frame_library(frame) == "pandas":
        return frame.take(np.flatnonzero(mask), axis=1)
    if frame_library(frame) == "pyarrow":
        return frame.select(np.flatnonzero(mask).tolist())
    if not mask.any():
        return frame.drop(frame.columns)  # keeps the height, which a select loses
    return frame[:, np.flatnonzero(mask).tolist()]


def take_rows(table: Any, rows: NDArray) -> Any:
    if isinstance(table, dict):
        return {name: take_rows(column, rows) for name, column in table.items()}
    if isinstance(table, list | tuple):
        return [table[row] for row in rows]
    if sparse.issparse(table):
        return table.tocsr()[rows]
    if hasattr(table, "take") and not isinstance(table, np.ndarray):
        return table.take(rows)
    return table[rows]


def other_columns(frame: Frame) -> dict[int, Column]:
    """Read, by position, the columns that NumPy cannot take as they are."""
    library = frame_library(frame)
    if library == "pandas":
        dtypes = frame.dtypes.to_numpy()
        if all(map(_is_sparse_around_zero, set(dtypes))):
            return {}
    else:
        dtypes = frame.dtypes if library == "polars" else frame.schema.types
    others = {dtype for dtype in set(dtypes) if not _is_plain(dtype, library)}
    if not others:
        return {}
    positions = [j for j, dtype in enumerate(dtypes) if dtype in others]
    if library == "pandas":
        positions = _without_boxed_numbers(frame, dtypes, positions)
    return {j: read_column(column_at(frame, j)) for j in positions}


def _without_boxed_numbers(
    frame: Frame, dtypes: NDArray, positions: list[int]
) -> list[int]:
    """Leave out the columns of objects that hold only numbers, as those of `frame.T` do.

    Read one by one, they would take sixty times as long as a fit.
    """
    boxed = [j for j in positions if dtypes[j] is np.dtype(object)]
    if len(boxed) < _MANY_COLUMNS:
        return positions
    infer = sys.modules["pandas"].api.types.infer_dtype
    columns = np.ascontiguousarray(frame.take(boxed, axis=1).to_numpy().T)
    numbers = "floating", "integer", "mixed-integer-float"
    numeric = {
        j for j, each in zip(boxed, columns, strict=True) if infer(each) in numbers
    }
    return [j for j in positions if j not in numeric]


def _is_plain(dtype: Any, library: str | None) -> bool:
    if library == "pandas":
        if isinstance(dtype, np.dtype):
            return dtype.kind in "biuf"
        # Nullable numbers, or Arrow's.
        return hasattr(dtype, "numpy_dtype") and dtype.kind in "iuf"
    if library == "polars":
        return (dtype.is_float() or dtype.is_integer()) and "128" not in str(dtype)
    types = sys.modules["pyarrow"].types
    return types.is_floating(dtype) or types.is_integer(dtype)


def frame_values(frame: Frame, others: dict[int, Column]) -> Block:
    """Return the numbers of a frame, with NaN for what is missing."""
    if not others:
        return _plain_values(frame)
    refuse_dates(frame, others)
    for position, column in others.items():
        if column.kind != "numeric":
            series = plain_column(column_at(frame, position))
            dtype = nw.from_native(series, series_only=True).dtype
            raise ColumnError(
                position,
                f"is not numeric (dtype {dtype}). Encode it as numbers, or drop it.",
            )
    are_flags = all(column.values.dtype == bool for column in others.values())
    if are_flags and len(others) == frame.shape[1]:
        return np.array([column.values for column in others.values()]).T
    values = np.empty(frame.shape, order="F")
    for position, column in others.items():
        values[:, position] = column.floats()
    plain = ~np.isin(np.arange(frame.shape[1]), list(others))
    if plain.any():
        values[:, plain] = _plain_values(take_columns(frame, plain))
    return values


def _plain_values(frame: Frame) -> Block:
    library = frame_library(frame)
    if library == "pyarrow":
        return np.array([np.asarray(column) for column in frame.columns]).T
    if library == "polars":
        floats = sys.modules["polars"].Float64
        return (frame if len(set(frame.dtypes)) == 1 else frame.cast(floats)).to_numpy()
    dtypes = set(frame.dtypes.to_numpy())
    if all(map(_is_sparse_around_zero, dtypes)):
        return _sparse_values([column.array for _, column in frame.items()])
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes):
        return frame.to_numpy(dtype=np.result_type(*dtypes))
    try:
        return frame.to_numpy(dtype=float, na_value=np.nan)
    except TypeError:  # pandas.NA among objects
        return frame.mask(frame.isna(), np.nan).to_numpy(dtype=float)


def refuse_dates(frame: Frame, columns: dict[int, Column]) -> None:
    dates = [j for j, c in columns.items() if c.kind == "date" and not c.categorical]
    names = [column_names(frame)[position] for position in dates]
    if names:
        listed = ", ".join(map(repr, names))
        subject = ("Columns {} of X are" if names[1:] else "Column {} of X is").format(
            listed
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


def _sparse_values(columns: "list[pd.arrays.SparseArray]") -> Sparse:
    data = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([each.sp_index.to_int_index().indices for each in columns])
    indptr = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    shape = len(columns[0]), len(columns)
    return sparse.csc_array((data, rows, indptr), shape).tocsr()


def as_frame_of(library: str, frame: Frame) -> Frame:
    """Convert a frame to another library, with its dtypes kept and no need for pyarrow."""
    if library == frame_library(frame):
        return frame
    module = importlib.import_module(library)
    if frame_library(frame) == "pyarrow":
        return module.DataFrame(frame) if library == "polars" else frame.to_pandas()
    if library == "polars":
        columns = [column for _, column in frame.items()]
        return module.DataFrame(
            [_in_polars(module, str(j), c) for j, c in enumerate(columns)]
        )
    return module.DataFrame({c.name: _in_pandas(module, c) for c in frame})


def _in_polars(polars: ModuleType, name: str, column: "pd.Series") -> "pl.Series":
    categorical = column.dtype == "category"
    column = plain_column(column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return polars.Series(name, column.to_numpy())
    values = column.astype(object).where(column.notna(), None).tolist()
    series = polars.Series(name, values, strict=False)
    if column.dtype.kind in "biuf":
        numpy_dtype = getattr(column.dtype, "numpy_dtype", float)
        return series.cast(polars.Series(np.empty(0, numpy_dtype)).dtype)
    if not categorical or series.dtype not in (polars.String, polars.Null):
        return series
    levels = column.cat.categories.tolist()
    ordered = column.cat.ordered and all(isinstance(level, str) for level in levels)
    dtype = polars.Enum(levels) if ordered else polars.Categorical
    return series.cast(polars.String).cast(dtype)


def _in_pandas(pandas: ModuleType, column: "pl.Series") -> object:
    name = str(column.dtype.base_type())
    if name == "Enum":
        levels = column.dtype.categories.to_list()
        return pandas.Categorical(column.to_list(), levels, ordered=True)
    if name == "Categorical":
        return pandas.Categorical(column.to_list())
    if "128" in name:  # neither NumPy nor pandas has such integers
        return column.cast(float).to_numpy()
    if column.null_count() and (column.dtype.is_integer() or name == "Boolean"):
        return pandas.array(column.to_list(), dtype=name.replace("Boolean", "boolean"))
    if name in {"Decimal", "Null"}:
        return column.cast(float).to_numpy()
    return column.to_numpy()


def as_objects(X: Frame) -> NDArray:
    if frame_library(X) in {"polars", "pyarrow"}:
        X = nw.from_native(X, eager_only=True).rows()
    return np.array(X, dtype=object)
