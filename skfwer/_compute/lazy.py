"""Build the task graphs for a Dask array. No other module imports Dask.

A task is called as `task(chunk, its columns, at)`, where `at` is the slice that the caller
needs: the columns again, or the rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from skfwer._input.matrix import Block, column_major, slices, widened

if TYPE_CHECKING:
    from dask.array import Array
    from dask.delayed import Delayed

Result = TypeVar("Result")
Merge = Callable[[Any, Any], Any]  # of two results into one
Task = Callable[[object, slice, slice], Result]


# These change only speed or memory.

_TASK_ELEMENTS = 2**23  # 64 MB of float64, several of which any worker can hold


def reduce_whole_columns(task: Task[Result], merge: Merge, X: "Array") -> Result:
    import dask

    run = dask.delayed(task, traverse=False)
    parts = [run(block, columns, columns) for block, columns in _whole_columns(X)]
    return _merge_in_tree(dask.delayed(merge, traverse=False), parts).compute()


def reduce_chunks(task: Task[Result], merge: Merge, X: "Array") -> list[Result]:
    import dask

    row_slices, column_slices = map(_slices_of_sizes, X.chunks)
    run, merging = (dask.delayed(each, traverse=False) for each in (task, merge))
    stacks = []
    for columns, chunks in zip(column_slices, X.to_delayed().T, strict=True):
        pairs = zip(chunks, row_slices, strict=True)
        parts = [run(chunk, columns, rows) for chunk, rows in pairs]
        stacks.append(_merge_in_tree(merging, parts))
    return list(dask.compute(*stacks))


def transform_columns(task: Task[Block], X: "Array", n_rows: int) -> "Array":
    import dask.array

    run = dask.delayed(task, traverse=False)
    parts = [
        dask.array.from_delayed(run(block, at, at), (n_rows, at.stop - at.start), float)
        for block, at in _whole_columns(X)
    ]
    return dask.array.concatenate(parts, axis=1)


def widen(X: "Array", mask: NDArray) -> "Array":
    """Put the columns of X where the mask is set, among zeros, in chunks of like size."""
    import dask.array

    X = X.rechunk({1: -1})
    before = np.r_[0, np.cumsum(mask)]
    parts = [
        X.map_blocks(
            partial(_widened_chunk, slice(before[at.start], before[at.stop]), mask[at]),
            chunks=(X.chunks[0], (at.stop - at.start,)),
            meta=np.empty((0, 0), X.dtype),
        )
        for at in slices(len(mask), _TASK_ELEMENTS // max(*X.chunks[0], 1))
    ]
    return dask.array.concatenate(parts, axis=1)


def _widened_chunk(columns: slice, mask: NDArray, chunk: Block) -> Block:
    if isinstance(chunk, np.ndarray):
        return widened(chunk[:, columns], mask)
    return type(chunk)(widened(column_major(chunk)[:, columns], mask))


def _whole_columns(X: "Array") -> "list[tuple[Delayed, slice]]":
    """Rechunk X into blocks that have all the rows."""
    max_width = _TASK_ELEMENTS // X.shape[0]
    narrow = [at for width in X.chunks[1] for at in slices(width, max_width)]
    widths = [at.stop - at.start for at in narrow]
    blocks = X.rechunk((-1, tuple(widths))).to_delayed()[0]
    return list(zip(blocks, _slices_of_sizes(widths), strict=True))


def _slices_of_sizes(sizes: Sequence[int]) -> list[slice]:
    return [slice(*edges) for edges in pairwise([0, *np.cumsum(sizes).tolist()])]


def _merge_in_tree(merge: "Delayed", parts: "Sequence[Delayed]") -> "Delayed":
    """Merge the parts in a balanced tree, keeping their order."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return merge(
        *(_merge_in_tree(merge, side) for side in (parts[:half], parts[half:]))
    )
