"""Scores computed from sums must give what calling them on each permutation gives."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skfwer import EmptySelectionWarning, SelectFDP, SelectKFWER, scores
from skfwer._permutation import loop
from skfwer._permutation.statistics import FromSums, Refitted
from skfwer.scores import _adjusted, _fisher, _tables, _welch

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")

NUMBERS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "rare": lambda rng, shape: rng.poisson(0.1, shape) * 1.0,
    "outliers": lambda rng, shape: rng.lognormal(sigma=9, size=shape),
    "offset": lambda rng, shape: rng.normal(size=shape) + 1e9,
    "clusters": lambda rng, shape: (
        rng.normal(size=shape) + 1e8 * rng.integers(2, size=shape)
    ),
    "tiny": lambda rng, shape: rng.normal(size=shape) * 1e-200,
}
SCORES = ["f_classif", "kruskal_classif", "welch_classif", "f_regression"]
SCORES += ["contingency_classif", "fisher_classif"]


def assert_equals_calls(selector, X, y, width=2**14):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "_MAX_WIDTH", width)
        summed = selector.fit(X, y).adjusted_pvalues_, selector.critical_values_
        for sums in (FromSums, _fisher._KnownTables):
            patch.setattr(sums, "statistics", Refitted.statistics)
        selector.fit(X, y)
    assert_array_equal(summed[0], selector.adjusted_pvalues_)
    assert_allclose(summed[1], selector.critical_values_, rtol=1e-7, atol=1e-300)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*could not be tested")
@given(
    seed=st.integers(0, 2**32),
    name=st.sampled_from(SCORES),
    kind=st.sampled_from(list(NUMBERS)),
    sizes=st.lists(st.sampled_from([2, 4, 15, 30]), min_size=2, max_size=4),
    missing=st.sampled_from([0, 0.05, 0.6]),
    layout=st.sampled_from([np.array, np.asfortranarray, sparse.csr_array]),
    options=st.sampled_from([{"k": 1}, {"k": 5}, {"gamma": 0.3}]),
    width=st.sampled_from([100, 1000]),
)
def test_equals_calls(seed, name, kind, sizes, missing, layout, options, width):
    rng = np.random.default_rng(seed)
    sizes = [*sizes[: 1 if name == "fisher_classif" else -1], sizes[-1] + 6]
    y = np.repeat(np.arange(len(sizes)), sizes)
    shape = len(y), 300
    if name in SCORES[:4]:
        X = NUMBERS[kind](rng, shape)
    else:
        most = 1 if name == "fisher_classif" else rng.choice([1, 2, 7], 300)
        X = (
            rng.binomial(most, rng.random(300) ** 2, shape)
            - rng.integers(3, size=300) * 1.0
        )
    X[:, 0], X[:, 1], X[:, 2], X[:, 3] = 0, 5, y == 0, X[:, 4]
    X[rng.random(shape) < missing] = np.nan
    X[:, 5] = np.nan
    Selector = SelectKFWER if "k" in options else SelectFDP
    selector = Selector(getattr(scores, name), method="permutation", **options)
    selector.set_params(n_permutations=19, random_state=0, alpha=0.3)
    assert_equals_calls(selector, layout(X), y, width)


@pytest.mark.parametrize("dtype", [bool, "u1", "f2", ">i8"])
def test_levels_of_any_type(Permuting, dtype, rng):
    X = rng.integers(6, size=(60, 70)).astype(dtype)
    selector = Permuting(scores.contingency_classif, n_permutations=19)
    assert_equals_calls(selector, X, np.arange(60) % 3)


@pytest.mark.parametrize(
    "score", [scores.f_classif, scores.f_regression, scores.spearman_regression]
)
@pytest.mark.repetitive
def test_categories(Permuting, score, rng):
    y = np.arange(120) % 3
    columns = {f"c{n}": rng.integers(n, size=120) for n in (1, 2, 3, 9, 120)}
    X = pd.DataFrame(columns | {"true": y + rng.integers(2, size=120)}).astype(str)
    selector = Permuting(score, n_permutations=39)
    assert_equals_calls(selector, X.assign(amount=rng.normal(size=120)), y)
    assert selector.rejected_[5]


def test_fisher_with_too_many_tables_to_keep(Permuting, monkeypatch, rng):
    monkeypatch.setattr(_fisher, "_MAX_TABLES", 0)
    X = rng.choice([0, 1, np.nan], (40, 30))
    selector = Permuting(scores.fisher_classif, n_permutations=19)
    assert_equals_calls(selector, X, np.arange(40) < 15)


@pytest.mark.parametrize("name", SCORES)
def test_no_score_is_called_for_each_permutation(name, monkeypatch, rng):
    monkeypatch.setattr("skfwer._permutation.statistics.Refitted.refit", None)
    X, y = (
        rng.choice([0, 1, np.nan], (100, 80), p=[0.5, 0.45, 0.05]),
        np.arange(100) % 2,
    )
    X[:80, 0], X[:, 1] = y[:80], 0
    selector = SelectKFWER(getattr(scores, name), method="permutation", random_state=0)
    assert selector.fit(X, y).rejected_[0]


@pytest.mark.parametrize("score", [scores.f_classif, scores.welch_classif])
def test_a_permutation_that_fits_a_column_exactly_is_counted(score, rng):
    # The rows have 126 splits in two halves, and each column is one of them.
    splits = [each for each in combinations(range(10), 5) if 0 in each]
    X = np.array([np.isin(range(10), each) for each in splits]).T * 1.0
    # The first is the observed split. With more noise, it fits less well than any other.
    X[:, 0] += 1e-3 * rng.normal(size=10)
    X[:, 1:] += 1e-9 * rng.normal(size=(10, 125))
    selector = SelectKFWER(
        score, method="permutation", n_permutations=39, random_state=0
    )
    with pytest.warns(EmptySelectionWarning):
        selector.fit(X, np.arange(10) < 5)
    assert selector.pvalues_[0] < 1e-9
    assert selector.adjusted_pvalues_[0] > 0.9


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("score", [scores.f_classif, scores.kruskal_classif])
@pytest.mark.repetitive
def test_permutations_of_many_classes_equal_calls_of_the_score(container, score, rng):
    y = np.arange(210) % 70
    X = rng.poisson(np.exp(rng.normal(size=(70, 8))[y] * np.linspace(0, 1, 8))) * 1.0
    X[0, 0] = np.nan
    fits = (
        SelectKFWER(each, method="permutation", n_permutations=39, random_state=0).fit(
            container(X), y
        )
        for each in (score, lambda X, y: score(X, y))
    )
    assert_allclose(*(each.adjusted_pvalues_ for each in fits))


@pytest.mark.parametrize(
    ("score", "design"),
    [
        (scores.welch_classif, {}),
        (scores.contingency_classif, {}),
        (scores.f_classif, {"covariates": np.arange(120) < 60}),
        (scores.f_classif, {"covariates": np.sin(np.arange(120))}),
    ],
)
def test_the_refit_for_many_classes_equals_the_sums(score, design, monkeypatch, rng):
    y = np.arange(120) % 4
    X = rng.poisson(1.5 + np.outer(y % 2, np.linspace(0, 2, 6))).clip(1, 3)
    selector = SelectKFWER(
        score, method="permutation", n_permutations=19, random_state=0
    )
    summed = selector.fit(X, y, **design).adjusted_pvalues_
    for module in (_adjusted, _tables, _welch):
        monkeypatch.setattr(module, "MAX_SUMMED_CLASSES", 3)
    assert_array_equal(selector.fit(X, y, **design).adjusted_pvalues_, summed)
    assert summed[-1] < summed[0]
