"""Imports run one way, and leave the process as it was."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import skfwer

PACKAGE = Path(skfwer.__file__).parent
ROWS = [
    {"_audit", "_display"},
    {"_selectors"},
    {"scores", "permutation", "_cache"},
    {"_scoring"},
    {"_families"},
    {"_design"},
    {"_tails"},
    {"_kernel"},
    {"procedures", "_data"},
    {"_utils"},
]


def imports_of(part):
    for file in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("row", range(len(ROWS)))
def test_a_folder_imports_only_from_the_rows_below(row):
    for part in ROWS[row]:
        modules = [name.split(".") for name in imports_of(part)]
        assert modules
        ours = {name[1] for name in modules if name[0] == "skfwer"}
        assert ours <= {part}.union(*ROWS[row + 1 :])
        assert any(name[0] == "dask" for name in modules) == (part == "_data")


def test_scores_holds_one_file_for_each_score():
    assert len(list(PACKAGE.glob("scores/*.py"))) == len(skfwer.scores.__all__) + 1


@pytest.mark.slow
def test_importing_allocates_no_large_block():
    program = (
        "import sklearn.feature_selection, scipy.stats, tracemalloc;"
        "tracemalloc.start(); import skfwer; now, peak = tracemalloc.get_traced_memory();"
        "print(peak - now)"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 2**22
