"""Keep scores and null distributions in a `joblib.Memory`."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import joblib
from sklearn.utils.validation import check_memory

from skfwer._cache.code import fingerprint, own_source_digest
from skfwer._cache.data import data_digest
from skfwer._families.foreign import function_name
from skfwer._scoring.study import Study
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


def _computed(key: Any, compute: Callable[[], T]) -> tuple[T, list[str]]:
    with warnings_held() as messages:
        return compute(), messages


class Cache:
    """The stored results for one score function and its data. With no memory, none."""

    def __init__(self, memory: Any, study: Study) -> None:
        self._call = None
        memory = as_memory(memory)
        if memory is not None and (function := _fingerprint(study.score_func)):
            self._call = memory.cache(_computed, ignore=["compute"])
            parts = [(data_digest(part.X), part.columns) for part in study.parts]
            design = study.design
            rest = (
                study.has_categories,
                design if design.adjusts else replace(design, use="checked"),
            )
            self._key = joblib.hash((own_source_digest(), function, parts, rest))

    def cached(self, key: Any, compute: Callable[[], T]) -> T:
        """Return what `compute()` gave for this key before, with its warnings, or call it."""
        if self._call is None:
            return compute()
        result, messages = self._call((self._key, key), compute)
        for message in messages:
            warn(message)
        return result


def _fingerprint(score_func: Any) -> str | None:
    try:
        return fingerprint(score_func)
    except (
        Exception
    ) as error:  # pickling runs the user's code, which may raise anything
        warn(
            f"memory= is not used: {function_name(score_func)} cannot be cached, because "
            f"a change to what it relies on could go unnoticed ({error}). Define it at the "
            "top level of a module, and bind plain options with functools.partial."
        )
        return None
