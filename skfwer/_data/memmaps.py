"""Make sure that joblib's workers see the values that we see.

joblib sends a view of a memmap as a file name and an offset. It loses edits that are not
in the file, and rebuilds transposed, reversed and some strided views wrongly.
"""

import os
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix


def for_workers(X: Matrix) -> Matrix:
    """Return a view of X that joblib maps from its file only if that is safe."""
    if sparse.issparse(X):
        parts = tuple(map(for_workers, (X.data, X.indices, X.indptr)))
        return type(X)(parts, shape=X.shape)
    owner = X
    while isinstance(getattr(owner, "base", None), np.ndarray):
        owner = owner.base
    if getattr(owner, "base", None) is None or _is_whole_file(X, owner):
        return X
    return np.asarray(_Memory(X))


def _is_whole_file(X: np.ndarray, owner: Any) -> bool:
    return (
        isinstance(owner, np.memmap)
        and owner.mode != "c"
        and os.path.exists(owner.filename or "")
        and all(
            X.__array_interface__[key] == owner.__array_interface__[key]
            for key in ("shape", "strides", "typestr")
        )
    )


class _Memory:
    """Lends out an array's memory, with no `base` that leads back to a file."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.__array_interface__ = array, array.__array_interface__
