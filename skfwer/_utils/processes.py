"""Run shuffles on joblib's workers, and show their progress."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from skfwer._utils.modules import import_extra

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


def import_tqdm() -> Any:
    return import_extra("tqdm", extra="progress", needed_by="verbose=True").tqdm


@contextmanager
def progress(total: int, *, shown: bool) -> Iterator[Callable[[float], None]]:
    """Give a function to call with each further number of shuffles done."""
    if not shown:
        yield lambda shuffles: None
        return
    done = 0.0

    def advance(shuffles: float) -> None:
        nonlocal done
        done += shuffles
        bar.update(round(done) - bar.n)

    with import_tqdm()(total=total, desc="Shuffling y", unit="shuffle") as bar:
        yield advance
