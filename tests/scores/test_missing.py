"""`missing="test"`, and what the default says of missing values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skfwer import PostHocBound, SelectFDP, SelectKFWER, scores
from skfwer._permutation.schemes import RandomPermutations
from tests.containers import CONTAINERS
from tests.permutation.literal import assert_literal

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
NAMES = [name for name in scores.__all__ if name != "columnwise"]


def study(rng, name="f_classif"):
    """Column 0 tells by its absence, 1 and 2 by their values, and 3 has no values to test."""
    y = rng.permutation(200) % 2
    X = rng.normal(size=(200, 12)) + 1.5 * np.outer(y, np.isin(range(12), [1, 2]))
    if name in ("contingency_classif", "fisher_classif"):
        X = (X > 0.5) * 1.0
    X[:, 3] = 1
    rates = np.where(np.arange(12) % 3 == 2, 0, np.full((200, 12), 0.2))
    rates[:, [0, 3]] = np.where(y, 0.8, 0.05)[:, None]
    X[rng.random(X.shape) < rates] = np.nan
    if name == "logrank_survival":
        return X, np.c_[np.ones(200), rng.exponential(np.exp(-3 * y))]
    return X, y + rng.normal(size=200) / 3 if "regression" in name else y


def test_equals_twice_the_smaller_of_two_tests(rng):
    X, y = study(rng)
    selector = SelectKFWER(missing="test", pvalue_method="nominal").fit(X, y)
    values, absence = (
        stats.ttest_ind(x[y == 1], x[y == 0], nan_policy="omit").pvalue
        for x in (X[:, [0, 1, 2, 4]], np.isnan(X[:, [0, 1, 3, 4]]) * 1.0)
    )
    both = np.minimum(2 * np.minimum(values, absence), 1)
    assert_allclose(selector.pvalues_[:5], [*both[:2], values[2], absence[2], both[3]])
    table = selector.summary(estimates=True).sort_index()
    assert table["test"].str.startswith("missingness")[:4].tolist() == [
        True,
        False,
        False,
        True,
    ]
    assert table["estimate"][0] == pytest.approx(
        np.isnan(X[y == 1, 0]).mean() - np.isnan(X[y == 0, 0]).mean()
    )
    assert table["estimate"][1] == pytest.approx(
        np.nanmean(X[y == 1, 1]) - np.nanmean(X[y == 0, 1])
    )
    assert "second test" in selector.guarantee_


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pvalue_method": "corrected"},
        {"method": "permutation"},
        {"method": "permutation", "pvalue_method": "corrected"},
    ],
)
@pytest.mark.parametrize("container", ["csr", "dask", "polars"])
@pytest.mark.repetitive
def test_every_score_method_and_container(name, options, container, rng):
    if name.startswith("moderated") and "method" in options:
        options = {}
    X, y = study(rng, name)
    selector = SelectFDP(
        getattr(scores, name),
        missing="test",
        alpha=0.01,
        n_permutations=199,
        random_state=0,
        **options,
    )
    expected = selector.fit(X, y).summary(estimates=True).sort_index()
    assert selector.get_support(indices=True).tolist() == [0, 1, 2, 3]
    found = (
        selector.fit(CONTAINERS[container](X), y).summary(estimates=True).sort_index()
    )
    assert_allclose(
        *(each[["pvalue", "estimate"]] for each in (found, expected)), 1e-5, 1e-9
    )


@pytest.mark.parametrize("design", ["covariates", "replicates", "pairs"])
@pytest.mark.parametrize("name", ["f_classif", "moderated_classif", "binned_classif"])
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
@pytest.mark.repetitive
def test_every_design(design, name, method, rng):
    X, y = study(rng)
    place = np.argsort(np.argsort(y, kind="stable"))
    arguments = {
        "covariates": {"covariates": rng.normal(size=200)},
        "replicates": {"groups": place // 2},
        "pairs": {"groups": place % 100 // 2},
    }[design]
    selector = SelectKFWER(
        getattr(scores, name), missing="test", alpha=0.01, n_permutations=199
    )
    selector.set_params(method="stepdown" if "moderated" in name else method)
    assert selector.fit(X, y, **arguments).get_support(indices=True).tolist() == [
        0,
        1,
        2,
        3,
    ]


def test_groups_average_the_share_that_is_missing(rng):
    X, y = study(rng)
    X = X[np.argsort(y, kind="stable")]
    selector = SelectKFWER(missing="test", pvalue_method="nominal")
    selector.fit(X, np.sort(y), groups=np.arange(200) // 4)
    shares = np.isnan(X[:, 3]).reshape(2, 25, 4).mean(axis=2)
    assert selector.pvalues_[3] == pytest.approx(stats.ttest_ind(*shares).pvalue)


def test_permutations_equal_a_literal_loop(rng):
    X, y = study(rng)
    options = {
        "missing": "test",
        "method": "permutation",
        "n_permutations": 19,
        "alpha": 0.3,
    }
    selector = SelectKFWER(random_state=0, **options).fit(X, y)
    nominal = SelectKFWER(missing="test", pvalue_method="nominal")
    rows = RandomPermutations(200, 19, 0).rows(slice(0, 19))
    assert_literal(
        selector, np.array([nominal.fit(X, y[each]).pvalues_ for each in rows])
    )


def test_the_table_names_the_test_that_wins_once_corrected(rng):
    y = rng.permutation(2000) < 20
    x = rng.normal(size=2000) + 1.3 * y
    x[np.flatnonzero(y)[:1]] = np.nan  # as rare as 1 in 100, though F says far rarer
    for kind, is_absence in [("nominal", True), ("corrected", False)]:
        selector = SelectKFWER(missing="test", pvalue_method=kind).fit(x[:, None], y)
        assert (
            "missingness" in selector.summary(estimates=True)["test"][0]
        ) == is_absence


def test_a_small_study_is_not_swamped_by_chance_patterns(rng):
    y = np.arange(14) % 2
    X = rng.normal(size=(14, 300)) + 9 * np.outer(y, np.arange(300) < 10)
    X[:, 10:][rng.random((14, 290)) < 0.4] = np.nan
    assert SelectKFWER(missing="test").fit(X, y).rejected_[:10].all()


def test_complete_columns_pay_nothing_and_text_is_as_it_was(rng):
    X, y = study(rng)
    frame = pd.DataFrame({"a": X[:, 2], "text": np.where(np.isnan(X[:, 0]), None, "u")})
    fits = [
        PostHocBound(missing=each).fit(frame, y).pvalues_ for each in ("omit", "test")
    ]
    assert_array_equal(*fits)


def test_the_default_warns_of_what_it_drops(rng):
    X, y = study(rng)
    X[y == 1, 4] = np.nan
    with pytest.warns(UserWarning, match="missing='test'") as caught:
        selector = SelectKFWER().fit(pd.DataFrame(X).add_prefix("c"), y)
    assert "3 of the unselected columns: 'c0', 'c3', 'c4'" in str(caught[0].message)
    assert "1 of 12 columns could not be tested" in str(caught[1].message)
    assert "1 of 12 columns could not be tested" in selector.guarantee_
    assert SelectKFWER(missing="test").fit(X, y).rejected_[:5].all()


def test_a_few_missing_values_in_a_small_class_are_no_alarm(rng):
    X, y = rng.normal(size=(1000, 300)), rng.permutation(1000) < 10
    X[rng.integers(1000, size=300), np.arange(300)] = np.nan
    assert not SelectKFWER().fit(X, y).rejected_.any()


def test_what_cannot_take_it_says_so(rng):
    X, y = study(rng)
    with pytest.raises(ValueError, match="missing='test' does not work with the user"):
        SelectKFWER(lambda X, y: X[0], missing="test").fit(X, y)
    with pytest.raises(AttributeError, match="partial_fit"):
        SelectKFWER(missing="test").partial_fit(X, y)
    with pytest.raises(ValueError, match="missing must be one of"):
        SelectKFWER(missing="drop").fit(X, y)


def test_complete_text_beside_incomplete_numbers_is_tested_as_ever(rng):
    y, batch = np.arange(120) % 2, np.arange(120) < 60
    X = pd.DataFrame(
        {"number": np.where(rng.random(120) < 0.3, np.nan, rng.normal(size=120))}
    )
    X["word"] = np.where(rng.random(120) < 0.2 + 0.6 * y, "a", "b")
    tested, omitted = (
        SelectKFWER(missing=missing).fit(X, y, covariates=batch)
        for missing in ("test", "omit")
    )
    assert tested.rejected_.tolist() == [False, True]
    assert_allclose(tested.nominal_pvalues_[1], omitted.nominal_pvalues_[1])
