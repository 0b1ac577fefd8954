"""Decide what a column holds, in the same way for X, y, groups and covariates."""

import datetime
import sys
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._input.matrix import is_in_memory
from skfwer._validation import is_instance

Kind = Literal["numeric", "text", "date", "other"]

_DATES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_NUMBERS = Real, Decimal, np.bool_


_FRAME_CLASSES = {
    "pandas": ["DataFrame"],
    "polars": ["DataFrame"],
    "pyarrow": ["Table", "RecordBatch"],
}


def frame_library(X: object) -> str | None:
    """Return "pandas", "polars" or "pyarrow" for a frame of that library, or else None."""
    for library, names in _FRAME_CLASSES.items():
        if any(is_instance(X, library, name) for name in names):
            return library
    return None


def column_names(X: Any) -> Sequence[Hashable]:
    """Return the names of a frame's columns. Any other container has none."""
    library = frame_library(X)
    if library is None:
        return X.columns if is_dask_frame(X) else ()
    return X.schema.names if library == "pyarrow" else X.columns


def refuse_lazy_frames(given: object, name: str) -> None:
    if is_instance(given, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a polars LazyFrame. Pass {name}.collect().")


class Column(NamedTuple):
    values: NDArray  # anything where `missing`
    missing: NDArray
    kind: Kind  # of the values
    categorical: bool = False  # as its dtype declares
    order: list[Hashable] | None = None  # of the categories, if that is declared too
    # If it is a whole frame, the name and the `Column` of each of its columns.
    parts: tuple[tuple[Hashable, Any], ...] = ()

    @property
    def holds_labels(self) -> bool:
        """Whether it is text or categories. Ordered categories of numbers are numeric."""
        if self.categorical:
            return self.order is None or self.kind != "numeric"
        return self.kind == "text"

    def take(self, rows: NDArray) -> "Column":
        parts = tuple((name, part.take(rows)) for name, part in self.parts)
        return self._replace(
            values=self.values[rows], missing=self.missing[rows], parts=parts
        )

    def floats(self) -> NDArray:
        floats = np.full(len(self.values), np.nan)
        floats[~self.missing] = self.values[~self.missing]
        return floats

    def codes(self) -> NDArray:
        """Number the values from 1, as they first appear. What is missing gets 0."""
        codes = np.zeros(len(self.values), np.intp)
        codes[~self.missing] = number_rows(self.values[~self.missing]) + 1
        return codes


def read_column(column: Any) -> Column:
    """Read a series of any library, an array or a list."""
    series = nw.from_native(plain_column(column), series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return _of_array(computed(column))
    dtype = series.dtype
    missing = series.is_null().to_numpy()
    if _fits_numpy(dtype):
        values = np.array(series.to_numpy())
    else:  # to_numpy fills the nulls of an Arrow dictionary, and drops time zones
        values = np.fromiter(series.to_list(), object, len(series))
    if values.dtype.kind != "O" or dtype == nw.Object:
        missing = missing | is_missing(values)
    categorical = dtype in (nw.Categorical, nw.Enum)
    order = _declared_order(series) if categorical else None
    return Column(values, missing, _kind(values[~missing]), categorical, order)


def _fits_numpy(dtype: nw.dtypes.DType) -> bool:
    if dtype.is_numeric():
        return dtype not in (nw.Decimal, nw.Int128, nw.UInt128)
    zoned = getattr(dtype, "time_zone", None)
    return dtype in (nw.Boolean, nw.Datetime, nw.Duration) and not zoned


def _declared_order(series: Any) -> list[Hashable] | None:
    if series.dtype == nw.Enum:
        return list(series.dtype.categories)
    # narwhals cannot read the order of an Arrow dictionary inside pandas.
    native = series.to_native()
    if is_instance(getattr(native, "dtype", None), "pandas", "ArrowDtype"):
        native = native.array.__arrow_array__()
    if is_instance(native, "pyarrow", "ChunkedArray") and native.type.ordered:
        return native.combine_chunks().dictionary.to_pylist()
    return None


def native(given: Any) -> Any:
    """Take a frame or a series out of its narwhals wrapper."""
    if type(given).__module__.startswith("narwhals."):
        return given.to_native()
    return given


def in_memory(given: Any) -> Any:
    """Return y, groups or covariates in a form that shows dtypes, categories and an index."""
    given = native(given)
    if isinstance(given, Mapping) and not sparse.issparse(given):
        return {name: in_memory(column) for name, column in given.items()}
    if is_dask_frame(given) or is_dask_series(given):
        return given.compute()
    return given


def is_dask_frame(given: object) -> bool:
    return is_instance(given, "dask.dataframe", "DataFrame")


def is_dask_series(given: object) -> bool:
    return is_instance(given, "dask.dataframe", "Series")


def dask_labels(frame: Any) -> list[Hashable]:
    """Return the labels of a Dask frame's columns, which is how Dask picks columns."""
    labels = list(frame.columns)
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            "X is a Dask DataFrame, which needs columns, each with its own name."
        )
    if any(isinstance(label, bool | np.bool_) for label in labels):
        raise ValueError(
            "X is a Dask DataFrame with True or False as the name of a column, which Dask"
            " takes for a mask. Rename the columns, as X.rename(columns=str) does."
        )
    return labels


def header_of(X: Any) -> Any:
    """Let an empty pandas frame stand for a Dask frame, where only its names matter."""
    return sys.modules["pandas"].DataFrame(columns=X.columns) if is_dask_frame(X) else X


def computed(array: Any) -> Any:
    """Compute a lazy array, whose mask `np.asarray` would drop."""
    return array if is_in_memory(array) else array.compute()


def _of_array(array: Any) -> Column:
    values = np.array(np.asarray(array))
    if values.dtype.kind == "T":  # NumPy's StringDType hides NaN from comparisons
        values = values.astype(object)
    # In a list of strings NumPy would turn NaN into the label "nan".
    listed_text = isinstance(array, list | tuple) and values.dtype.kind in "US"
    missing = is_missing(np.asarray(array, dtype=object) if listed_text else values)
    if np.ma.isMaskedArray(array):
        missing |= np.ma.getmaskarray(array).astype(bool)
    kind = _kind(values[~missing] if values.dtype == object else values)
    return Column(values, missing, kind)


def _kind(values: NDArray) -> Kind:
    types = set(map(type, values)) if values.dtype.kind == "O" else {values.dtype.type}
    if any(issubclass(each, str | bytes) for each in types):
        return "text"
    if any(issubclass(each, _DATES) or each.__name__ == "Period" for each in types):
        return "date"
    return "numeric" if all(issubclass(each, _NUMBERS) for each in types) else "other"


def plain_column(column: Any) -> Any:
    """Make a pandas series of what narwhals does not know: sparse and bare arrays."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(column, pandas.Categorical | pandas.CategoricalIndex):
        return pandas.Series(column)
    if is_instance(column, "pyarrow", "Array"):
        return sys.modules["pyarrow"].chunked_array([column])
    if not (pandas and isinstance(getattr(column, "dtype", None), pandas.SparseDtype)):
        return column
    # pandas cannot make it dense if its fill value is NA.
    array = pandas.array(column)
    values = np.full(len(array), array.fill_value, dtype=object)
    values[array.sp_index.to_int_index().indices] = array.sp_values
    return pandas.Series(values).infer_objects()


def is_missing(values: NDArray) -> NDArray:
    if values.dtype.kind == "O":
        with np.errstate(invalid="ignore"):  # comparing NaN can set that flag
            return np.frompyfunc(_is_missing, 1, 1)(values).astype(bool)
    return values != values


def _is_missing(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True
    except (ValueError, ArithmeticError):  # an array, or a signalling Decimal NaN
        return isinstance(value, Decimal)


def unboxed(values: NDArray) -> NDArray:
    """Give Python objects that are all strings, or all numbers, a NumPy dtype."""
    if values.dtype.kind != "O":
        return values
    kinds = set(map(type, values.flat))
    if all(issubclass(kind, str) for kind in kinds):
        return np.array(values.tolist())
    if kinds in ({np.timedelta64}, {np.datetime64}):
        return np.array(values.tolist())
    if np.timedelta64 in kinds or not all(issubclass(kind, _NUMBERS) for kind in kinds):
        return values
    numbers = np.array(values.tolist())
    if numbers.dtype.kind != "O":
        return numbers
    floats = values.astype(float)
    # Long identifiers that floats would merge stay as they are.
    merged = len(np.unique(floats)) < len(set(values.flat))
    return values if merged and np.abs(floats).max() > 2**53 else floats


def number_rows(values: NDArray, *, in_order: bool = False) -> NDArray:
    """Number the distinct rows as they first appear or, if they can be sorted, `in_order`."""
    if values.dtype.kind == "O":
        numbers: dict[Hashable, int] = {}
        rows = values if values.ndim == 1 else map(tuple, values)
        return np.array([numbers.setdefault(row, len(numbers)) for row in rows], int)
    if values.ndim > 1:  # column by column, which is ten times as fast as sorting rows
        keys = np.zeros(len(values), np.int64)
        for column in values.T:
            keys = number_rows(keys, in_order=True) * len(values)
            keys += number_rows(column, in_order=True)
        values = keys
    if in_order:  # which needs no stable sort
        return np.unique(values, return_inverse=True)[1]
    _, first, codes = np.unique(values, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def varies_within(values: NDArray, groups: NDArray) -> bool:
    """Whether two rows of some group have different values."""
    last = np.empty(groups.max() + 1, values.dtype)
    last[groups] = values
    return bool((last[groups] != values).any())
