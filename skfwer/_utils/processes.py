"""Run tasks on joblib's workers."""

from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

Task = TypeVar("Task")
Result = TypeVar("Result")


def process_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_jobs: int | None
) -> Generator[Result, None, None]:
    """Yield the results in order. The workers get scikit-learn's configuration."""
    # Even with one job, Parallel would swap the warning filters of every thread.
    if effective_n_jobs(n_jobs) == 1:
        yield from map(function, tasks)
        return
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend can only return them all at once
        parallel = Parallel(n_jobs)
    yield from parallel(map(delayed(function), tasks))
