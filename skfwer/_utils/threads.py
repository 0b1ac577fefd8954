"""Run NumPy work on threads, within the user's limits, each with buffers of its own."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from functools import cache
from math import prod
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

_MIN_THREADED_WORK = 2**20  # array elements; less is done before threads would pay
_worker = threading.local()
# Overlapping limits would restore each other's temporary values, and only the thread
# that set a limit can lift it. So fits take turns, each with all the threads. A
# forked child has a lock of its own, since the thread that held its parent's is gone.
_blas_turns: dict[int, Any] = {}


def thread_map(
    function: Callable[[Task], Result], tasks: Sequence[Task], *, work: int
) -> Generator[Result, None, None]:
    """Yield the results in order, holding only a few at once.

    `work` is the rough number of array elements that all the tasks touch. Tasks are
    cut by the data alone, so no result depends on the number of threads.
    """
    return _map(function, tasks, _thread_count(len(tasks), work))


@contextmanager
def thread_map_with_blas(
    function: Callable[[Task], Result], tasks: Sequence[Task], *, work: int
) -> Iterator[Iterator[Result]]:
    """Give what `thread_map` does, and keep BLAS from starting threads on top."""
    if _is_worker() or work < _MIN_THREADED_WORK:
        yield _map(function, tasks, 1)
        return
    blas = _native_pools().select(user_api="blas")

    def run(task: Task) -> Result:
        with blas.limit(limits=1):  # some libraries keep a limit for each thread
            return function(task)

    with _blas_turns.setdefault(os.getpid(), threading.RLock()):
        n_threads = _thread_count(len(tasks), work)
        with blas.limit(limits=1), closing(_map(run, tasks, n_threads)) as results:
            yield results


@contextmanager
def as_worker(cancelled: threading.Event | None = None) -> Iterator[None]:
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


def _map(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_threads: int
) -> Generator[Result, None, None]:
    cancelled, buffers = threading.Event(), threading.local()

    def run(task: Task) -> Result:
        with (
            as_worker(cancelled) if n_threads > 1 else nullcontext(),
            _reusing(buffers),
        ):
            return function(task)

    if n_threads == 1:
        yield from map(run, tasks)
        return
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
def _reusing(store: threading.local) -> Iterator[None]:
    """Keep this thread's buffers in `store`, which frees them when it goes."""
    outer = getattr(_worker, "buffers", None)
    _worker.buffers = vars(store) if outer is None else outer
    try:
        yield
    finally:
        _worker.buffers = outer


def buffer(name: str, shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Return an uninitialised array, which the next call with this name overwrites.

    The allocator hands a freed tile back to the system, and faulting the next one in page
    by page can take longer than the arithmetic on it.
    """
    buffers = getattr(_worker, "buffers", None)
    if buffers is None:
        return np.empty(shape, dtype)
    # In its own dtype, since SciPy copies a view that is far smaller than its base.
    key, size = f"{name} {np.dtype(dtype).str}", prod(shape)
    if key not in buffers or len(buffers[key]) < size:
        buffers[key] = np.empty(size + size // 16, dtype)  # tiles differ a little
    return buffers[key][:size].reshape(shape)
