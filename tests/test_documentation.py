"""Every example runs, and every Python block prints what its page says it does."""

import inspect
import re
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import skfwer

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]
FILES = {
    "forecasting": "tourism.csv.gz",
    "forecasting-recipes": "tourism.csv.gz",
    "rna-seq": "snf2.npz",
    "trials": "microbiome.csv.gz",
}
PACKAGES = {
    "recipes": ["anndata", "imblearn", "feature_engine", "skl2onnx", "onnxruntime"],
    "forecasting-recipes": ["skforecast", "sktime"],
}
PRINTS = {
    "quickstart": ["25 real and 0 noise"],
    "grid_search": ["worst concave points", "are false positives"],
    "custom_score": ["[0 1 2]\n[0 1 2]"],
    "audit_skewed_data": ["not compatible"],
    "sparse_text": ["garlic goal league oven referee simmer"],
    "mixed_frame": ["Selected: area age district\n"],
    "groups_and_covariates": ["covariates: 5 true, 0 false"],
    "survival": ["Alone: [0 1 2]\nBeyond age: [0 1]"],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem
)
def test_examples(script, tmp_path):
    printed = subprocess.check_output([sys.executable, script], text=True, cwd=tmp_path)
    for expected in PRINTS[script.stem]:
        assert expected in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.repetitive
def test_python_blocks(page, tmp_path, monkeypatch, capsys, request):
    if not all(map(find_spec, PACKAGES.get(page.stem, []))):
        pytest.skip(f"{page.name} needs {PACKAGES[page.stem]}")
    monkeypatch.chdir(tmp_path)
    if page.stem in FILES:
        monkeypatch.chdir(request.getfixturevalue("data_folder"))
        if not Path("data", FILES[page.stem]).exists():
            pytest.skip(f"{FILES[page.stem]} is not there")
    if page.stem == "trials":  # whose text foretells these
        warnings.filterwarnings("ignore", "No features were selected|.*no exact test")
    text, namespace = page.read_text(encoding="utf-8"), {}
    blocks = BLOCK.findall(text)
    assert len(blocks) == text.count("```python")
    for code, output in blocks:
        # Only a whole analysis builds on its earlier blocks; the others show their imports.
        exec(code, namespace if page.stem in ["walk-through", *FILES] else {})
        assert capsys.readouterr().out.split() == output.split()
    plt.close("all")


@pytest.mark.parametrize("name", sorted(set(skfwer.__all__) - {"__version__"}))
def test_the_source_can_be_shown(name):
    public = getattr(skfwer, name)
    assert re.search(rf"(def|class) {name}\b", inspect.getsource(public))
