"""X as a NumPy array, a CSR or CSC matrix or a Dask array, and errors about its columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from skfwer._utils.modules import is_instance

Matrix: TypeAlias = Any

BLOCK_ELEMENTS = 2**18  # 2 MB of float64
_MAX_SPARSE_WIDTH = 2**13
INFINITE = "contains inf. Replace it with a finite value, or with NaN to skip the row."


class ColumnError(ValueError):
    """Its arguments are the column, as a position or a name, and the problem."""

    def __str__(self) -> str:
        column, problem = self.args
        label = repr(str(column)) if isinstance(column, str) else column
        return f"Column {label} of X {problem}"


@contextmanager
def columns_known_as(labels: Sequence[Any] | np.ndarray | None) -> Iterator[None]:
    """Report an error about column j as one about `labels[j]`."""
    try:
        yield
    except ColumnError as error:
        column, problem = error.args
        if labels is not None and not isinstance(column, str):
            error.args = (labels[column], problem)
        raise


def refuse_columns(faulty: np.ndarray, problem: str) -> None:
    """Raise for the first column that the mask marks, if any."""
    if faulty.any():
        raise ColumnError(int(faulty.argmax()), problem)


def is_in_memory(X: Any) -> bool:
    return not is_instance(X, "dask.array", "Array")


def dense(block: Matrix) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block


def column_major(X: Matrix) -> Matrix:
    return X.tocsc() if sparse.issparse(X) else X


def gather_columns(X: Matrix, columns: np.ndarray) -> Matrix:
    # `take` is the faster, but would first copy all of an X in any other order.
    row_major = isinstance(X, np.ndarray) and X.flags.c_contiguous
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
    wide = np.zeros(shape, dtype=X.dtype)
    wide[:, mask] = X
    return wide


def spans(length: int, most: int) -> list[slice]:
    """Cut range(length) into the fewest nearly equal slices of at most `most`."""
    n_spans = -(-length // max(most, 1))
    edges = [length * i // max(n_spans, 1) for i in range(n_spans + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def column_spans(
    X: Matrix, elements: int = BLOCK_ELEMENTS, *, cells: int = 0
) -> list[slice]:
    """Cut a dense or CSC matrix into blocks of about `elements` stored values."""
    n_rows, n_columns = X.shape
    if not sparse.issparse(X):
        return spans(n_columns, elements // max(n_rows, cells))
    by_values = np.searchsorted(X.indptr, np.arange(elements, X.nnz, elements))
    by_width = np.arange(
        0, n_columns, min(_MAX_SPARSE_WIDTH, elements // max(cells, 1) + 1)
    )
    edges = np.unique(np.r_[by_values, by_width, n_columns]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def some_columns(s: int, size: int) -> np.ndarray:
    """Return ascending columns that are as good as random, and the same in every fit."""
    return np.sort(_shuffled_columns(s)[:size]).astype(np.intp)


@lru_cache(maxsize=2)
def _shuffled_columns(s: int) -> np.ndarray:
    return np.random.RandomState(0).permutation(s).astype(np.min_scalar_type(-s))
