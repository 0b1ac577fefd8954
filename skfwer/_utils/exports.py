"""Keep private module names out of pickles."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def exported_from(module: str) -> Callable[[T], T]:
    """Make a class or function pickle under `module`, so that its file can move."""

    def rename(definition: T) -> T:
        definition.__module__ = module
        return definition

    return rename
