"""Modules: optional ones are imported when used, and private ones stay out of pickles."""

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar


def import_extra(module: str, *, extra: str, needed_by: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"{needed_by} needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a checkout of skfwer.'
        ) from error


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test for a class of `module`; no instance can exist before its import."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


T = TypeVar("T")


def exported_from(module: str) -> Callable[[T], T]:
    """Make a class or function pickle under `module`, so that its file can move."""

    def rename(definition: T) -> T:
        definition.__module__ = module
        return definition

    return rename
