"""X as one of three things: a NumPy array, a CSR or CSC matrix, or a Dask array."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skfwer._data.errors import ColumnError, refuse_columns
from skfwer._data.frames import frame_library, frame_values
from skfwer._data.missing import is_missing
from skfwer._utils.extras import is_instance

Matrix: TypeAlias = Any

INFINITE = "contains inf. Replace it with a finite value, or with NaN to skip the row."


def is_in_memory(X: Any) -> bool:
    return not is_instance(X, "dask.array", "Array")


def as_matrix(X: Any) -> Matrix:
    """Return X in its own dtype, and as a view where that is possible."""
    _refuse_unreadable(X)
    if not is_in_memory(X):
        return _check_dask(X)
    if frame_library(X) and 0 not in X.shape:
        X = frame_values(X)
    elif np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    X = check_array(
        X, accept_sparse=["csr", "csc"], dtype=None, ensure_all_finite=False
    )
    if sparse.issparse(X):
        return _canonical(X)
    return X if X.dtype.kind in "biuf" else _as_numbers(X)


def _refuse_unreadable(X: Any) -> None:
    if is_instance(X, "dask.dataframe", "DataFrame"):
        raise TypeError("X is a Dask DataFrame. Pass X.to_dask_array(lengths=True).")
    if is_instance(X, "polars", "LazyFrame"):
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    kind = type(X).__name__
    if kind in {"AnnData", "MuData"}:
        raise TypeError(f"X is an {kind} object. Pass its matrix, such as adata.X.")
    readable = (
        sparse.issparse(X) or hasattr(X, "__array__") or isinstance(X, memoryview)
    )
    # AnnData's matrices on disk offer __array__ only to refuse it.
    if hasattr(X, "to_memory") or (hasattr(X, "shape") and not readable):
        raise TypeError(
            f"X is a {kind}, which cannot be read as an array. Pass a NumPy array, a "
            "sparse matrix or a Dask array; for AnnData on disk, adata.X.to_memory()."
        )


def dense(block: Matrix) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block


def column_major(X: Matrix) -> Matrix:
    return X.tocsc() if sparse.issparse(X) else X


def gather_columns(X: Matrix, columns: np.ndarray) -> Matrix:
    # `take` is the faster, but would first copy all of an X in any other order.
    row_major = not sparse.issparse(X) and X.flags.c_contiguous
    return X.take(columns, axis=1) if row_major else X[:, columns]


def stored_columns(block: Matrix) -> np.ndarray:
    """Return the column of each stored value of a CSC matrix."""
    return np.repeat(np.arange(block.shape[1]), np.diff(block.indptr))


def with_data(block: Matrix, data: np.ndarray) -> Matrix:
    """Return a sparse matrix with the pattern of `block` and other values."""
    return type(block)((data, block.indices, block.indptr), shape=block.shape)


def columns_where(test: np.ufunc, block: Matrix) -> np.ndarray:
    """Mark the columns in which `test`, such as np.isnan, holds for some value."""
    if not sparse.issparse(block):
        return test(block).any(axis=0)
    block = block.tocsc()
    found = stored_columns(block)[test(block.data)]
    return np.bincount(found, minlength=block.shape[1]) > 0


def refuse_infinite(block: Matrix) -> None:
    if block.dtype.kind == "f":
        refuse_columns(columns_where(np.isinf, block), INFINITE)


def read_only(X: Matrix) -> Matrix:
    """Return a view through which X cannot be changed."""
    if sparse.issparse(X):
        parts = tuple(read_only(part) for part in (X.data, X.indices, X.indptr))
        return type(X)(parts, shape=X.shape)
    view = X.view()
    view.flags.writeable = False
    return view


def widened(X: Matrix, mask: np.ndarray) -> Matrix:
    """Put the columns of X where the mask is set, and zeros elsewhere."""
    shape = X.shape[0], len(mask)
    if sparse.issparse(X):
        X = X.tocsc()
        indptr = X.indptr[np.r_[0, np.cumsum(mask)]]
        return type(X)((X.data, X.indices, indptr), shape=shape, copy=True)
    if not is_in_memory(X):
        zeros = np.zeros_like(X, shape=(shape[0], 1))
        source = np.where(mask, np.cumsum(mask) - 1, X.shape[1])
        return np.concatenate([X, zeros], axis=1)[:, source]
    wide = np.zeros(shape, dtype=X.dtype)
    wide[:, mask] = X
    return wide


def _canonical(X: Matrix) -> Matrix:
    # An entry stored twice means the sum of the two, and their squares do not add.
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def _as_numbers(X: np.ndarray) -> np.ndarray:
    if X.dtype.kind != "O":
        columns = range(X.shape[1]) if X.dtype.kind in "US" else ()
        wordy = next((j for j in columns if not _reads_as_numbers(X[:, j])), 0)
        raise ColumnError(wordy, f"is not numeric (dtype {X.dtype}).")
    not_numbers = (str, bytes, np.datetime64, np.timedelta64)
    is_text = np.frompyfunc(lambda value: isinstance(value, not_numbers), 1, 1)
    refuse_columns(is_text(X).astype(bool).any(axis=0), "is not numeric.")
    return np.where(is_missing(X), np.nan, X).astype(float)


def _reads_as_numbers(text: np.ndarray) -> bool:
    # One word in a list of rows makes NumPy turn every column into text.
    try:
        text.astype(float)
    except ValueError:
        return False
    return True


def _check_dask(X: Any) -> Matrix:
    if np.isnan(X.shape).any():
        raise ValueError("X has unknown chunk sizes. Call X.compute_chunk_sizes().")
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must be 2-D and not empty; got shape {X.shape}.")
    if X.dtype.kind not in "biuf":
        raise ValueError(f"X must be numeric; got a Dask array of dtype {X.dtype}.")
    # Filtering rows leaves empty chunks behind.
    return X.rechunk(tuple(tuple(filter(None, sizes)) for sizes in X.chunks))
