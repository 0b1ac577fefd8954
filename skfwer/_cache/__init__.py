"""What `memory=` stores, under keys that go stale with the data, the score or this library."""

import hashlib
import operator
from collections.abc import Callable
from os import PathLike, fspath
from typing import Any, Protocol, TypeVar

import joblib
import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_memory

from skfwer._cache.code import fingerprint, own_source_digest
from skfwer._compute.blocks import reduce_chunks, thread_map
from skfwer._input.matrix import BLOCK_ELEMENTS, Block, Matrix, in_pieces
from skfwer._warnings import warn

Result = TypeVar("Result")


class Cache(Protocol):
    """Results by key. A plain dict serves for one fit."""

    def get(self, key: Any, /) -> Any: ...

    def __setitem__(self, key: Any, value: Any, /) -> None: ...


def cached(cache: Cache, key: object, compute: Callable[[], Result]) -> Result:
    """Return what the cache holds, or else compute it and store it."""
    result = cache.get(key)
    if result is None:
        result = compute()
        cache[key] = result
    return result


def as_memory(memory: Any) -> joblib.Memory | None:
    """Return None for a memory that stores nothing."""
    memory = check_memory(fspath(memory) if isinstance(memory, PathLike) else memory)
    return None if getattr(memory, "location", "") is None else memory


def _entry(key: object, value: object) -> object:
    """The function that joblib caches, with `value` ignored. It stores no call that raises."""
    if value is None:
        raise KeyError(key)
    return value


class DiskCache:
    """The stored results of one score function on one set of data."""

    def __init__(self, memory: joblib.Memory, key: object) -> None:
        self._entry = memory.cache(_entry, ignore=["value"])
        self._key = joblib.hash(key)

    def get(self, key: object) -> object:
        try:
            return self._entry((self._key, key), None)
        except KeyError:
            return None

    def __setitem__(self, key: object, value: object) -> None:
        self._entry((self._key, key), value)


class NoCache:
    def get(self, key: object) -> None:
        return None

    def __setitem__(self, key: object, value: object) -> None:
        pass


def open_cache(
    memory: object, score_func: object, name: str, matrices: list[Matrix], rest: object
) -> Cache:
    """`name` is that of the score, and `rest` whatever else the results depend on."""
    memory = as_memory(memory)
    if memory is None:
        return NoCache()
    try:
        code = fingerprint(score_func)
    except Exception as error:  # the user's code may raise anything when pickled
        warn(
            f"memory= is not used: {name} cannot be cached, because a"
            f" change to what it relies on could go unnoticed ({error}). Define it at the"
            " top level of a module, and bind plain options with functools.partial."
        )
        return NoCache()
    # By content: a Dask array that reads a file keeps its name when that changes.
    digests = [reduce_chunks(_chunk_digest, operator.add, X) for X in matrices]
    return DiskCache(memory, (own_source_digest(), code, digests, rest))


def _chunk_digest(X: Block, _: None) -> str:
    if isinstance(X, np.ndarray):
        layout = str(X.flags.f_contiguous)
        arrays = [X.T if X.flags.f_contiguous else X]
    else:
        layout = X.format
        arrays = [each[:, None] for each in (X.data, X.indices, X.indptr)]
    return joblib.hash((layout, list(map(_digests, arrays)), X.shape, X.dtype.str))


def _digests(array: NDArray) -> list[bytes]:
    """Take a few rows at a time, so that no array is copied whole."""

    def digest(block: NDArray) -> bytes:
        return hashlib.sha256(np.ascontiguousarray(block).view(np.uint8).data).digest()

    blocks = in_pieces(array, BLOCK_ELEMENTS // array.shape[1])
    return thread_map(digest, blocks, work=array.size)
