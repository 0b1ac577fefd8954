"""What "auto" decides, and what the selector then says."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skfwer import (
    SelectFDP,
    SelectKFWER,
    ValidityWarning,
    scores,
)
from skfwer._null.permutation import PermutationNull
from tests.containers import CONTAINERS
from tests.data import planted, user_f_test
from tests.scores.references import ALL, ON_TABLES, data_for
from tests.tables import ROWS, N, measurements

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@pytest.fixture
def skewed(rng):
    X, y = rng.lognormal(size=(200, 600)), np.arange(200) < 20
    X[y, :5] += 6
    return X, y


def assert_nominal(selector, X, y):
    selector.fit(X, y)
    assert selector.pvalue_method_ == "nominal"
    assert_array_equal(selector.pvalues_, selector.score_func(X, y)[1])
    assert_array_equal(selector.nominal_pvalues_, selector.pvalues_)


@pytest.mark.parametrize("sizes", [(5, 5), (12, 12), (11, 27), (20, 180)])
@pytest.mark.parametrize("effect", [0, 4])
def test_the_f_test_on_normal_data_stays_bit_for_bit(sizes, effect, rng):
    y = np.repeat([0, 1], sizes)
    X = rng.normal(size=(len(y), 2000))
    X[y == 0, :100] += effect
    assert_nominal(SelectKFWER(), X, y)


@pytest.mark.parametrize("score", ALL)
@pytest.mark.parametrize("effect", [0, 4])
@pytest.mark.repetitive
def test_every_score_on_balanced_classes_stays_bit_for_bit(score, effect, rng):
    X, y = planted(rng, n_rows=120, n_columns=1000, effect=effect)
    X = X > 0 if score in ON_TABLES else X
    if SelectKFWER(score).fit(X, y).inflation_ < 0.5:
        # The chi-squared approximation is too cautious on 120 rows.
        assert score in (scores.kruskal_classif, scores.contingency_classif)
    else:
        assert_nominal(SelectKFWER(score), X, y)


def test_says_what_happened(Selector, skewed):
    auto, nominal, corrected = (
        Selector(pvalue_method=name).fit(*skewed)
        for name in ("auto", "nominal", "corrected")
    )
    assert auto.pvalue_method_ == corrected.pvalue_method_ == "corrected"
    assert auto.inflation_ > 5
    assert np.isnan([nominal.inflation_, corrected.inflation_]).all()
    assert_array_equal(auto.pvalues_, corrected.pvalues_)
    assert_array_equal(auto.nominal_pvalues_, nominal.pvalues_)
    assert_array_equal(auto.scores_, nominal.scores_)
    assert auto.rejected_[:5].all()
    assert "tail-corrected" in auto.guarantee_
    assert "independent of y" in auto.guarantee_
    assert (
        "unchecked. They assume independent rows and nearly normal"
        in nominal.guarantee_
    )


@pytest.mark.parametrize("container", ["fortran", "csr", "dask", "pandas"])
@pytest.mark.repetitive
def test_the_check_ignores_the_container_and_the_pairing(container, skewed, rng):
    X, y = skewed
    found = SelectKFWER().fit(CONTAINERS[container](X[:, :300]), rng.permutation(y))
    assert found.inflation_ == pytest.approx(
        SelectKFWER().fit(X[:, :300], y).inflation_
    )


@pytest.mark.parametrize("score", [scores.f_classif, scores.kruskal_classif])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.repetitive
def test_three_rare_columns_among_thousands_are_found(score, container, rng):
    X, y = rng.normal(size=(1000, 2000)), np.arange(1000) < 5
    X[:, [77, 1234, 1999]] = rng.permuted(np.arange(1000)[:, None] < [4, 5, 6], axis=0)
    assert SelectKFWER(score).fit(container(X), y).pvalue_method_ == "corrected"


def test_a_user_defined_score_keeps_its_pvalues(Selector, skewed):
    selector = Selector(user_f_test)
    with pytest.warns(ValidityWarning):
        assert_nominal(selector, *skewed)
    with pytest.raises(ValueError, match="'corrected' does not work with the user-def"):
        selector.set_params(pvalue_method="corrected").fit(*skewed)


def test_fisher_is_exact_already(rng):
    X, y = data_for(scores.fisher_classif, rng)
    selector = SelectKFWER(scores.fisher_classif, pvalue_method="corrected").fit(X, y)
    assert_array_equal(selector.pvalues_, scores.fisher_classif(X, y)[1])
    assert "exact" in selector.guarantee_


def test_permutations_take_the_nominal_pvalues(skewed):
    selector = SelectKFWER(method="permutation", n_permutations=39)
    assert_nominal(selector, *skewed)


def test_thin_tables_warn_only_when_unchecked(rng):
    X, y = rng.random((200, 300)) < 0.01, np.arange(200) < 20
    selector = SelectKFWER(scores.contingency_classif).fit(X, y)
    assert selector.pvalue_method_ == "corrected"
    with pytest.warns(UserWarning, match="expected count"):
        selector.set_params(pvalue_method="nominal").fit(X, y)


def test_permutations_see_what_the_formula_misses(rng):
    X, y = rng.random((200, 500)) < 0.1, np.arange(200) < 20
    fits = [SelectKFWER(scores.welch_classif).fit(X, y) for _ in range(2)]
    assert fits[0].pvalue_method_ == "corrected"
    assert not fits[0].rejected_.any()
    assert fits[0].inflation_ == fits[1].inflation_ > 10


def test_the_check_looks_where_the_guarantee_does(rng):
    # A lone 1 in the small class has p = 0.001: above 0.05 / s, and below 10 times that.
    y = np.arange(120) < 10
    X = rng.permuted(np.tile(np.arange(120)[:, None] == 0, 300), axis=0)
    X = np.c_[X, rng.normal(size=(120, 600))]
    assert SelectKFWER().fit(X, y).pvalue_method_ == "nominal"
    selector = SelectKFWER(k=30).fit(X, y)
    assert (selector.nominal_pvalues_ < selector.critical_values_[0]).sum() >= 15
    assert not selector.rejected_[:300].any()


@pytest.mark.parametrize("size", [3, 4, 5])
@pytest.mark.repetitive
def test_moderated_t_selects_from_few_of_golub(size, golub, rng):
    X, y = golub[0].to_numpy(), golub[1].to_numpy()
    found = []
    for _ in range(10):
        rows = np.r_[rng.choice(27, size, False), 27 + rng.choice(11, size, False)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            found.append(
                SelectKFWER(scores.moderated_classif)
                .fit(X[rows], y[rows])
                .rejected_.sum()
            )
    assert np.mean(found) > 1


@pytest.mark.parametrize("sort", [False, True])
def test_partial_fit_warns_once_on_rare_counts(sort, rng):
    y = rng.choice(3, size=900, p=[0.6, 0.35, 0.05])
    X, y = sparse.csr_array(rng.poisson(0.01, (900, 500))), np.sort(y) if sort else y
    selector = SelectKFWER()
    with pytest.warns(UserWarning, match="partial_fit cannot correct") as caught:  # noqa: PT031
        for rows in np.split(np.arange(900), 6):
            selector.partial_fit(X[rows], y[rows])
    assert sum(warning.category is ValidityWarning for warning in caught) == 1
    assert selector.pvalue_method_ == "nominal"
    assert_allclose(selector.pvalues_, scores.f_classif(X, y)[1])
    SelectKFWER(pvalue_method="nominal").partial_fit(X, y)
    with pytest.raises(AttributeError, match="partial_fit"):
        SelectKFWER(pvalue_method="corrected").partial_fit(X, y)


def test_partial_fit_warns_when_it_undoes_a_correction(skewed):
    X, y = skewed
    with pytest.warns(UserWarning, match="partial_fit cannot correct"):
        SelectKFWER().fit(X, y).partial_fit(X[:1], y[:1])


def test_the_cache_keeps_the_kinds_apart(skewed, tmp_path):
    for name in ["nominal", "auto", "corrected", "auto"]:
        fresh = SelectKFWER(pvalue_method=name).fit(*skewed)
        cached = clone(fresh).set_params(memory=tmp_path).fit(*skewed)
        assert_array_equal(cached.pvalues_, fresh.pvalues_)
        assert cached.guarantee_ == fresh.guarantee_


def test_power_on_skewed_features(rng):
    y = np.arange(100) < 50
    X = rng.lognormal(np.outer(y, np.arange(2000) < 200))
    nominal, corrected = (
        SelectKFWER(pvalue_method=name).fit(X, y).rejected_[:200].sum()
        for name in ("nominal", "corrected")
    )
    assert corrected >= 2 * nominal > 20


def test_power_on_real_data(words, ames):
    selectors = SelectKFWER(), SelectKFWER(k=10), SelectFDP()
    assert [each.fit(*words).rejected_.sum() for each in selectors] == [89, 116, 123]
    houses = SelectKFWER(scores.f_regression).fit(pd.get_dummies(ames[0]), ames[1])
    assert houses.rejected_.sum() >= 150


@pytest.mark.slow
def test_few_rows_with_nan_keep_their_power(rng):
    y = np.arange(20) < 10
    for _ in range(5):
        X = rng.normal(size=(20, 2000)) + 4 * np.outer(y, np.arange(2000) < 100)
        X[rng.random(X.shape) < 0.2] = np.nan
        assert SelectKFWER().fit(X, y).rejected_[:100].sum() > 60


def test_a_column_of_nan_among_many_classes(rng):
    X = measurements(rng)
    found, expected = (
        SelectKFWER().fit(np.c_[X, np.full(N, value)], ROWS % 12).inflation_
        for value in (np.nan, 0)
    )
    assert found == expected > 0.5


@pytest.mark.parametrize("score", [scores.welch_classif, scores.f_classif])
def test_empty_columns_count_alike_in_dense_and_sparse_x(score, rng):
    y = np.arange(200) % 2
    X = np.c_[rng.poisson(5 + np.outer(y, np.arange(150) < 30)), np.zeros((200, 2850))]
    dense, stored = (
        SelectKFWER(score).fit(each, y) for each in (X, sparse.csr_array(X))
    )
    assert stored.inflation_ == pytest.approx(dense.inflation_, rel=0.1)
    assert_allclose(stored.pvalues_, dense.pvalues_)


def test_only_tall_columns_of_high_leverage_are_checked_on_all_rows(rng, monkeypatch):
    y = np.arange(2**17) % 100 == 0
    X = rng.normal(size=(len(y), 4))
    X[:, 0] = 0
    X[[1, 2, 3], 0] = 1  # in rows that thinning would skip
    widths = Counter()
    whole = PermutationNull.rejection_probability

    def counted(null, block, threshold):
        widths[block.shape[0]] += block.shape[1]
        return whole(null, block, threshold)

    monkeypatch.setattr(PermutationNull, "rejection_probability", counted)
    inflation = SelectKFWER(alpha=1e-3).fit(X, y).inflation_
    assert widths[2**14] >= widths[2**17] > 0
    # One of the three rows is in the rare class 3% of the time, which then passes.
    assert inflation == pytest.approx(0.03 / (1e-3 / 4) / 4, rel=0.2)


def test_tall_columns_that_lack_a_class_are_checked_on_all_rows(rng):
    y = np.arange(2**17) < 2**14
    X = rng.random((len(y), 2)) ** 8
    X[5 : 2**14] = np.nan
    selector = SelectKFWER(alpha=1e-3, min_features=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert selector.fit(X, y).pvalue_method_ == "corrected"
