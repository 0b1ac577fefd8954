"""Run a function over blocks of whole columns, on threads or on Dask."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from skfwer._data.chunks import reduce_column_blocks
from skfwer._data.matrix import (
    BLOCK_ELEMENTS,
    Matrix,
    column_major,
    column_spans,
    columns_known_as,
    gather_columns,
)
from skfwer._utils.threads import thread_map, thread_map_with_blas

# Gives arrays with one entry, along their first axis, for each column of a block.
_ByColumn = Callable[..., Sequence[np.ndarray]]


def map_column_blocks(
    function: _ByColumn,
    X: Matrix,
    *args: Any,
    columns: np.ndarray | None = None,
    cells: int = 0,
    blas: bool = False,
) -> tuple[np.ndarray, ...]:
    """Join what `function(block, *args)` gives for blocks that fit in the cache.

    `columns` picks some columns, in ascending order and without copying them all at once.
    `cells` is how many numbers the function holds for each column, besides its values.
    Work on cells, or with `blas`, multiplies matrices.
    """
    if columns is not None and len(columns) == X.shape[1]:
        columns = None
    if columns is not None and not isinstance(X, np.ndarray):
        X, columns = X[:, columns], None
    return map_whole_columns(
        _map_small_blocks, X, function, args, columns, cells, blas or cells > 0
    )


def map_whole_columns(
    function: _ByColumn, X: Matrix, *args: Any
) -> tuple[np.ndarray, ...]:
    """Do likewise with the largest blocks: X itself, if it is in memory."""
    return reduce_column_blocks(partial(_call, function, args), _joined, X)


def _call(
    function: _ByColumn, args: tuple[Any, ...], block: Matrix, columns: slice
) -> tuple[np.ndarray, ...]:
    return tuple(function(block, *args))


def _map_small_blocks(
    X: Matrix,
    function: _ByColumn,
    args: tuple[Any, ...],
    columns: np.ndarray | None,
    cells: int,
    blas: bool,
) -> tuple[np.ndarray, ...]:
    X = column_major(X)
    picked = X if columns is None else X[:, : len(columns)]  # only its shape is used

    def run(span: slice) -> Sequence[np.ndarray]:
        block = X[:, span] if columns is None else gather_columns(X, columns[span])
        with columns_known_as(range(span.start, span.stop)):
            return function(block, *args)

    # Work on cells takes many small steps, which wider blocks repay.
    blocks = column_spans(picked, BLOCK_ELEMENTS * (3 if cells else 1), cells=4 * cells)
    work = picked.size + 32 * cells * picked.shape[1]
    if not blas:
        return _joined(*thread_map(run, blocks, work=work))
    with thread_map_with_blas(run, blocks, work=work) as results:
        return _joined(*results)


def _joined(*results: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
