"""All that knows of Dask. To each operation, X in memory is a single chunk."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from skfwer._data.columns import computed
from skfwer._data.features import as_matrix
from skfwer._data.matrix import (
    Matrix,
    column_major,
    columns_known_as,
    is_in_memory,
    spans,
    widened,
)
from skfwer._utils.threads import as_worker

T = TypeVar("T")

_DASK_BLOCK_ELEMENTS = 2**23


def reduce_column_blocks(
    function: Callable[[Matrix, slice], T], merge: Callable[[T, T], T], X: Matrix
) -> T:
    """Merge, left to right, `function(block, columns)` over blocks of whole columns."""
    if is_in_memory(X):
        return function(X, slice(0, X.shape[1]))
    import dask

    run, shared = dask.delayed(_run), dask.delayed(function, traverse=False)
    parts = [
        run(shared, block, columns, columns) for block, columns in _column_blocks(X)
    ]
    return _tree(dask.delayed(merge, traverse=False), parts).compute()


def reduce_chunks(
    function: Callable[[Matrix, slice], T], merge: Callable[[T, T], T], X: Matrix
) -> tuple[Sequence[T], list[slice]]:
    """Merge `function(chunk, rows)` down each stack of chunks, with no rechunking.

    Returns a result for each stack, and the columns that it covers.
    """
    if is_in_memory(X):
        return [function(X, slice(0, X.shape[0]))], [slice(0, X.shape[1])]
    import dask

    bands, panels = map(_chunk_spans, X.chunks)
    run, shared = dask.delayed(_run), dask.delayed(function, traverse=False)
    merging = dask.delayed(merge, traverse=False)
    stacks = []
    for columns, chunks in zip(panels, X.to_delayed().T, strict=True):
        pairs = zip(chunks, bands, strict=True)
        parts = [run(shared, chunk, columns, rows) for chunk, rows in pairs]
        stacks.append(_tree(merging, parts))
    return dask.compute(*stacks), panels


def transform_columns(
    function: Callable[..., Matrix], X: Matrix, n_rows: int, *args: Any
) -> Matrix:
    """Replace blocks of whole columns by `function(block, *args)`, which has `n_rows`."""
    if is_in_memory(X):
        return function(X, *args)
    import dask.array

    run = dask.delayed(_run)
    shared = dask.delayed(partial(_ignoring_span, function, args), traverse=False)
    parts = [
        dask.array.from_delayed(
            run(shared, block, columns, columns),
            (n_rows, columns.stop - columns.start),
            float,
        )
        for block, columns in _column_blocks(X)
    ]
    return dask.array.concatenate(parts, axis=1)


def widen(X: Matrix, mask: np.ndarray) -> Matrix:
    """Do as `widened`, and keep a lazy X lazy, in chunks of a like size."""
    if is_in_memory(X):
        return widened(X, mask)
    import dask.array

    X, before = X.rechunk({1: -1}), np.r_[0, np.cumsum(mask)]
    panels = [
        X.map_blocks(
            partial(
                _widened_part, slice(before[span.start], before[span.stop]), mask[span]
            ),
            chunks=(X.chunks[0], (span.stop - span.start,)),
            meta=np.empty((0, 0), X.dtype),
        )
        for span in spans(len(mask), _DASK_BLOCK_ELEMENTS // max(*X.chunks[0], 1))
    ]
    return dask.array.concatenate(panels, axis=1)


def _widened_part(columns: slice, mask: np.ndarray, chunk: Matrix) -> Matrix:
    wide = widened(column_major(chunk)[:, columns], mask)
    return wide.asformat(chunk.format) if sparse.issparse(wide) else wide


def in_memory(X: Matrix) -> Matrix:
    """Return a few columns of X, computed if they are lazy, and CSC if they are sparse."""
    return column_major(as_matrix(computed(X)))


def _ignoring_span(
    function: Callable[..., T], args: Any, block: Matrix, span: slice
) -> T:
    return function(block, *args)


def _column_blocks(X: Matrix) -> list[tuple[Any, slice]]:
    """Return delayed blocks of whole columns, each of a size that a worker can hold."""
    most = _DASK_BLOCK_ELEMENTS // X.shape[0]
    widths = [s.stop - s.start for width in X.chunks[1] for s in spans(width, most)]
    blocks = X.rechunk((-1, tuple(widths))).to_delayed()[0]
    return list(zip(blocks, _chunk_spans(widths), strict=True))


def _chunk_spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*edges) for edges in pairwise([0, *np.cumsum(sizes).tolist()])]


def _run(function: Callable[..., T], chunk: Any, columns: slice, span: slice) -> T:
    """Run inside a Dask task, where Dask alone decides on threads."""
    with as_worker(), columns_known_as(range(columns.start, columns.stop)):
        return function(as_matrix(chunk), span)


def _tree(merge: Any, parts: Sequence[Any]) -> Any:
    """Merge delayed parts in a balanced tree, keeping their order."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return merge(_tree(merge, parts[:half]), _tree(merge, parts[half:]))
