"""Run tasks on joblib's workers, which must see the X that we see, and show their progress."""

import os
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils.parallel import Parallel, delayed

from skfwer._input.matrix import Matrix, Sparse
from skfwer._validation import import_extra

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


class Progress:
    """Counts the permutations that are done, on a bar if it is to be `shown`."""

    def __init__(self, total: int, *, shown: bool) -> None:
        self.done = 0.0
        self.bar = None
        if shown:
            tqdm = import_extra("tqdm", "progress", "verbose=True").tqdm
            self.bar = tqdm(total=total, desc="Permuting y", unit="permutation")

    def advance(self, n_permutations: float) -> None:
        self.done += n_permutations
        if self.bar is not None:
            self.bar.update(round(self.done) - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def for_workers(X: Matrix) -> Matrix:
    """Return a view of X that joblib maps from its file only if that is safe.

    joblib sends a view of a memmap as a file name and an offset. It loses edits that are not
    in the file, and rebuilds transposed, reversed and some strided views wrongly.
    """
    if not isinstance(X, np.ndarray):
        is_compressed = sparse.issparse(X) and X.format in ("csr", "csc")
        return _sparse_for_workers(X) if is_compressed else X
    owner = X
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if owner.base is None or _is_whole_file(X, owner):
        return X
    return np.asarray(_Memory(X))


def _sparse_for_workers(X: Sparse) -> Sparse:
    parts = tuple(map(for_workers, (X.data, X.indices, X.indptr)))
    return type(X)(parts, shape=X.shape)


def _is_whole_file(X: NDArray, owner: NDArray) -> bool:
    if not isinstance(owner, np.memmap) or owner.mode == "c":
        return False
    is_whole = (X.shape, X.strides, X.dtype) == (
        owner.shape,
        owner.strides,
        owner.dtype,
    )
    return is_whole and os.path.exists(owner.filename or "")


class _Memory:
    """Lends out an array's memory, with no `base` that leads back to a file."""

    def __init__(self, array: NDArray) -> None:
        self.array = array
        self.__array_interface__ = array.__array_interface__
