"""Arrays that successive tiles on one thread reuse.

The allocator hands a freed tile back to the system, and faulting the next one in page
by page can take longer than the arithmetic on it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

_local = threading.local()


@contextmanager
def reusing(store: threading.local) -> Iterator[None]:
    """Keep this thread's buffers in `store`, which frees them when it goes."""
    outer = getattr(_local, "buffers", None)
    _local.buffers = vars(store) if outer is None else outer
    try:
        yield
    finally:
        _local.buffers = outer


def buffer(name: str, shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Return an uninitialised array, which the next call with this name overwrites."""
    buffers = getattr(_local, "buffers", None)
    if buffers is None:
        return np.empty(shape, dtype)
    # In its own dtype, since SciPy copies a view that is far smaller than its base.
    key, size = f"{name} {np.dtype(dtype).str}", prod(shape)
    if key not in buffers or len(buffers[key]) < size:
        buffers[key] = np.empty(size + size // 16, dtype)  # tiles differ a little
    return buffers[key][:size].reshape(shape)
