"""Run a function over blocks of X, on threads or as Dask tasks.

Blocks are cut by the data alone, so no result depends on the number of threads. The threads
stay within the user's limits, as set by threadpoolctl or OMP_NUM_THREADS.
"""

import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from skfwer._compute import lazy
from skfwer._compute.lazy import Merge
from skfwer._compute.partitions import Partitions, Transformed
from skfwer._input.features import as_matrix
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    column_major,
    column_slices,
    columns_known_as,
    gather_columns,
    is_in_memory,
    slices,
)
from skfwer._input.target import Target

Task = TypeVar("Task")
Result = TypeVar("Result")
Record = TypeVar("Record", bound=tuple)
OfBlock = Callable[[Block, slice], Result]


# These change only speed or memory.

_MIN_THREADED_WORK = 2**20  # array elements; less is done before threads would pay
_WORK_PER_CELL = 32  # passes over each cell of a histogram, as a saddlepoint takes them

_worker = threading.local()
# Overlapping limits on BLAS would restore each other's temporary values, and only the thread
# that set a limit can lift it. So fits take turns, each with all the threads. A forked child
# has a lock of its own, since the thread that held its parent's is gone.
_blas_locks: "dict[int, threading.RLock]" = {}


def map_blocks(
    function: Callable[..., Result],
    X: Matrix,
    *args: object,
    columns: NDArray | None = None,
    cells: int = 0,
    blas: bool = False,
) -> list[Result]:
    """Return `function(block, *args)` for blocks of columns that fit in the cache.

    `columns` picks distinct columns, in ascending order and without copying them all at once.
    `cells` is how many numbers the function holds for each column, besides its values.
    `blas` says that the function multiplies matrices, as work on cells always does.
    """
    if columns is not None and len(columns) == X.shape[1]:
        columns = None
    if columns is not None and not isinstance(X, np.ndarray):
        X = _some_columns(X, columns)
        columns = None
    if not is_in_memory(X):
        each = partial(_map_blocks_of_task, function, args, cells, blas)
        return reduce_whole_columns(each, operator.add, X)
    X = column_major(X)
    picked = X if columns is None else X[:, : len(columns)]  # only its shape is used

    def run(at: slice) -> Result:
        block = X[:, at] if columns is None else gather_columns(X, columns[at])
        with columns_known_as(range(at.start, at.stop)):
            return function(block, *args)

    # Work on cells takes many small steps, which wider blocks repay.
    tasks = column_slices(picked, BLOCK_ELEMENTS * (3 if cells else 1), cells=4 * cells)
    work = picked.size + _WORK_PER_CELL * cells * picked.shape[1]
    return thread_map(run, tasks, work=work, blas=blas or cells > 0)


def _some_columns(X: Matrix, columns: NDArray) -> Matrix:
    """Return X[:, columns]. For CSR, SciPy reads all the indices twice, and on one thread."""
    if isinstance(X, np.ndarray) or not is_in_memory(X) or X.format != "csr":
        return X[:, columns]
    is_wanted = np.bincount(columns, minlength=X.shape[1]) > 0

    def wanted_among(stored: slice) -> NDArray:
        return stored.start + np.flatnonzero(is_wanted.take(X.indices[stored]))

    pieces = slices(max(X.nnz, 1), BLOCK_ELEMENTS)
    at = np.concatenate(thread_map(wanted_among, pieces, work=X.nnz))
    new_numbers = np.cumsum(is_wanted) - 1
    parts = X.data[at], new_numbers[X.indices[at]], np.searchsorted(at, X.indptr)
    return type(X)(parts, shape=(X.shape[0], len(columns)))


def join_blocks(records: Sequence[Record]) -> Record:
    """Concatenate named tuples of arrays, field by field, as `map_blocks` returns them.

    An array of length 1 stands for a whole block. What is no array is left as the first has it.
    """
    if len(records) == 1:
        return records[0]
    fields = []
    for arrays in zip(*records, strict=True):
        is_shared = all(each is arrays[0] for each in arrays)
        if not isinstance(arrays[0], np.ndarray) or (is_shared and len(arrays[0]) == 1):
            fields.append(arrays[0])
            continue
        pairs = zip(arrays, records, strict=True)
        whole = [a.repeat(len(r[0]), axis=0) if len(a) == 1 else a for a, r in pairs]
        fields.append(np.concatenate(whole))
    return type(records[0])(*fields)


def _map_blocks_of_task(
    function: Callable[..., Result],
    args: tuple[object, ...],
    cells: int,
    blas: bool,
    X: Block,
    _: slice,
) -> list[Result]:
    return map_blocks(function, X, *args, cells=cells, blas=blas)


def reduce_whole_columns(function: OfBlock[Result], merge: Merge, X: Matrix) -> Result:
    """Merge `function(block, its columns)`, left to right. X in memory is one block."""
    if is_in_memory(X):
        return function(X, slice(0, X.shape[1]))
    return lazy.reduce_whole_columns(partial(_run_task, function), merge, X)


def reduce_chunks(
    function: Callable[[Block, Any], Result],
    merge: Merge,
    X: Matrix,
    y: Target | None = None,
) -> list[Result]:
    """Merge `function(chunk, its rows of y)` down each stack of chunks, with no rechunking."""
    if is_in_memory(X):
        return [function(X, y)]
    of_rows = y.take if y else lambda rows: None
    return lazy.reduce_chunks(partial(_run_task, function), merge, X, of_rows)


def transform_columns(function: OfBlock[Block], X: Matrix, n_rows: int) -> Matrix:
    """Replace whole columns by `function(block, its columns)`, and keep a lazy X lazy."""
    if is_in_memory(X):
        return function(X, slice(0, X.shape[1]))
    if isinstance(X, Partitions | Transformed):
        return Transformed(X, partial(_run_task, function), n_rows)
    return lazy.transform_columns(partial(_run_task, function), X, n_rows)


def _run_task(f: OfBlock[Result], chunk: object, columns: slice, at: slice) -> Result:
    """Run inside a Dask task, where Dask alone decides on threads."""
    with _as_worker(), columns_known_as(range(columns.start, columns.stop)):
        return f(as_matrix(chunk), at)


def thread_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    work: int,
    blas: bool = False,
) -> list[Result]:
    """Return the results in order. `work` is about how many elements the tasks touch.

    With `blas`, matrix products are kept from starting threads on top of these.
    """
    if _is_worker() or work < _MIN_THREADED_WORK:
        return list(map(function, tasks))
    if not blas:
        return list(thread_imap(function, tasks, work=work))
    pools = _native_pools().select(user_api="blas")

    def run(task: Task) -> Result:
        with pools.limit(limits=1):  # some libraries keep a limit for each thread
            return function(task)

    with _blas_locks.setdefault(os.getpid(), threading.RLock()):
        n_threads = _thread_count(len(tasks), work)
        with pools.limit(limits=1):
            return list(_in_pool(run, tasks, n_threads))


def thread_imap(
    function: Callable[[Task], Result], tasks: Sequence[Task], *, work: int
) -> Iterator[Result]:
    """Do as `thread_map`, but hold only a few results at once."""
    return _in_pool(function, tasks, _thread_count(len(tasks), work))


def _in_pool(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_threads: int
) -> Iterator[Result]:
    if n_threads == 1:
        yield from map(function, tasks)
        return
    cancelled = threading.Event()

    def run(task: Task) -> Result:
        with _as_worker(cancelled):
            return function(task)

    pool = ThreadPoolExecutor(n_threads, thread_name_prefix="skfwer")
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) > 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def _as_worker(cancelled: threading.Event | None = None) -> Iterator[None]:
    """Mark this thread as one of a pool, so that it starts no threads of its own."""
    outer = getattr(_worker, "cancelled", None)
    _worker.cancelled = cancelled or outer or threading.Event()
    try:
        yield
    finally:
        _worker.cancelled = outer


def stop_if_cancelled() -> None:
    """End a long task early when its caller was interrupted or has failed."""
    if _is_worker() and _worker.cancelled.is_set():
        raise CancelledError


def _is_worker() -> bool:
    return getattr(_worker, "cancelled", None) is not None


@cache
def _native_pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _n_cores() -> int:
    return cpu_count()


def _allowed_threads() -> int:
    limits = [_n_cores(), *(pool["num_threads"] for pool in _native_pools().info())]
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit():
        limits.append(int(requested))
    return min(limit for limit in limits if limit)


def _thread_count(n_tasks: int, work: int) -> int:
    if n_tasks < 2 or work < _MIN_THREADED_WORK or _is_worker():
        return 1
    return min(_allowed_threads(), n_tasks)
