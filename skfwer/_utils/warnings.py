"""Warnings, pointed at the caller's own line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any

from skfwer._utils.modules import Exported, exported_from


@exported_from("skfwer")
class EmptySelectionWarning(UserWarning, metaclass=Exported):
    """A selector found nothing significant, or could not have.

    An empty selection is a normal outcome. Where you expect it, silence it with
    `warnings.simplefilter("ignore", EmptySelectionWarning)`.
    """


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def warnings_held() -> Iterator[list[str]]:
    """Collect the messages given to `warn`, to be repeated later or dropped."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("skfwer.", "sklearn.", "joblib.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_ignoring: ContextVar[bool] = ContextVar("ignoring", default=False)


class _WhileIgnoring(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _ignoring.get()


class _IgnoredHere(Warning, metaclass=_WhileIgnoring):
    """Matches every warning in a thread that ignores them, and none in any other."""


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """Silence this thread, whose work on shuffled y would repeat each warning.

    `catch_warnings` would silence all threads.
    """
    token = _ignoring.set(True)
    entry: Any = ("ignore", None, _IgnoredHere, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        _ignoring.reset(token)
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(entry)
