"""In a small study the default falls back on the permutation test, or warns."""

import re
import warnings
from itertools import combinations
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.feature_selection import chi2

from skfwer import (
    PostHocBound,
    SelectFDP,
    SelectionDisplay,
    SelectKFWER,
    ValidityWarning,
    scores,
)
from tests.monte_carlo import RUNS, holds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def skewed(rng, sizes=(6, 6), n_columns=1000):
    y = np.repeat([0, 1], sizes)
    return np.exp(
        rng.normal(size=(len(y), n_columns))
        + 6 * np.outer(y, np.arange(n_columns) < 30)
    ) ** 0.7, y


@pytest.mark.parametrize(
    "score", [scores.f_classif, scores.kruskal_classif, scores.f_regression]
)
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.repetitive
def test_equals_the_permutation_test(Selector, score, container, seed, rng):
    X, y = skewed(rng, (9, 9))
    found = Selector(score, random_state=seed).fit(container(X), y)
    exact = Selector(score, method="permutation", random_state=seed or 0).fit(X, y)
    assert (found.method, found.method_) == ("stepdown", "permutation")
    assert_array_equal(found.adjusted_pvalues_, exact.adjusted_pvalues_)
    assert found.rejected_[:30].sum() > 15


def test_everything_says_what_ran(rng):
    X, y = skewed(rng)
    selector, bound = SelectKFWER().fit(X, y), PostHocBound().fit(X, y)
    for fitted in (selector, bound):
        assert fitted.method_ == "permutation"
        assert "all 924 relabellings of y. The study is small" in fitted.guarantee_
        assert "permutation" in SelectionDisplay.from_estimator(fitted).name
    assert "by permutations" in selector.summary(estimates=True)["test"][0]
    assert bound.max_false_positives(range(30)) < 25


def test_empty_columns_are_permuted_too(rng):
    X, y = skewed(rng, n_columns=100)
    X = np.c_[X, np.zeros((12, 900))]
    dense, stored = (SelectKFWER().fit(each, y) for each in (X, sparse.csr_array(X)))
    assert stored.method_ == "permutation"
    assert_array_equal(stored.adjusted_pvalues_, dense.adjusted_pvalues_)


@pytest.mark.parametrize("size", [4, 6, 12])
def test_normal_data_keep_the_procedure(size, rng):
    y = np.arange(2 * size) % 2
    X = rng.normal(size=(len(y), 1000)) + 8 * np.outer(y, np.arange(1000) < 50)
    selector = SelectKFWER(k=3).fit(X, y)
    assert selector.method_ == "stepdown"
    assert selector.critical_values_[0] == pytest.approx(3 * 0.05 / 1000)


def test_a_small_alpha_gets_enough_permutations(rng):
    selector = SelectKFWER(alpha=5e-4).fit(*skewed(rng, (12, 12), 100))
    assert "3999 random permutations" in selector.guarantee_
    assert selector.rejected_.any()


@pytest.mark.parametrize("design", [False, True])
def test_the_moderated_test_is_permuted_with_its_prior_fixed(design, rng):
    X, y = skewed(rng, (7, 7), 300)
    X[0, 40:60] = np.nan
    covariates = np.arange(14) % 2 if design else None
    selector = SelectKFWER(scores.moderated_classif, n_permutations=199)
    selector.fit(X, y, covariates=covariates)
    assert "prior of the variances is held fixed" in selector.guarantee_
    assert selector.rejected_[:30].sum() > 5 > 2 * selector.rejected_[30:].sum()


@pytest.mark.parametrize("sizes", [(6, 6), (4, 12)])
@pytest.mark.slow
def test_welch_still_allows_unequal_variances(sizes, rng):
    y = np.repeat([0, 1], sizes)
    selector = SelectKFWER(scores.welch_classif, n_permutations=99)
    masks = []
    for _ in range(RUNS):
        X = rng.normal(size=(len(y), 200)) * np.where(y, 1, 4)[:, None]
        X[:, 0] += 80 * y
        masks.append(selector.fit(X, y).rejected_)
    assert selector.method_ == "permutation"
    assert holds(np.any(np.array(masks)[:, 1:], axis=1), 0.05)
    assert np.mean(masks, axis=0)[0] > 0.5


def test_too_few_arrangements_keep_the_nominal_pvalues_and_warn(rng):
    X, y = rng.normal(size=(6, 500)), np.arange(6) < 3
    X[:, :4] += 50 * np.c_[y, np.roll(y, 1), np.roll(y, 2), np.arange(6) % 2]
    others = [np.isin(range(6), [0, *rows]) for rows in combinations(range(1, 6), 2)][
        1:
    ]
    n_failures = sum(scores.f_classif(X, other)[1].min() <= 1e-4 for other in others)
    with pytest.warns(ValidityWarning, match=f"rests on normality.*{n_failures} of 9"):
        assert SelectKFWER().fit(X, y).rejected_[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skfwer.ValidityWarning")
def test_rare_flags_against_a_zero_inflated_y_hold(rng):
    failures = []
    for _ in range(RUNS):
        # One value above 0 would leave too few arrangements for any test.
        y = rng.lognormal(size=12) * (rng.permutation(12) < rng.integers(2, 4))
        selector = SelectKFWER(scores.f_regression).fit(rng.random((12, 20)) < 0.1, y)
        failures.append(selector.rejected_.any())
    assert holds(failures, 0.05)


def test_flags_are_not_normal_even_where_permutations_show_no_fault(rng):
    y = np.arange(8) < 4
    assert SelectKFWER().fit(np.c_[y, np.arange(8) < 1], y).method_ == "permutation"


@pytest.mark.parametrize("sizes", [(12, 12), (5, 9)])
@pytest.mark.parametrize("container", [np.array, sparse.csc_array])
def test_a_perfect_separator_gets_its_exact_pvalue(sizes, container, rng):
    y = np.repeat([1, 0], sizes)
    X = rng.random((len(y), 8)) + np.outer(y, [0.8, 1, 1.5, 3, 10, 30, 300, 1e4])
    X[[0, -1], 0] = 0.85, 0.9
    selector = SelectKFWER(pvalue_method="corrected", alpha=1e-9, min_features=1)
    pvalues = selector.fit(container(X), y).pvalues_
    assert_allclose(pvalues[1:], (1 + (sizes[0] == sizes[1])) / comb(len(y), sizes[0]))
    assert selector.summary().index.tolist() == [7, 6, 5, 4, 3, 2, 1, 0]
    assert selector.get_support(indices=True) == [7]


def test_a_separator_that_the_other_side_matches_pays_for_it():
    x = np.r_[0, 1, 2, np.linspace(3, 4, 8), 30]
    distances = [
        abs(x[list(rows)].mean() - x.mean()) for rows in combinations(range(12), 3)
    ]
    exact = np.mean(np.array(distances) >= distances[0])
    selector = SelectKFWER(pvalue_method="corrected").fit(x[:, None], np.arange(12) < 3)
    assert selector.pvalues_[0] == pytest.approx(exact, rel=0.5)


@pytest.mark.parametrize(
    ("sizes", "n_covariates"), [((4, 40), 0), ((12, 12), 0), ((10, 10), 3)]
)
def test_the_deleted_gene_is_among_the_best(sizes, n_covariates, snf2, rng):
    X, is_mutant, deleted = snf2
    rows = np.r_[
        np.flatnonzero(is_mutant)[: sizes[0]], np.flatnonzero(~is_mutant)[: sizes[1]]
    ]
    covariates = rng.normal(size=(len(rows), n_covariates)) if n_covariates else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValidityWarning)
        selector = SelectKFWER().fit(X[rows], is_mutant[rows], covariates=covariates)
    assert selector.rejected_.sum() > 1000
    assert deleted in selector.summary().index[:40]


def test_chi2_is_corrected_where_it_is_far_too_cautious(words):
    X, y = TfidfTransformer().fit_transform(words[0]), words[1] == "computers"
    selector = SelectFDP(chi2).fit(X, y)
    assert selector.inflation_ < 0.5
    assert selector.rejected_.sum() == 70


@pytest.mark.parametrize(("scale", "kind"), [(1, "nominal"), (0.3, "corrected")])
def test_chi2_is_right_for_poisson_counts_alone(scale, kind, rng):
    y = np.arange(200) % 2
    X = rng.poisson(10 + 3 * np.outer(y, np.arange(300) < 20))
    selector = SelectKFWER(chi2).fit(scale * X, y)
    assert selector.pvalue_method_ == kind
    assert selector.rejected_[:20].sum() >= 18


def test_a_correction_that_empties_the_selection_says_so_and_its_advice_works(rng):
    # Two ones in a class of 10% are as rare as 1 in 100, and the columns are all alike.
    rows = rng.permutation(200)
    X, y = np.tile(rows[:, None] < 2, 30), rows < 20
    message = "would select 30, but.*times too often.*Try method='permutation'"
    with pytest.warns(UserWarning, match="permutation") as caught:
        SelectKFWER().fit(X, y)
    lost, empty = caught
    assert re.search(message, str(empty.message))
    assert re.search(
        "may be lost.*nominal ones pass 30. Try method=", str(lost.message)
    )
    assert SelectKFWER(method="permutation", random_state=0).fit(X, y).rejected_.all()


def test_welch_says_what_unequal_variances_cost_and_its_advice_works(rng):
    y = np.arange(20) % 4
    X = (
        np.exp(rng.normal(size=(20, 200)) + 5 * np.outer(y == 0, np.arange(200) < 60))
        ** 0.4
    )
    with pytest.warns(ValidityWarning, match="may be lost.*method='permutation'"):
        found = SelectKFWER(scores.welch_classif, k=5).fit(X, y)
    permuted = SelectKFWER(scores.welch_classif, k=5, method="permutation").fit(X, y)
    assert permuted.rejected_[:60].sum() > 2 * found.rejected_.sum()


def test_a_numeric_covariate_adds_no_arrangements(rng):
    X, y = rng.normal(size=(10, 50)), np.arange(10) == 0
    with pytest.warns(ValidityWarning, match="too few arrangements"):
        SelectKFWER(scores.f_regression).fit(X, y * 1.0, covariates=rng.normal(size=10))
