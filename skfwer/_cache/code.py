"""A digest of a score function and of everything that it refers to.

A pickle names a function and no more, so it would miss an edit to the function's body,
to a helper or to a global setting. So would `joblib.hash` and cloudpickle. What cannot be
followed raises, and is not cached.
"""

import dis
import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from types import (
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

_Definition = FunctionType | type | ModuleType
# Through these, code reaches things that it does not name.
_INDIRECT = {
    "__import__",
    "environ",
    "eval",
    "exec",
    "getenv",
    "globals",
    "import_module",
    "modules",
}
# All that decides what code does. The exception table says what a `try` covers.
_OF_CODE = [
    "co_code",
    "co_consts",
    "co_names",
    "co_varnames",
    "co_freevars",
    "co_cellvars",
    "co_argcount",
    "co_posonlyargcount",
    "co_kwonlyargcount",
    "co_flags",
    "co_exceptiontable",
]
# Python's own records in a class or a module, which hold no setting.
_BOOKKEEPING = {
    "__builtins__",
    "__cached__",
    "__loader__",
    "__spec__",
    "__slotnames__",
    "__warningregistry__",
    "__annotations__",
    "__annotate_func__",
    "__annotations_cache__",
    "__dataclass_fields__",
    "__dataclass_params__",
    "_abc_impl",
}


@cache
def own_source_digest() -> str:
    """Stand for this library's version, which an install from git need not change."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def fingerprint(function: Any) -> str:
    """Return a digest that changes when `function` may give another result, or raise."""
    digest = hashlib.sha256()
    found: list[Any] = []
    numbers: dict[int, int] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            if isinstance(part, _Definition):
                if numbers.setdefault(id(part), len(found)) == len(found):
                    found.append(part)
                return numbers[id(part)]
            return _stand_in(part)

        def reducer_override(self, part: Any) -> Any:
            kind = type(part)
            if _is_installed(kind.__module__) or not hasattr(part, "__dict__"):
                return NotImplemented
            # A user's __getstate__ or __reduce__ may leave a setting out.
            reduced = part.__reduce_ex__(5)
            if isinstance(reduced, str):
                reduced = (kind, ())
            state = reduced[2:3], vars(part)
            return (*reduced[:2], state, *reduced[3:5])

    def add(value: Any) -> None:
        Pickler(SimpleNamespace(write=digest.update), protocol=5).dump(value)

    add(function)
    version_of = cache(_version)
    if found and "<" in _name(found[0]):
        raise pickle.PicklingError("it is a lambda or a closure")
    for definition in found:  # which grows meanwhile
        add(_name(definition))
        for name, value in _parts(definition, version_of):
            add(name)
            add(value)
    return digest.hexdigest()


def _stand_in(part: Any) -> Any:
    """Replace what pickle refuses, or would know by its name alone."""
    if isinstance(part, CodeType):
        return [getattr(part, name, None) for name in _OF_CODE]
    if type(part) in (set, frozenset):  # whose order changes from process to process
        return [type(part).__name__, *sorted(part, key=repr)]
    if isinstance(part, property):
        return [part.fget]
    if isinstance(part, cached_property):
        return [part.func]
    if isinstance(part, MappingProxyType):
        return list(part.items())
    if callable(part) or isinstance(part, classmethod):
        wrapped = getattr(part, "__wrapped__", None)
        # A user's own wrapper can hold settings too, and is pickled as usual.
        if wrapped is not None and _is_installed(type(part).__module__):
            return [type(part), wrapped, getattr(part, "__self__", None)]
    return None


def _name(definition: _Definition) -> str:
    if isinstance(definition, ModuleType):
        return definition.__name__
    return f"{definition.__module__}.{definition.__qualname__}"


def _parts(
    definition: _Definition, version_of: Callable[[str], Any]
) -> Iterator[tuple[str, Any]]:
    home = _name(definition)
    if isinstance(definition, FunctionType):
        # functools.wraps copies __module__, but a function's globals tell where it is from.
        home = definition.__globals__.get("__name__", "__main__")
    if _is_installed(home):
        yield "version", version_of(home.split(".")[0])
        # A decorator holds the user's function.
        if isinstance(definition, FunctionType):
            yield from _closure(definition)
    elif isinstance(definition, FunctionType):
        yield "code", definition.__code__
        yield "defaults", (definition.__defaults__, definition.__kwdefaults__)
        yield "attributes", sorted(vars(definition).items())
        yield from _closure(definition)
        yield from _globals_read(definition.__code__, definition.__globals__)
    else:  # all of a class or a module, since any member can be reached with getattr
        yield "bases", getattr(definition, "__bases__", None)
        for name, member in sorted(vars(definition).items()):
            slot = isinstance(member, GetSetDescriptorType | MemberDescriptorType)
            if name not in _BOOKKEEPING and not slot:
                yield name, member


def _version(name: str) -> Any:
    """Return a package's version or, if it states none, what tells its files from others."""
    package = sys.modules[name]
    file = Path(getattr(package, "__file__", None) or "")
    if hasattr(package, "__version__") or not _is_in_packages(file):
        return getattr(package, "__version__", sys.version)
    files = sorted(file.parent.rglob("*")) if hasattr(package, "__path__") else [file]
    return [
        hashlib.sha256(each.read_bytes()).digest()
        if each.suffix == ".py"
        else each.stat().st_mtime_ns
        for each in files
        if each.is_file() and each.suffix != ".pyc"
    ]


def _is_in_packages(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _closure(function: FunctionType) -> Iterator[tuple[str, Any]]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    for name, cell in cells:
        with suppress(ValueError):
            yield name, cell.cell_contents


def _globals_read(code: CodeType, scope: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    indirect = _INDIRECT.intersection(code.co_names)
    if indirect:
        raise pickle.PicklingError(f"{code.co_name} uses {min(indirect)}")
    steps = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
    for step, following in pairwise(steps):
        name = step.argval
        if step.opname == "IMPORT_NAME":
            if not name or not _is_installed(import_module(name).__name__):
                raise pickle.PicklingError(f"{code.co_name} imports {name} as it runs")
            yield name, sys.modules[name]
        elif step.opname in {"LOAD_GLOBAL", "LOAD_NAME"} and name in scope:
            value = scope[name]
            if not _is_appended_to(value, following):
                yield name, value
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals_read(inner, scope)


def _is_appended_to(value: object, following: dis.Instruction) -> bool:
    """Adding to a log reads nothing from it."""
    loads_method = following.opname in {"LOAD_ATTR", "LOAD_METHOD"}
    return type(value) is list and loads_method and following.argval == "append"


def _is_installed(name: str) -> bool:
    package = name.split(".")[0]
    if package == "__main__" or package not in sys.modules:
        return False
    if package in {"skfwer", *sys.builtin_module_names}:
        return True
    path = Path(getattr(sys.modules[package], "__file__", None) or "")
    return _is_in_packages(path) or path.is_relative_to(sysconfig.get_path("stdlib"))
