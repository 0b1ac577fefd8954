"""From a frame of one library to that of another, with dtypes kept and no need for pyarrow."""

import importlib
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skfwer._data.columns import plain_column
from skfwer._data.frames import frame_library


def as_frame_of(library: str, frame: Any) -> Any:
    if library == frame_library(frame):
        return frame
    module = importlib.import_module(library)
    if frame_library(frame) == "pyarrow":
        return module.DataFrame(frame) if library == "polars" else frame.to_pandas()
    if library == "polars":
        return module.DataFrame(
            [_in_polars(module, str(j), c) for j, (_, c) in enumerate(frame.items())]
        )
    return module.DataFrame({c.name: _in_pandas(module, c) for c in frame})


def _in_polars(polars: Any, name: str, column: Any) -> Any:
    categorical, column = column.dtype == "category", plain_column(column)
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
    return series.cast(polars.String).cast(
        polars.Enum(levels) if ordered else polars.Categorical
    )


def _in_pandas(pandas: Any, column: Any) -> Any:
    name = str(column.dtype.base_type())
    if name == "Enum":
        return pandas.Categorical(
            column.to_list(), column.dtype.categories.to_list(), ordered=True
        )
    if name == "Categorical":
        return pandas.Categorical(column.to_list())
    if "128" in name:  # neither NumPy nor pandas has such integers
        return column.cast(float).to_numpy()
    if column.null_count() and (column.dtype.is_integer() or name == "Boolean"):
        return pandas.array(
            column.to_list(), dtype="boolean" if name == "Boolean" else name
        )
    return (
        column.cast(float).to_numpy()
        if name in {"Decimal", "Null"}
        else column.to_numpy()
    )


def as_objects(X: Any) -> np.ndarray:
    if frame_library(X) in {"polars", "pyarrow"}:
        X = nw.from_native(X, eager_only=True).rows()
    return np.array(X, dtype=object)
