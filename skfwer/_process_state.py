"""Change process-wide settings so that fits on several threads leave them whole."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class SharedSetting:
    """A context that the first thread in applies and the last thread out undoes.

    Overlapping plain contexts would restore each other's temporary values.
    """

    def __init__(self, apply: Callable[[], AbstractContextManager[Any]]) -> None:
        self._apply = apply
        self._lock = threading.Lock()
        self._undo = ExitStack()
        self._holders = 0
        self._value = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._value = self._undo.enter_context(self._apply())
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._value = None
                self._undo.close()

    @contextmanager
    def peek(self) -> Iterator[Any]:
        """Give the context's value, or None if not applied, and hold off changes."""
        with self._lock:
            yield self._value


@contextmanager
def _ignore_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


# For work on shuffled y, which would repeat each warning once a shuffle.
warnings_ignored = SharedSetting(_ignore_warnings)
