"""Warnings, pointed at the caller's own line."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from types import FrameType

from skfwer._utils.exports import exported_from


@exported_from("skfwer")
class EmptySelectionWarning(UserWarning):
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


class _IgnoreWarnings:
    """A filter that the first thread in sets and the last thread out lifts.

    Overlapping `catch_warnings` would restore each other's temporary filters.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._undo = ExitStack()
        self._holders = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(warnings.catch_warnings())
                warnings.simplefilter("ignore")
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


# For work on shuffled y, which would repeat each warning once a shuffle.
warnings_ignored = _IgnoreWarnings()
