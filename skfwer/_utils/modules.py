"""Modules: optional ones are imported when used, and private ones stay out of pickles."""

import importlib
import sys
from abc import ABCMeta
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


_HOMES: dict[type, str] = {}


class Exported(ABCMeta):
    """The type of a public class, whose source `inspect` must still find.

    pickle and `inspect` both go by `__module__`: one should get the public module, and the
    other the one with the source. A function needs no such care, since its code names its file.
    """

    def __getattribute__(cls, name: str) -> Any:
        if (
            name == "__module__"
            and sys._getframe(1).f_globals.get("__name__") == "inspect"
        ):
            return _HOMES.get(cls) or super().__getattribute__(name)
        return super().__getattribute__(name)


def exported_from(module: str) -> Callable[[T], T]:
    """Make a class or function pickle under `module`, so that its file can move."""

    def rename(definition: T) -> T:
        if isinstance(definition, Exported):
            _HOMES[definition] = definition.__module__
        line = getattr(definition, "__firstlineno__", None)
        definition.__module__ = module
        if line:  # from Python 3.13 `inspect` needs it, and a new module clears it
            definition.__firstlineno__ = line  # type: ignore[attr-defined]
        return definition

    return rename
