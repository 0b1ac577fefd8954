"""Imports run one way, and leave the process as it was."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import skfwer

PACKAGE = Path(skfwer.__file__).parent
# Each of these imports only from those before it, and the rest of the package builds on them.
FOUNDATIONS = ["_validation", "_warnings", "_input", "procedures", "_compute", "_score"]


def imports_of(file):
    """Yield the modules of ours that a module imports when it is loaded."""
    for node in ast.parse(file.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("skfwer"):
            yield node.module


IMPORTS = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): set(imports_of(file))
    for file in PACKAGE.rglob("*.py")
}


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


@pytest.mark.parametrize("place", range(len(FOUNDATIONS)))
def test_the_foundations_import_only_from_each_other(place):
    own = [name for name in IMPORTS if name.split(".")[1:2] == [FOUNDATIONS[place]]]
    assert own
    assert {other.split(".")[1] for name in own for other in IMPORTS[name]} <= set(
        FOUNDATIONS[: place + 1]
    )


def test_one_module_imports_dask():
    assert [
        file.name
        for file in PACKAGE.rglob("*.py")
        if "import dask" in file.read_text(encoding="utf-8")
    ] == ["lazy.py"]


@pytest.mark.slow
def test_importing_allocates_no_large_block():
    program = (
        "import sklearn.feature_selection, scipy.stats, tracemalloc;"
        "tracemalloc.start(); import skfwer; now, peak = tracemalloc.get_traced_memory();"
        "print(peak - now)"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 2**22
