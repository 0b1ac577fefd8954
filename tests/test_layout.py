"""Imports run one way, and every tuned constant says what it changes."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import skfwer

PACKAGE = Path(skfwer.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
# Each imports only from those before it.
LAYERS = [
    "_validation",
    "_warnings",
    "_input",
    "procedures",
    "_compute",
    "_cache",
    "_design",
    "_score",
    "_null",
    "_permutation",
    "scores",
    "_family",
    "_validity",
    "_analysis",
    "_selectors",
    "_report",
    "_audit",
]
HEADINGS = "# These change results.", "# These change only speed or memory."


def name_of(file):
    parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {name_of(file): file for file in FILES}


def imports_of(file):
    """Yield every module that is imported, in a function or for typing too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file.name} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


IMPORTS = {name: set(imports_of(file)) for name, file in MODULES.items()}


def test_no_modules_import_each_other():
    assert set(MODULES) <= set(TopologicalSorter(IMPORTS).static_order())


def test_every_layer_imports_only_from_those_before_it():
    places = {
        name: LAYERS.index(name.split(".")[1]) for name in MODULES if name != "skfwer"
    }
    assert set(places.values()) == set(range(len(LAYERS)))
    upward = [
        (name, other)
        for name, place in places.items()
        for other in IMPORTS[name] & set(MODULES)
        if places.get(other, len(LAYERS)) > place
    ]
    assert upward == []


def test_one_layer_imports_dask():
    importers = [f for f in FILES if "import dask" in f.read_text(encoding="utf-8")]
    assert {file.parent.name for file in importers} == {"_compute"}


def test_every_number_with_a_name_stands_under_a_heading():
    for file in FILES:
        text = file.read_text(encoding="utf-8")
        first = re.search(r"^[A-Z_]+ = -?\d", text, re.MULTILINE)
        if first:
            assert any(each in text[: first.start()] for each in HEADINGS), file.name


@pytest.mark.slow
def test_importing_allocates_no_large_block():
    program = (
        "import sklearn.feature_selection, scipy.stats, tracemalloc;"
        "tracemalloc.start(); import skfwer; now, peak = tracemalloc.get_traced_memory();"
        "print(peak - now)"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 2**22
