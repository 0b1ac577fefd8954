import importlib
import subprocess
import sys
import textwrap
from functools import partial

import dask.array as da
import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skfwer import SelectFDP, SelectKFWER, scores
from skfwer._analysis import steps
from tests.data import planted, unadorned
from tests.tables import Y, measurements

CALLS = []


def counted(X, y):
    CALLS.append(len(y))
    return scores.f_classif(X, y)


@pytest.fixture(autouse=True)
def no_calls_yet():
    CALLS.clear()


def search(selector, grid, rng):
    name = type(selector).__name__.lower()
    grid = {f"{name}__{parameter}": values for parameter, values in grid.items()}
    grid["logisticregression__fit_intercept"] = [False, True]
    pipeline = make_pipeline(selector, LogisticRegression())
    searcher = GridSearchCV(pipeline, grid, cv=3, refit=False, error_score="raise")
    return searcher.fit(*planted(rng, n_rows=120))


@pytest.mark.slow
@pytest.mark.parametrize(
    "as_memory", [str, lambda p: p, partial(joblib.Memory, verbose=0)]
)
@pytest.mark.parametrize(
    ("Selector", "grid"),
    [
        (SelectKFWER, {"alpha": [0.01, 0.05, 0.1, 0.2]}),
        (SelectKFWER, {"k": [1, 2], "method": ["stepdown", "single-step"]}),
        (SelectFDP, {"gamma": [0, 0.1], "alpha": [0.05, 0.1]}),
    ],
)
def test_a_grid_scores_each_fold_once(Selector, grid, as_memory, tmp_path, rng):
    selector = Selector(counted, pvalue_method="nominal", memory=as_memory(tmp_path))
    search(selector, grid, rng)
    assert len(CALLS) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "selector", [SelectKFWER(counted), SelectKFWER(counted, k=2), SelectFDP(counted)]
)
def test_a_grid_over_alpha_permutes_each_fold_once(selector, tmp_path, rng):
    selector = clone(selector).set_params(
        method="permutation", n_permutations=39, random_state=0, memory=tmp_path
    )
    search(selector, {"alpha": [0.05, 0.1, 0.2]}, rng)
    assert len(CALLS) == 3 * (1 + 39)


def test_permutations_are_fresh_without_an_integer_seed(tmp_path, rng):
    X, y = planted(rng)
    selector = SelectKFWER(
        counted, method="permutation", n_permutations=39, memory=tmp_path
    )
    selector.fit(X, y).fit(X, y)
    assert len(CALLS) == 1 + 2 * 39


def assert_as_if_uncached(selector, X, y):
    fresh = clone(selector).set_params(memory=None).fit(X, y)
    selector.fit(X, y)
    for name in ("pvalues_", "adjusted_pvalues_", "critical_values_", "rejected_"):
        assert_array_equal(getattr(selector, name), getattr(fresh, name))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_least_effect_is_tested_once(tmp_path, monkeypatch, rng):
    X, y = planted(rng, n_rows=200)
    X[:, 5:] *= np.where(rng.random((200, 25)) < 0.01, 30, 1)
    selector = SelectKFWER(min_effect=0.1, memory=tmp_path)
    for size in (0.2, 0.1):
        assert_as_if_uncached(selector.set_params(min_effect=size), X, y)
    assert "outliers" in selector.guarantee_
    for name in ("floor_of", "with_unseen_outliers"):
        monkeypatch.setattr(steps, name, lambda *_: pytest.fail("computed again"))
    assert selector.set_params(k=2).fit(X, y).rejected_.any()


@pytest.mark.slow
def test_no_parameter_gets_a_stale_result(tmp_path, rng):
    X, y = planted(rng)
    selector = SelectKFWER(method="permutation", random_state=0, memory=tmp_path)
    for change in [
        {},
        {"alpha": 0.3},
        {"k": 2},
        {"k": 3},
        {"random_state": 1},
        {"n_permutations": 99},
        {"score_func": scores.kruskal_classif},
        {"score_func": partial(unadorned, scores.f_classif)},
        {"score_func": partial(unadorned, scores.kruskal_classif)},
        {"method": "stepdown"},
    ]:
        assert_as_if_uncached(selector.set_params(**change), X, y)
    selector = SelectFDP(method="permutation", random_state=0, memory=tmp_path)
    for gamma in (0.04, 0.05, 0.5):
        assert_as_if_uncached(selector.set_params(gamma=gamma), X, y)


@pytest.mark.parametrize(
    "container",
    [
        np.asarray,
        np.asfortranarray,
        sparse.csr_array,
        partial(da.from_array, chunks=20),
    ],
)
@pytest.mark.repetitive
def test_no_data_get_a_stale_result(container, tmp_path, rng):
    X, y = planted(rng)
    selector = SelectKFWER(memory=joblib.Memory(tmp_path, mmap_mode="r", verbose=0))
    assert_as_if_uncached(selector, container(X), y)
    X[41, 17] += 1
    assert_as_if_uncached(selector, container(X), y)
    y[0] = 1 - y[0]
    assert_as_if_uncached(selector, container(X), y)


MODULE = """
    import functools
    import numpy as np
    from skfwer.scores import f_classif

    SETTINGS = {{"power": {setting}}}

    @functools.cache
    def helper():
        return {helper}

    class Score:
        factor = {attribute}

        def __call__(self, X, y, default={default}):
            statistics, pvalues = f_classif(X, y)
            power = {body} * SETTINGS["power"] * helper() * self.factor * default
            return statistics, pvalues**power
"""


@pytest.mark.slow
def test_an_edited_function_gets_no_stale_result(tmp_path, monkeypatch, rng):
    X, y = planted(rng)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    numbers = dict.fromkeys(["body", "setting", "helper", "attribute", "default"], 1)
    for edited in numbers:
        numbers[edited] = 2
        (tmp_path / "edited.py").write_text(textwrap.dedent(MODULE).format(**numbers))
        monkeypatch.delitem(sys.modules, "edited", raising=False)
        importlib.invalidate_caches()
        module = importlib.import_module("edited")
        selector = SelectKFWER(module.Score(), memory=tmp_path / "cache")
        selector.set_params(method="permutation", n_permutations=39, random_state=0)
        assert_as_if_uncached(selector, X, y)
    module.SETTINGS["power"] = 3
    assert_as_if_uncached(selector, X, y)


def test_closures_are_not_cached_and_say_so(tmp_path, rng):
    def wrapping(score):
        return lambda X, y: score(X, y)

    X, y = planted(rng)
    for score in (scores.f_classif, scores.kruskal_classif):
        with pytest.warns(UserWarning, match="<lambda> cannot be cached.*top level"):
            selector = SelectKFWER(wrapping(score), memory=tmp_path).fit(X, y)
        assert_array_equal(selector.pvalues_, score(X, y)[1])


def test_a_cached_result_repeats_its_warning(tmp_path):
    y = np.arange(40) % 2
    X = np.c_[y, np.arange(40) < 3]
    selector = SelectKFWER(
        scores.contingency_classif, pvalue_method="nominal", memory=tmp_path
    )
    clone(selector).set_params(method="permutation", n_permutations=39).fit(X, y)
    for _ in range(2):
        with pytest.warns(UserWarning, match="expected count"):
            selector.fit(X, y)


SCRIPT = """
    import functools
    from joblib import Parallel, delayed
    from sklearn.datasets import load_iris
    from skfwer import SelectKFWER, scores

    def score(X, y):
        with open("calls", "a") as log:
            log.write("call ")
        return scores.f_classif(X, y)

    def fit(function):
        return SelectKFWER(function, memory="cache").fit(*load_iris(return_X_y=True)).pvalues_

    for _ in range(2):
        Parallel(2)([delayed(fit)(score)])
    fit(score)

    @functools.wraps(score)
    def first(X, y):
        return [0] * 4, [0.001] * 4

    @functools.wraps(score)
    def second(X, y):
        return [0] * 4, [0.002] * 4

    print(fit(first)[0], fit(second)[0])
"""


@pytest.mark.slow
def test_functions_of_a_script_in_worker_processes_and_under_one_name(tmp_path):
    (tmp_path / "script.py").write_text(textwrap.dedent(SCRIPT))
    printed = subprocess.check_output(
        [sys.executable, "script.py"], cwd=tmp_path, text=True
    )
    assert printed.split() == ["0.001", "0.002"]
    assert (tmp_path / "calls").read_text().split() == ["call"] * 6  # five to check


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_an_upgrade_with_no_version_is_noticed(tmp_path, monkeypatch, rng):
    X = measurements(rng)
    package = tmp_path / "site-packages" / "unversioned"
    package.mkdir(parents=True)
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for pvalue in (0.1, 0.2):
        (package / "__init__.py").write_text(
            f"def score(X, y): return X[0], X[0] * 0 + {pvalue}"
        )
        importlib.invalidate_caches()
        score = importlib.import_module("unversioned").score
        assert (
            SelectKFWER(score, memory=tmp_path / "cache").fit(X, Y).pvalues_[0]
            == pvalue
        )
        del sys.modules["unversioned"]
