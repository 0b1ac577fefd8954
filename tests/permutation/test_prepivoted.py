"""Prepivoted permutations: `method="permutation", pvalue_method="corrected"`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skfwer import EmptySelectionWarning, PostHocBound, SelectFDP, SelectKFWER, scores
from skfwer._permutation.schemes import RandomPermutations
from skfwer.scores._prepivot import _POWERS, Prepivoted
from tests.containers import CONTAINERS
from tests.data import planted
from tests.monte_carlo import attains, holds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
BALANCED = {"method": "permutation", "pvalue_method": "corrected", "random_state": 0}
N = 60
Y = np.arange(N) < 15


def mixed(rng, s=90):
    X = rng.normal(size=(N, s)) + 1.5 * np.outer(Y, np.arange(s) < 6)
    X[:, 1::3], X[:, 2::3] = np.exp(X[:, 1::3]), X[:, 2::3] > 1.5
    return X


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "f_classif",
        "welch_classif",
        "kruskal_classif",
        "f_regression",
        "contingency_classif",
        "fisher_classif",
        "text",
        "per_class",
        "greater",
    ],
)
def test_equals_a_fit_for_each_permutation(name, rng):
    X, y, score = mixed(rng), Y, getattr(scores, name, scores.f_classif)
    X = (X > 1) * 1.0 if name in ("contingency_classif", "fisher_classif") else X
    X[::7, 70:] = np.nan
    X = (
        pd.DataFrame(X).round().astype({0: "category", 9: "category"})
        if name == "text"
        else X
    )
    more = {
        "per_class": {"per_class": True},
        "greater": {"alternative": "greater"},
    }.get(name, {})
    y = np.where(Y, 2, np.arange(N) % 2) if name == "per_class" else y
    options = BALANCED | more | {"n_permutations": 9}
    fit = SelectKFWER(score, **options).fit(X, y)
    permutations = RandomPermutations(N, 9, 0).rows(slice(0, 9))
    one = clone(fit).set_params(n_permutations=1)
    permuted = np.array([one.fit(X, y[rows]).pvalues_ for rows in permutations]) * (
        1 - 1e-9
    )

    order = np.argsort(fit.pvalues_, kind="stable")
    ordered = fit.pvalues_[order]
    later = np.minimum.accumulate(permuted[:, order[::-1]], axis=1)[:, ::-1]
    levels = (1 + (later <= ordered).sum(axis=0)) / 10
    assert_allclose(fit.adjusted_pvalues_[order], np.maximum.accumulate(levels))
    psi = (np.sort(permuted)[:, :10] / (np.arange(10) + 0.25)).min(axis=1)
    fdp = SelectFDP(score, alpha=0.3, **options).fit(X, y)
    assert_allclose(fdp.critical_values_[0], np.sort(psi)[2] * 0.25, rtol=1e-6)


@pytest.mark.parametrize("container", ["csr", "dask", "pandas"])
@pytest.mark.parametrize(
    "design", [{}, {"covariates": np.arange(N) % 7.0}, {"groups": np.arange(N) // 3}]
)
@pytest.mark.repetitive
def test_any_container_and_design(container, design, rng, tmp_path):
    X = mixed(rng, 12)
    expected = SelectKFWER(n_permutations=39, **BALANCED).fit(X, Y, **design)
    found = (
        clone(expected)
        .set_params(memory=tmp_path)
        .fit(CONTAINERS[container](X), Y, **design)
    )
    assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-6)
    assert_array_equal(found.adjusted_pvalues_, expected.adjusted_pvalues_)
    assert found.rejected_[0]
    assert found.pvalue_method_ == "corrected"
    assert not np.allclose(found.pvalues_, found.nominal_pvalues_)


def test_the_map_ignores_the_other_columns(rng):
    X = mixed(rng)
    fit = partial(SelectKFWER(n_permutations=1, **BALANCED).fit, y=Y)
    assert_allclose(
        fit(X).pvalues_[:9], fit(np.c_[X[:, :9], X[:, 9:] ** 3]).pvalues_[:9]
    )


@pytest.mark.slow
@pytest.mark.parametrize("poor", [False, True])
def test_exact_however_poor_the_map(poor, monkeypatch, rng):
    def slopes_at_random(self, block):
        bends = np.zeros((block.shape[1], len(_POWERS)))
        bends[:, 0] = np.exp(np.sin(1e3 * block.max(axis=0)))
        return bends

    if poor:
        monkeypatch.setattr(Prepivoted, "_bends", slopes_at_random)
    selector = SelectKFWER(
        n_permutations=19, alpha=0.2, **BALANCED | {"random_state": rng}
    )
    rejected = np.array([selector.fit(mixed(rng, 30), Y).rejected_ for _ in range(400)])
    assert holds(rejected[:, 6:].any(axis=1), 0.2)
    assert poor or attains(rejected[:, 6:].any(axis=1), 0.2)
    assert rejected[:, :6].mean() > 0.3


def test_the_bound_and_the_advice(rng):
    X = mixed(rng)
    assert (
        PostHocBound(n_permutations=199, **BALANCED)
        .fit(X, Y)
        .max_false_positives(range(6))
        < 4
    )
    with pytest.warns(
        EmptySelectionWarning, match="'permutation' with pvalue_method='corrected'"
    ):
        SelectKFWER(alpha=0.001).fit(X[:, 6:], Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "weights", "expected"),
    [
        ("golub", None, [97, 312, 410]),
        ("golub", "variance", [128, 326, 421]),
        ("words", None, [83, 156, 156]),
        ("words", "variance", [86, 222, 171]),
        ("ames", None, [70, 121, 102]),
        ("ames", "variance", [72, 119, 104]),
    ],
)
def test_real_data(data, weights, expected, request):
    (X, y), score = request.getfixturevalue(data), scores.f_classif
    if data == "ames":
        X, y, score = pd.get_dummies(X)[::6], y[::6], scores.f_regression
    found = [
        [
            make(score, feature_weights=weights, **BALANCED | {"random_state": seed})
            .fit(X, y)
            .rejected_.sum()
            for make in (SelectKFWER, partial(SelectKFWER, k=10), SelectFDP)
        ]
        for seed in range(5)
    ]
    assert (np.median(found, axis=0) >= 0.9 * np.array(expected)).all()


def test_prepivoting_fills_nan_alike_in_dense_and_sparse_x(rng):
    selector = SelectKFWER(method="permutation", pvalue_method="corrected")
    selector.set_params(n_permutations=99, random_state=0)
    for _ in range(3):
        X, y = planted(rng, n_rows=40)
        X = np.where(rng.random(X.shape) < 0.1, np.nan, X > 1)
        dense = selector.fit(X, y).adjusted_pvalues_
        assert_allclose(selector.fit(sparse.csr_array(X), y).adjusted_pvalues_, dense)


OPTIONS = {"method": "permutation", "n_permutations": 39, "random_state": 0}


def test_exact_pvalues_are_not_prepivoted(rng):
    X, y = planted(rng)
    selector = SelectKFWER(scores.fisher_classif, **OPTIONS)
    plain = selector.fit(X > 0, y).adjusted_pvalues_
    selector.set_params(pvalue_method="corrected")
    assert_array_equal(selector.fit(X > 0, y).adjusted_pvalues_, plain)


def test_a_numeric_y_is_prepivoted_by_what_a_covariate_leaves_of_it(rng):
    batch = np.arange(100) < 50
    X, y = rng.lognormal(size=(100, 5)), rng.lognormal(size=100)
    selector = SelectKFWER(scores.f_regression, pvalue_method="corrected", **OPTIONS)
    plain = selector.fit(X, y, covariates=batch).pvalues_
    shifted = selector.fit(X, y + 100 * batch, covariates=batch).pvalues_
    assert_allclose(shifted, plain, rtol=1e-6)


def test_missing_levels_are_filled_with_a_level(rng):
    X, y = rng.choice([0, 1, np.nan], (100, 4)), np.arange(100) % 2
    selector = SelectKFWER(
        scores.contingency_classif, pvalue_method="corrected", **OPTIONS
    )
    found = selector.fit(X, y).pvalues_
    # A mean would be a third level, and with it the map would be that of two df.
    assert_allclose(found, selector.nominal_pvalues_, rtol=0.3)
