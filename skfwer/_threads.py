"""Run NumPy work on threads, within the limits that the user has set."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from skfwer._process_state import SharedSetting

Task = TypeVar("Task")
Result = TypeVar("Result")

_MIN_THREADED_WORK = 2**20  # array elements; less is done before threads would pay
_worker = threading.local()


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


@contextmanager
def _hold_blas() -> Iterator[int]:
    allowed = _allowed_threads()
    with _native_pools().select(user_api="blas").limit(limits=1):
        yield allowed


# Holds BLAS to one thread, and remembers how many threads were allowed before.
single_threaded_blas = SharedSetting(_hold_blas)


def thread_count() -> int:
    """Return how many threads the caller may start."""
    if getattr(_worker, "cancelled", None) is not None:
        return 1
    with single_threaded_blas.peek() as allowed_before:
        return allowed_before or _allowed_threads()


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
    cancelled = getattr(_worker, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def thread_map(
    function: Callable[[Task], Result], tasks: Sequence[Task], *, work: int
) -> Iterator[Result]:
    """Yield the results in order, holding only a few at once.

    `work` is the rough number of array elements that all the tasks touch. Tasks are
    cut by the data alone, so no result depends on the number of threads.
    """
    threaded = len(tasks) > 1 and work >= _MIN_THREADED_WORK
    n_threads = min(thread_count(), len(tasks)) if threaded else 1
    if n_threads == 1:
        yield from map(function, tasks)
        return

    cancelled = threading.Event()

    def run(task: Task) -> Result:
        with as_worker(cancelled):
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
