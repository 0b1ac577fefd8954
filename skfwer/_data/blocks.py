"""Run a function over blocks of whole columns, on threads or on Dask."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from skfwer._data.chunks import reduce_column_blocks
from skfwer._data.errors import columns_known_as
from skfwer._data.matrix import Matrix, column_major
from skfwer._data.spans import column_spans
from skfwer._utils.threads import thread_map

# Gives arrays with one entry, along their first axis, for each column of a block.
_ByColumn = Callable[..., Sequence[np.ndarray]]


def map_column_blocks(
    function: _ByColumn, X: Matrix, *args: Any
) -> tuple[np.ndarray, ...]:
    """Join what `function(block, *args)` gives for blocks that fit in the cache."""
    return map_whole_columns(_map_small_blocks, X, function, args)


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
    X: Matrix, function: _ByColumn, args: tuple[Any, ...]
) -> tuple[np.ndarray, ...]:
    X = column_major(X)

    def run(span: slice) -> Sequence[np.ndarray]:
        with columns_known_as(range(span.start, span.stop)):
            return function(X[:, span], *args)

    return _joined(*thread_map(run, column_spans(X), work=X.size))


def _joined(*results: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
