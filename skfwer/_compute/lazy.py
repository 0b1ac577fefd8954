"""Build and run the task graphs for a Dask array or frame.

A task is called as `task(chunk, its columns, at)`, where `at` is what the caller needs: the
columns again, or those rows of y.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from skfwer._input.matrix import Block, column_major, slices, widened
from skfwer._validation import import_extra, is_instance

if TYPE_CHECKING:
    from dask.array import Array
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed
    from distributed import Client

Result = TypeVar("Result")
Merge = Callable[[Any, Any], Any]  # of two results into one
Task = Callable[[object, slice, Any], Result]


# These change only speed or memory.

_TASK_ELEMENTS = 2**23  # 64 MB of float64, several of which any worker can hold


# A Dask array, or columns of a frame, which have `stacks` and `whole_columns` of their own.
Lazy: TypeAlias = Any
_shows_progress: ContextVar[bool] = ContextVar("shows_progress", default=False)


@contextmanager
def progress_shown(shown: bool) -> Iterator[None]:
    """Show a bar for each pass over X."""
    token = _shows_progress.set(shown)
    try:
        yield
    finally:
        _shows_progress.reset(token)


def partitions_of(frame: "DataFrame") -> "list[Delayed]":
    """Return those of a Dask frame, reading only its columns from a file.

    A full optimisation would also fuse small partitions, and differently for each set of
    columns, so that they would no longer line up with y.
    """
    if hasattr(frame, "simplify"):
        return frame.simplify().to_delayed(optimize_graph=False)
    return frame.to_delayed()


def later(function: Callable[..., Any], *arguments: Any) -> "Delayed":
    import dask

    return dask.delayed(function, traverse=False)(*arguments)


def reduce_parts(merge: Merge, stacks: "list[list[Delayed]]") -> list[Any]:
    """Merge each list of results, left to right, in one pass."""
    import dask.callbacks

    if not _shows_progress.get():
        return list(dask.compute(*(_merge_in_tree(merge, parts) for parts in stacks)))
    tqdm = import_extra("tqdm", "progress", "verbose=True").tqdm
    keys = {part.key for parts in stacks for part in parts}
    with tqdm(total=len(keys), desc="Reading X", unit="part") as bar:
        client = cluster_client()
        if client:
            stacks = [client.persist(parts) for parts in stacks]
            distributed = sys.modules["distributed"]
            for _ in distributed.as_completed(distributed.futures_of(stacks)):
                bar.update()
        with dask.callbacks.Callback(
            posttask=lambda key, *_: bar.update(int(key in keys))
        ):
            merged = [_merge_in_tree(merge, parts) for parts in stacks]
            return list(dask.compute(*merged, optimize_graph=False))


def cluster_client() -> "Client | None":
    """Return the client of the current scheduler, if that is a cluster."""
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if is_instance(owner, "distributed", "Client") else None


def reduce_whole_columns(task: Task[Result], merge: Merge, X: Lazy) -> Result:
    parts = [
        later(task, block, columns, columns) for block, columns in _whole_columns(X)
    ]
    return reduce_parts(merge, [parts])[0]


def reduce_chunks(
    task: Task[Result], merge: Merge, X: Lazy, of_rows: Callable[[slice], object]
) -> list[Result]:
    """Each task is sent `of_rows(its rows)` alone, and so no more of y than it needs."""
    if hasattr(X, "stacks"):
        stacks, heights, widths = X.stacks()
    else:
        stacks = X.to_delayed().T
        heights, widths = X.chunks
    by_rows = [_Opaque(of_rows(rows)) for rows in _slices_of_sizes(heights)]
    parts = [
        [
            later(_unwrapped, task, chunk, columns, own)
            for chunk, own in zip(stack, by_rows, strict=True)
        ]
        for stack, columns in zip(stacks, _slices_of_sizes(widths), strict=True)
    ]
    return reduce_parts(merge, parts)


class _Opaque:
    """Keeps Dask from looking inside a value, and rebuilding it."""

    def __init__(self, value: object) -> None:
        self.value = value


def _unwrapped(
    task: Task[Result], chunk: object, columns: slice, own: _Opaque
) -> Result:
    return task(chunk, columns, own.value)


def as_array(frame: "DataFrame", values_of: Callable[[Any], NDArray]) -> "Array":
    """Turn each partition into numbers. That is done once now, to count its rows."""
    import dask.array

    chunks = [later(values_of, each) for each in frame.to_delayed()]
    heights = dask.compute(*(later(len, chunk) for chunk in chunks))
    parts = [
        dask.array.from_delayed(chunk, (height, frame.shape[1]), float)
        for chunk, height in zip(chunks, heights, strict=True)
    ]
    return dask.array.concatenate(parts)


def transform_columns(task: Task[Block], X: Lazy, n_rows: int) -> "Array":
    import dask.array

    parts = [
        dask.array.from_delayed(
            later(task, block, at, at), (n_rows, at.stop - at.start), float
        )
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


def narrow_slices(n_rows: int, width: int) -> list[slice]:
    """Cut columns into sets that a task can hold whole."""
    return slices(width, _TASK_ELEMENTS // n_rows)


def _whole_columns(X: Lazy) -> "list[tuple[Delayed, slice]]":
    """Return blocks that have all the rows, each with its columns."""
    if hasattr(X, "whole_columns"):
        return X.whole_columns()
    narrow = [at for width in X.chunks[1] for at in narrow_slices(X.shape[0], width)]
    widths = [at.stop - at.start for at in narrow]
    blocks = X.rechunk((-1, tuple(widths))).to_delayed()[0]
    return list(zip(blocks, _slices_of_sizes(widths), strict=True))


def _slices_of_sizes(sizes: Sequence[int]) -> list[slice]:
    return [slice(*edges) for edges in pairwise([0, *np.cumsum(sizes).tolist()])]


def _merge_in_tree(merge: Merge, parts: "Sequence[Delayed]") -> "Delayed":
    """Merge the parts in a balanced tree, keeping their order."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return later(
        merge, *(_merge_in_tree(merge, side) for side in (parts[:half], parts[half:]))
    )
