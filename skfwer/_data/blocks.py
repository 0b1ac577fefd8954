"""Cut X into blocks of whole columns, and run a function over them."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from skfwer._data.errors import columns_known_as
from skfwer._data.matrix import Matrix, as_matrix, is_dask
from skfwer._threads import as_worker, thread_map

T = TypeVar("T")

BLOCK_ELEMENTS = 2**18  # 2 MB of float64
_DASK_BLOCK_ELEMENTS = 2**23
_MAX_SPARSE_WIDTH = 2**13


def spans(length: int, most: int) -> list[slice]:
    """Cut range(length) into the fewest nearly equal slices of at most `most`."""
    n_spans = -(-length // max(most, 1))
    edges = [length * i // max(n_spans, 1) for i in range(n_spans + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def column_spans(X: Matrix, elements: int = BLOCK_ELEMENTS) -> list[slice]:
    """Cut a dense or CSC matrix into blocks of about `elements` stored values."""
    n_rows, n_columns = X.shape
    if not sparse.issparse(X):
        return spans(n_columns, elements // n_rows)
    by_values = np.searchsorted(X.indptr, np.arange(elements, X.nnz, elements))
    by_width = np.arange(0, n_columns, _MAX_SPARSE_WIDTH)
    edges = np.unique(np.r_[by_values, by_width, n_columns]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def column_major(X: Matrix) -> Matrix:
    return X.tocsc() if sparse.issparse(X) else X


def map_column_blocks(
    function: Callable[..., Sequence[np.ndarray]], X: Matrix, *args: Any
) -> tuple[np.ndarray, ...]:
    """Join the per-column arrays that `function(block, *args)` gives for each block."""
    if is_dask(X):
        return map_dask_columns(_map_blocks_of, X, function, *args)
    X = column_major(X)

    def run(span: slice) -> Sequence[np.ndarray]:
        with columns_known_as(range(span.start, span.stop)):
            return function(X[:, span], *args)

    return _joined(list(thread_map(run, column_spans(X), work=X.size)))


def map_dask_columns(
    function: Callable[..., Sequence[np.ndarray]], X: Matrix, *args: Any
) -> tuple[np.ndarray, ...]:
    """Do as `map_column_blocks`, with one Dask task and one call for each block."""
    import dask

    shared = [as_dask_literal(argument) for argument in (function, *args)]
    tasks = [
        dask.delayed(run_on_chunk)(chunk, span.start, *shared)
        for span, chunk in dask_column_blocks(X)
    ]
    return _joined(dask.compute(*tasks))


def dask_column_blocks(X: Matrix) -> list[tuple[slice, Any]]:
    """Return delayed blocks of whole columns, each of a size that a worker can hold."""
    most = _DASK_BLOCK_ELEMENTS // X.shape[0]
    widths = [s.stop - s.start for width in X.chunks[1] for s in spans(width, most)]
    chunks = X.rechunk((-1, tuple(widths))).to_delayed()[0]
    return list(zip(chunk_spans(widths), chunks, strict=True))


def chunk_spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*edges) for edges in pairwise([0, *np.cumsum(sizes).tolist()])]


def as_dask_literal(value: Any) -> Any:
    """Put a value in a Dask graph once, however many tasks use it."""
    import dask

    return dask.delayed(_unbox)(_Box(value))


def run_on_chunk(
    chunk: Any, first_column: int, function: Callable[..., T], *args: Any
) -> T:
    """Run `function` inside a Dask task, where Dask alone decides on threads."""
    columns = range(first_column, first_column + chunk.shape[1])
    with as_worker(), columns_known_as(columns):
        return function(as_matrix(chunk), *args)


def dask_reduce(merge: Callable[[Any, Any], Any], parts: Sequence[Any]) -> Any:
    """Merge delayed parts in a balanced tree, keeping their order."""
    import dask

    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    left, right = dask_reduce(merge, parts[:half]), dask_reduce(merge, parts[half:])
    return dask.delayed(merge)(left, right)


class _Box:
    """Hides a value from Dask, which would take apart or call what it recognises."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unbox(box: _Box) -> Any:
    return box.value


def _map_blocks_of(
    X: Matrix, function: Callable[..., Sequence[np.ndarray]], *args: Any
) -> tuple[np.ndarray, ...]:
    return map_column_blocks(function, X, *args)


def _joined(results: Sequence[Sequence[np.ndarray]]) -> tuple[np.ndarray, ...]:
    return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
