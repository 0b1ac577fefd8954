"""Digests of a score function and of everything that it refers to.

A pickle names a function and no more, so it would miss an edit to the function's body,
to a helper or to a global setting.
"""

import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

_Definition = FunctionType | type | ModuleType


@cache
def own_source_digest() -> str:
    """Stand for this library's version, which an install from git need not change."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def identity(function: Any) -> str:
    """Return a digest of its name and arguments. Raise if it has no name of its own."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            # A script's functions reach worker processes by value, under no import path.
            in_script = (
                isinstance(part, FunctionType | type) and part.__module__ == "__main__"
            )
            return _name(part) if in_script and "<" not in _name(part) else None

    digest = hashlib.sha256()
    Pickler(SimpleNamespace(write=digest.update), protocol=5).dump(function)
    return digest.hexdigest()


def dependencies(function: Any) -> dict[str, str]:
    """Map the name of each thing that `function` relies on to a digest of its value."""
    found: dict[str, str] = {}
    pending: list[_Definition] = []
    seen: dict[int, _Definition] = {}
    _digest(function, pending)
    while pending:
        definition = pending.pop()
        if id(definition) in seen:
            continue
        seen[id(definition)] = definition
        for part, value in _parts(definition):
            name = f"{_name(definition)}: {part}"
            found[name] = found.get(name, "") + _digest(value, pending)
    return found


def _digest(value: Any, pending: list[_Definition]) -> str:
    """Hash a value, with each definition in it replaced by its name and queued."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            if isinstance(part, CodeType):
                return part.co_code, part.co_consts, part.co_names
            if isinstance(part, _Definition):
                pending.append(part)
                return _name(part)
            return None

    digest = hashlib.sha256()
    # What cannot be pickled, such as a lock, holds no setting.
    with suppress(Exception):
        Pickler(SimpleNamespace(write=digest.update), protocol=5).dump(value)
    return digest.hexdigest()


def _name(definition: _Definition) -> str:
    if isinstance(definition, ModuleType):
        return definition.__name__
    return f"{definition.__module__}.{definition.__qualname__}"


def _parts(definition: _Definition) -> Iterator[tuple[str, Any]]:
    if isinstance(definition, FunctionType):
        # A decorator from a library can hold the user's function.
        for name, cell in zip(
            definition.__code__.co_freevars, definition.__closure__ or (), strict=True
        ):
            with suppress(ValueError):
                yield name, cell.cell_contents
    # functools.wraps copies __module__, but a function's globals tell where it is from.
    scope = definition.__globals__ if isinstance(definition, FunctionType) else {}
    home = scope.get("__name__") or _name(definition)
    package = sys.modules.get(home.split(".")[0])
    if _is_installed(package):
        yield "version", getattr(package, "__version__", sys.version)
    elif isinstance(definition, type):
        yield "bases", definition.__bases__
        for name, member in list(vars(definition).items()):
            if name != "__slotnames__":  # pickling adds it
                yield name, getattr(member, "__func__", getattr(member, "fget", member))
    elif isinstance(definition, FunctionType):
        defaults = definition.__defaults__, definition.__kwdefaults__
        yield "its code", definition.__code__
        yield "its defaults", defaults
        yield "its attributes", vars(definition)
        yield from _used(definition.__globals__, _names(definition.__code__), ())


def _used(
    namespace: dict[str, Any], names: set[str], path: tuple[str, ...]
) -> Iterator[tuple[str, Any]]:
    """Yield the named members, and those of the user's own modules among them."""
    for name in sorted((names & namespace.keys()) - set(path)):
        value = namespace[name]
        yield ".".join((*path, name)), value
        if isinstance(value, ModuleType) and not _is_installed(value):
            yield from _used(vars(value), names, (*path, name))
        elif callable(value) and hasattr(value, "__wrapped__"):
            yield f"{name} unwrapped", value.__wrapped__


def _names(code: CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


def _is_installed(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.split(".")[0] in {"skfwer", *sys.builtin_module_names}:
        return True
    path = Path(getattr(module, "__file__", None) or "")
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or path.is_relative_to(sysconfig.get_path("stdlib"))
