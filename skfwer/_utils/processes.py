"""Run tasks on joblib's workers."""

from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

from sklearn.utils.parallel import Parallel, delayed

Task = TypeVar("Task")
Result = TypeVar("Result")


def process_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_jobs: int | None
) -> Generator[Result, None, None]:
    """Yield the results in order. The workers get scikit-learn's configuration."""
    yield from Parallel(n_jobs, return_as="generator")(map(delayed(function), tasks))
