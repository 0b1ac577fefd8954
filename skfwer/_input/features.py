"""Read X: as a matrix or, for a frame, as its numeric columns and its categorical ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

from skfwer._input.columns import (
    Column,
    column_names,
    computed,
    frame_library,
    is_missing,
    native,
    refuse_lazy_frames,
)
from skfwer._input.frames import frame_values, other_columns, refuse_dates, take_columns
from skfwer._input.matrix import (
    Block,
    ColumnError,
    Matrix,
    Sparse,
    column_major,
    columns_known_as,
    dense,
    is_in_memory,
    refuse_columns,
)
from skfwer._input.misread.text import warn_of_misread_levels

# These change results.

# Rarer levels are pooled: each would cost a degree of freedom, and could show little.
_MIN_LEVEL_SIZE = 5


@dataclass(frozen=True)
class MixedColumns:
    """A frame that has text or categories."""

    categorical: NDArray  # a mask of the columns
    numeric: Matrix  # the other columns, of which there may be none
    codes: Matrix  # 0, 1, ... in each categorical column, with the rare levels pooled
    first_name: object  # of a categorical column, for messages

    @property
    def shape(self) -> tuple[int, int]:
        return self.codes.shape[0], len(self.categorical)

    def refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"Column {self.first_name!r} of X holds text or categories, which do not work "
            f"with {what}. Encode it as numbers, or drop it."
        )


Features: TypeAlias = Matrix | MixedColumns


def with_numeric(X: Features, change: Callable[[Matrix], Matrix]) -> Features:
    """Change the numeric columns, and leave text and categories as they are."""
    if not isinstance(X, MixedColumns):
        return change(X)
    if X.categorical.all():
        return X
    with columns_known_as(np.flatnonzero(~X.categorical)):
        return replace(X, numeric=change(X.numeric))


def read_features(X: Any, *, binary_as_numeric: bool = False) -> Features:
    """Do as `as_matrix`, but take the text and categories of a frame too.

    With `binary_as_numeric`, those that have two levels become 0 and 1. Missing is a level.
    """
    if not frame_library(X) or 0 in X.shape:
        return as_matrix(X)
    others = other_columns(X)
    labelled = {j: column for j, column in others.items() if column.holds_labels}
    if not labelled:
        return _checked(frame_values(X, others))
    refuse_dates(X, others)
    names = column_names(X)
    warn_of_misread_levels({names[j]: column for j, column in labelled.items()})
    if binary_as_numeric:
        binary = {
            j: _as_binary(c)
            for j, c in labelled.items()
            if c.codes().max() <= 2 and not c.missing.any()
        }
        others = others | binary
        labelled = {j: labelled[j] for j in labelled if j not in binary}
    categorical = np.isin(np.arange(X.shape[1]), list(labelled))
    numeric: Block = np.empty((X.shape[0], 0))
    if not categorical.all():
        kept = np.flatnonzero(~categorical)
        read = {at: others[j] for at, j in enumerate(kept.tolist()) if j in others}
        with columns_known_as(kept):
            numeric = _checked(frame_values(take_columns(X, ~categorical), read))
    codes = np.array([_pooled(each.codes()) for each in labelled.values()], np.int32)
    codes = codes.reshape(len(labelled), X.shape[0]).T
    return MixedColumns(categorical, numeric, codes, names[int(categorical.argmax())])


def _as_binary(column: Column) -> Column:
    """The later level, in the declared order or else as text, is 1."""
    values = column.values.tolist()
    last = max(set(values), key=column.order.index if column.order else str)
    is_last = np.array([value == last for value in values])
    return Column(is_last, column.missing, "numeric")


def _pooled(codes: NDArray) -> NDArray:
    return pooled_levels(np.bincount(codes))[codes]


def pooled_levels(sizes: NDArray) -> NDArray:
    """Number the levels from 0, and merge the rare ones. y has no say, so no test is biased."""
    is_rare = sizes < np.clip(sizes.sum() // 10, 2, _MIN_LEVEL_SIZE)
    codes = np.cumsum(~is_rare) - 1 + sizes[is_rare].any()
    return np.where(is_rare, 0, codes)


def as_matrix(X: Any, *, counts_rows: bool = True) -> Matrix:
    """Return X in its own dtype, and as a view where that is possible.

    Unless the caller `counts_rows`, a Dask array may have an unknown number of them.
    """
    X = native(X)
    _refuse_unreadable(X)
    if not is_in_memory(X):
        return _check_dask(X, counts_rows)
    if frame_library(X) and 0 not in X.shape:
        X = frame_values(X, other_columns(X))
    elif np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    return _checked(X)


def load_columns(X: Matrix, columns: NDArray) -> Block:
    """Return a few columns of X, computed if they are lazy, and CSC if they are sparse."""
    return column_major(as_matrix(computed(X[:, columns])))


def load_cells(X: Matrix, rows: NDArray, columns: NDArray) -> NDArray:
    """Return a few rows of a few columns, as a dense array."""
    if isinstance(X, np.ndarray):
        return X[np.ix_(rows, columns)]
    if getattr(X, "format", "") == "csr":
        return X[rows][:, columns].toarray()
    return dense(as_matrix(computed(X[:, columns][rows])))


def _checked(values: object) -> Block:
    # check_array takes a third of a millisecond, and has nothing to say of a plain matrix.
    is_plain = type(values) is np.ndarray and values.ndim == 2 and values.size > 0
    if isinstance(values, np.ndarray) and is_plain and values.dtype.kind in "biuf":
        return values
    X = check_array(values, ["csr", "csc"], dtype=None, ensure_all_finite=False)
    if sparse.issparse(X):
        # SciPy's sparse operations do not all take long doubles.
        return _canonical(X.astype(float) if X.dtype.itemsize > 8 else X)
    return X if X.dtype.kind in "biuf" else _as_numbers(X)


def _refuse_unreadable(X: object) -> None:
    refuse_lazy_frames(X, "X")
    if isinstance(X, np.ndarray) and X.dtype.names:
        raise TypeError(
            "X is a record array. Pass pandas.DataFrame(X), or a 2-D array."
        )
    kind = type(X).__name__
    if kind in {"AnnData", "MuData"}:
        raise TypeError(f"X is an {kind} object. Pass its matrix, such as adata.X.")
    library = type(X).__module__.lstrip("_")
    if library.startswith(("duckdb", "pyarrow._dataset", "pyarrow.dataset")):
        load = "X.df()" if library.startswith("duckdb") else "X.to_table()"
        raise TypeError(
            f"X is a {kind}, a table that is not loaded. Load it, with {load}. If it is too"
            " large, save it as Parquet and pass dask.dataframe.read_parquet(path)."
        )
    readable = (
        hasattr(X, "__array__") or isinstance(X, memoryview) or sparse.issparse(X)
    )
    # AnnData's matrices on disk offer __array__ only to refuse it.
    if hasattr(X, "to_memory") or (hasattr(X, "shape") and not readable):
        raise TypeError(
            f"X is a {kind}, which cannot be read as an array. Pass a NumPy array, a "
            "sparse matrix or a Dask array; for AnnData on disk, adata.X.to_memory()."
        )


def _canonical(X: Sparse) -> Sparse:
    # An entry stored twice means the sum of the two, and their squares do not add.
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def _as_numbers(X: NDArray) -> NDArray:
    if X.dtype.kind != "O":
        columns = range(X.shape[1]) if X.dtype.kind in "US" else ()
        wordy = next((j for j in columns if not _reads_as_numbers(X[:, j])), 0)
        raise ColumnError(wordy, f"is not numeric (dtype {X.dtype}).")
    not_numbers = (str, bytes, np.datetime64, np.timedelta64)
    is_text = np.frompyfunc(lambda value: isinstance(value, not_numbers), 1, 1)
    refuse_columns(is_text(X).astype(bool).any(axis=0), "is not numeric.")
    return np.where(is_missing(X), np.nan, X).astype(float)


def _reads_as_numbers(text: NDArray) -> bool:
    # One word in a list of rows makes NumPy turn every column into text.
    try:
        text.astype(float)
    except ValueError:
        return False
    return True


def _check_dask(X: Any, counts_rows: bool) -> Matrix:
    if np.isnan(X.shape if counts_rows else X.shape[1:]).any():
        raise ValueError("X has unknown chunk sizes. Call X.compute_chunk_sizes().")
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must be 2-D and not empty; got shape {X.shape}.")
    if X.dtype.kind not in "biuf":
        raise ValueError(f"X must be numeric; got a Dask array of dtype {X.dtype}.")
    X = X.map_blocks(_sliceable, dtype=X.dtype)
    if np.isnan(X.shape[0]):
        return X
    # Filtering rows leaves empty chunks behind.
    return X.rechunk(tuple(tuple(filter(None, sizes)) for sizes in X.chunks))


def _sliceable(chunk: Any) -> Block:
    """Convert a COO chunk, of SciPy or of pydata's sparse. Only a chunk itself can tell."""
    if hasattr(chunk, "tocsr") and getattr(chunk, "format", "") not in ("csr", "csc"):
        return chunk.tocsr()
    return chunk
