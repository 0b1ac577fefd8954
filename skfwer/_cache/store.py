"""Keep scores and null distributions in a `joblib.Memory`."""

import os
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import joblib
from sklearn.utils.validation import check_memory

from skfwer._cache.code import dependencies, identity, own_source_digest
from skfwer._cache.data import data_digest
from skfwer._data.matrix import Matrix
from skfwer._scoring.output import function_name
from skfwer._utils.warnings import warn, warnings_held

T = TypeVar("T")


def as_memory(memory: Any) -> Any:
    """Return a `joblib.Memory` that stores, or None."""
    if memory is None:
        return None
    memory = check_memory(
        os.fspath(memory) if isinstance(memory, os.PathLike) else memory
    )
    return None if getattr(memory, "location", "") is None else memory


def recompute(key: Any, compute: Callable[[], T]) -> T:
    return compute()


class Cache:
    """The stored results for one X, y and score function. With no memory, none."""

    def __init__(self, memory: Any, score_func: Any, X: Matrix, y: Any) -> None:
        self._score_func = score_func
        self._call = None
        memory = as_memory(memory)
        if memory is not None and (function := _identify(score_func)):
            self._call = memory.cache(recompute, ignore=["compute"])
            self._key = joblib.hash((own_source_digest(), function, data_digest(X), y))

    def scores(self, compute: Callable[[], T]) -> T:
        """Look up the scores, unless something that the function relies on has changed."""
        if self._call is None:
            return compute()
        before = dependencies(self._score_func)

        def compute_entry() -> tuple[T, list[str], dict[str, str]]:
            with warnings_held() as messages:
                result = compute()
            # What the call itself changes, such as a log or a counter, is no setting.
            after = dependencies(self._score_func)
            return result, messages, dict(before.items() & after.items())

        key = self._key
        result, messages, relied_on = self._call(key, compute_entry)
        if not relied_on.items() <= before.items():
            self._call.call_and_shelve(key, compute_entry).clear()
            result, messages, relied_on = self._call(key, compute_entry)
        self._key = joblib.hash((key, relied_on))
        for message in messages:
            warn(message)
        return result

    def cached(self, key: Any, compute: Callable[[], T]) -> T:
        """Look up something that follows from the same inputs as `scores`."""
        return (
            compute() if self._call is None else self._call((self._key, key), compute)
        )


def _identify(score_func: Any) -> str | None:
    try:
        return identity(score_func)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        warn(
            f"memory= is not used: {function_name(score_func)} cannot be cached, because "
            f"it cannot be pickled ({error}). Define it at the top level of a module, "
            "and bind its options with functools.partial."
        )
        return None
