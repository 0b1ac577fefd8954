"""All that knows of Dask. To the two operations, X in memory is a single chunk."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from skfwer._data.errors import columns_known_as
from skfwer._data.matrix import Matrix, as_matrix, is_in_memory
from skfwer._data.spans import spans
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

    most = _DASK_BLOCK_ELEMENTS // X.shape[0]
    widths = [s.stop - s.start for width in X.chunks[1] for s in spans(width, most)]
    blocks = X.rechunk((-1, tuple(widths))).to_delayed()[0]
    run, shared = dask.delayed(_run), dask.delayed(function, traverse=False)
    parts = [
        run(shared, block, columns, columns)
        for block, columns in zip(blocks, _chunk_spans(widths), strict=True)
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
