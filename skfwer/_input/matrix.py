"""X as a dense, sparse or Dask matrix: operations on its columns, and errors about them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._validation import is_instance

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

# Or the same as a matrix, if the user gave one. SciPy is retiring those, so we make none.
Sparse: TypeAlias = sparse.csr_array | sparse.csc_array
# Columns of X that are in memory. A sparse block is CSC, unless a function says otherwise.
Block: TypeAlias = np.ndarray | Sparse
# The columns of a Dask frame count too, since they index as a Dask array does.
Matrix: TypeAlias = Union[Block, "DaskArray"]
Pair: TypeAlias = tuple[NDArray, NDArray]


# These change only speed or memory.

BLOCK_ELEMENTS = 2**18  # 2 MB of float64, which stays in the processor's cache
_MAX_SPARSE_WIDTH = 2**13  # so that arrays with an entry for each column stay there too

INFINITE = "contains inf. Replace it with a finite value, or with NaN to skip the row."


class ColumnError(ValueError):
    """Its arguments are the column, as a position or a name, and the problem."""

    def __str__(self) -> str:
        column, problem = self.args
        label = repr(str(column)) if isinstance(column, str) else column
        return f"Column {label} of X {problem}"


@contextmanager
def columns_known_as(labels: Sequence[object] | NDArray) -> Iterator[None]:
    """Report an error about column j as one about `labels[j]`, if there are labels."""
    try:
        yield
    except ColumnError as error:
        column, problem = error.args
        if len(labels) and not isinstance(column, str):
            error.args = (labels[column], problem)
        raise


def refuse_columns(faulty: NDArray, problem: str) -> None:
    """Raise for the first column that the mask marks, if any."""
    if faulty.any():
        raise ColumnError(int(faulty.argmax()), problem)


def is_in_memory(X: object) -> bool:
    return not (is_instance(X, "dask.array", "Array") or hasattr(X, "whole_columns"))


def dense(block: Block) -> NDArray:
    return block if isinstance(block, np.ndarray) else block.toarray()


def column_major(X: Matrix) -> Matrix:
    """Make a sparse X CSC, so that its columns can be sliced."""
    return X if isinstance(X, np.ndarray) or not is_in_memory(X) else X.tocsc()


def along_longer_side(block: NDArray) -> NDArray:
    """Lay a block out so that NumPy's inner loops are long, since each has a fixed cost."""
    return np.asarray(block, order="F" if len(block) > block.shape[1] else "C")


def gather_columns(X: Matrix, columns: NDArray) -> Matrix:
    # `take` is the faster, but would first copy all of an X in any other order.
    if isinstance(X, np.ndarray) and X.flags.c_contiguous:
        return X.take(columns, axis=1)
    return X[:, columns]


def stored_columns(block: Sparse) -> NDArray:
    """Return the column of each stored value of a CSC matrix."""
    return np.repeat(np.arange(block.shape[1]), np.diff(block.indptr))


def with_data(block: Sparse, data: NDArray) -> Sparse:
    """Return a sparse matrix with the pattern of `block` and other values."""
    return type(block)((data, block.indices, block.indptr), shape=block.shape)


def columns_where(test: np.ufunc, block: Block) -> NDArray:
    """Mark the columns in which `test`, such as np.isnan, holds for some value."""
    if isinstance(block, np.ndarray):
        return test(block).any(axis=0)
    block = block.tocsc()
    found = stored_columns(block)[test(block.data)]
    return np.bincount(found, minlength=block.shape[1]) > 0


def column_totals(block: Block) -> NDArray:
    return np.asarray(block.sum(axis=0)).ravel()


def scale_columns(block: Block, factors: NDArray) -> Block:
    if isinstance(block, np.ndarray):
        return block * factors
    return with_data(block, block.data * factors[stored_columns(block)])


def fill_missing(block: Block, fills: NDArray) -> Block:
    """Replace each NaN by the value given for its column."""
    if isinstance(block, np.ndarray):
        return np.where(np.isnan(block), fills, block)
    stored_fills = fills[stored_columns(block)]
    return with_data(block, np.where(np.isnan(block.data), stored_fills, block.data))


def refuse_infinite(block: Block) -> None:
    if block.dtype.kind == "f":
        refuse_columns(columns_where(np.isinf, block), INFINITE)


def read_only(X: Block) -> Block:
    """Return a view through which X cannot be changed."""
    if not isinstance(X, np.ndarray):
        parts = tuple(read_only(part) for part in (X.data, X.indices, X.indptr))
        return type(X)(parts, shape=X.shape)
    view = X.view()
    view.flags.writeable = False
    return view


def widened(X: Block, mask: NDArray) -> Block:
    """Put the columns of X where the mask is set, and zeros elsewhere."""
    shape = X.shape[0], len(mask)
    if not isinstance(X, np.ndarray):
        X = X.tocsc()
        indptr = X.indptr[np.r_[0, np.cumsum(mask)]]
        return type(X)((X.data, X.indices, indptr), shape=shape, copy=True)
    wide = np.zeros(shape, dtype=X.dtype)
    wide[:, mask] = X
    return wide


def slices(length: int, max_size: int) -> list[slice]:
    """Cut range(length) into the fewest nearly equal slices of at most `max_size`."""
    count = -(-length // max(max_size, 1))
    edges = [length * i // max(count, 1) for i in range(count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def in_pieces(array: NDArray, max_size: int) -> list[NDArray]:
    return [array[at] for at in slices(len(array), max_size)]


def column_slices(
    X: Block, elements: int = BLOCK_ELEMENTS, *, cells: int = 0
) -> list[slice]:
    """Cut a dense or CSC matrix into blocks of about `elements` stored values."""
    n_rows, n_columns = X.shape
    if isinstance(X, np.ndarray):
        return slices(n_columns, elements // max(n_rows, cells))
    by_values = np.searchsorted(X.indptr, np.arange(elements, X.nnz, elements))
    width = min(_MAX_SPARSE_WIDTH, elements // max(cells, 1) + 1)
    by_width = np.arange(0, n_columns, width)
    edges = np.unique(np.r_[by_values, by_width, n_columns]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def sample_columns(n_columns: int, size: int) -> NDArray:
    """Return ascending columns that are as good as random, and the same in every fit."""
    return np.sort(_random_order(n_columns)[:size]).astype(np.intp)


@lru_cache(maxsize=2)
def _random_order(n: int) -> NDArray:
    return np.random.RandomState(0).permutation(n).astype(np.min_scalar_type(-n))


def column_ranges(X: Block) -> NDArray:
    """Return a row of minima and a row of maxima. Both are 0 where a column is all NaN."""
    if isinstance(X, np.ndarray):
        ends = np.array([np.fmin.reduce(X), np.fmax.reduce(X)], float)
    else:
        ends = _csr_ranges(X) if X.format == "csr" else _csc_ranges(X)
    return np.where(np.isnan(ends), 0, ends)


def _csc_ranges(X: Sparse) -> NDArray:
    n_stored = np.diff(X.indptr)
    used = n_stored > 0
    ends = np.tile(np.where(n_stored < X.shape[0], 0, np.nan), (2, 1))
    for end, extreme in zip(ends, (np.fmin, np.fmax), strict=True):
        end[used] = extreme(end[used], extreme.reduceat(X.data, X.indptr[:-1][used]))
    return ends


def _csr_ranges(X: Sparse) -> NDArray:
    """Go through the values as they lie, which is far faster than converting X."""
    ends = np.zeros((2, X.shape[1]))
    for at in slices(X.nnz, BLOCK_ELEMENTS):
        columns = X.indices[at].astype(np.intp)
        values = X.data[at].astype(float, copy=False)
        least = values.min()
        # `fmax` skips NaN, but is slower.
        (np.fmax if np.isnan(least) else np.maximum).at(ends[1], columns, values)
        if not least >= 0:
            np.fmin.at(ends[0], columns, values)
    # Only a column that every row stores need not reach 0. A few short rows rule out most.
    rows = X[np.argsort(np.diff(X.indptr))[:16]]
    maybe_full = np.flatnonzero(np.bincount(rows.indices) == rows.shape[0])
    if len(maybe_full):
        ends[:, maybe_full] = _csc_ranges(X[:, maybe_full].tocsc())
    return ends
