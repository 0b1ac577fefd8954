"""Every example runs, and every Python block prints what its page says it does."""

import inspect
import re
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import make_pipeline

import skfwer
from skfwer import SelectFDP, SelectKFWER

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
    "recipes": ["anndata", "feature_engine", "skl2onnx", "onnxruntime"],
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


def test_the_advice_on_categories_reaches_a_boosted_model(rng):
    site = pd.Categorical(rng.choice(list("abcd"), 200))
    X, y = pd.DataFrame({"site": site, "noise": rng.random(200)}), site.isin(["a", "c"])
    boosted = HistGradientBoostingClassifier(max_iter=2)
    model = make_pipeline(SelectFDP().set_output(transform="pandas"), boosted)
    assert model.fit(X, y)[-1].is_categorical_.tolist() == [True]


@pytest.mark.slow
def test_the_advice_on_hashed_features_finds_more(rng):
    y = np.arange(400) % 2
    is_used = rng.random((400, 200)) < 0.1 + 0.15 * np.outer(y, np.arange(200) < 50)
    texts = [" ".join(f"word{n}" for n in np.flatnonzero(row)) for row in is_used]
    X = HashingVectorizer(alternate_sign=False, norm=None).transform(texts)
    filtered = make_pipeline(VarianceThreshold(), SelectKFWER()).fit_transform(X, y)
    assert filtered.shape[1] > 5 * SelectKFWER().fit_transform(X, y).shape[1]


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
@pytest.mark.parametrize("method", ["stepdown-harmonic", "permutation"])
def test_a_larger_gamma_can_select_fewer(method, golub):
    X, y = (each.iloc[np.r_[7:14, 27:34]] for each in golub)
    strict, loose = (
        SelectFDP(gamma=gamma, method=method, random_state=0).fit(X, y).rejected_.sum()
        for gamma in (0, 0.1)
    )
    assert strict > loose
