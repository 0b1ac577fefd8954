"""What a fit says of itself is so, and its advice works."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.dummy import DummyClassifier
from sklearn.feature_selection import chi2
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skfwer import (
    EmptySelectionWarning,
    SelectKFWER,
    ValidityWarning,
    audit_error_rate,
    kfwer_control,
    scores,
)
from skfwer._selectors.losses import n_discoveries
from tests.data import fit_on_pvalues, planted


def test_the_table_says_when_an_effect_is_that_of_absence(rng):
    X, y = planted(rng)
    X[y == 1, 7] = X[0, 0] = np.nan
    table = SelectKFWER(missing="test").fit(X, y).summary(effects=True).sort_index()
    assert table["effect_of"][[0, 1, 7]].tolist() == ["values", "values", "missingness"]
    assert "effect_of" not in SelectKFWER().fit(X[:, :7], y).summary(effects=True)


def test_a_small_study_gives_the_true_reason_and_the_true_label(rng):
    y = np.arange(28) % 2
    X = rng.random((28, 200)) < 0.3
    X[:, 0] = y
    fisher = SelectKFWER(scores.fisher_classif).fit(X, y)
    assert "too few values" in fisher.guarantee_
    assert (fisher.method_, fisher.pvalue_method_) == ("permutation", "nominal")
    counts = SelectKFWER(chi2).fit(X * rng.integers(5, 9, X.shape), y)
    assert (counts.method_, counts.pvalue_method_) == ("permutation", "corrected")
    assert "compares the columns by their ANOVA F tests" in counts.guarantee_


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_under_welch_pairs_pass_the_same_two_tests_as_features(rng):
    y = np.arange(15) % 3
    X = rng.normal(size=(15, 1)) + rng.normal(size=(15, 40)) / 9 + 3 * (y == 0)[:, None]
    selector = SelectKFWER(scores.welch_classif, per_class=True).fit(X, y)
    table = selector.summary(per_target=True)
    assert selector.method_ == "permutation"
    assert (
        table["adjusted_pvalue"] >= kfwer_control(table["pvalue"]).adjusted_pvalues
    ).all()


@pytest.mark.parametrize(("name", "size"), [("min_effect", 0.95), ("min_estimate", 50)])
def test_an_empty_selection_names_the_least_effect(name, size, rng):
    X, y = planted(rng)
    table = SelectKFWER().fit(X, y).summary(effects=True, estimates=True)
    largest = table[name[4:]].abs().max()
    with pytest.warns(
        EmptySelectionWarning, match=f"{name}={size}.* is {largest:.3g}. Ask"
    ):
        SelectKFWER(**{name: size}).fit(X, y)
    assert SelectKFWER(**{name: largest / 3}).fit(X, y).rejected_.any()


def test_more_rows_are_advised_only_where_something_shows(rng):
    X, y = planted(rng, n_rows=400, n_columns=200, effect=0)
    uniform = np.linspace(0, 1, 202)[1:-1]
    with pytest.warns(EmptySelectionWarning, match="look like those of null") as caught:
        fit_on_pvalues(SelectKFWER(), uniform)
    assert "more rows" not in str(caught[0].message)
    X[:, :100] += 0.4 * y[:, None]
    with pytest.warns(EmptySelectionWarning, match="try more rows"):
        SelectKFWER(alpha=1e-3).fit(X[:100], y[:100])
    assert SelectKFWER(alpha=1e-3).fit(X, y).rejected_.sum() > 10


@pytest.mark.parametrize(("action", "count"), [("default", 1), ("always", 7)])
def test_a_search_repeats_a_warning_only_if_the_filter_says_so(action, count, rng):
    X, y = planted(rng)
    X[::4, 9] = -999
    model = make_pipeline(SelectKFWER(pvalue_method="nominal"), DummyClassifier())
    search = GridSearchCV(model, {"selectkfwer__min_effect": [0, 0.1]}, cv=3)
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter(action)
            search.fit(X, y)
        assert [each.filename for each in caught] == [__file__] * count


def test_a_table_that_is_not_loaded_is_named(rng):
    X, y = planted(rng)
    dataset = pyarrow.dataset.dataset(pa.table(pd.DataFrame(X).add_prefix("x")))
    with pytest.raises(TypeError, match=r"not loaded.*to_table\(\).*read_parquet"):
        SelectKFWER().fit(dataset, y)
    assert SelectKFWER().fit(dataset.to_table(), y).rejected_[0]
    relation = type("DuckDBPyRelation", (), {"shape": (80, 2), "__module__": "_duckdb"})
    with pytest.raises(TypeError, match=r"not loaded.*X\.df\(\)"):
        SelectKFWER().fit(relation(), y)


def test_a_table_that_is_all_but_independent_is_within_any_least_effect(rng):
    cells = rng.permutation(np.repeat(range(4), [1000, 999, 1001, 1000]))
    X = pd.DataFrame({"word": np.where(cells < 2, "a", "b")})
    assert SelectKFWER(min_effect=0.3, min_features=1).fit(X, cells % 2).pvalues_ == 1


def test_a_cap_keeps_the_strongest_where_pvalues_underflow(rng):
    y = np.arange(30_000) % 2
    X = rng.normal(size=(30_000, 10)) + np.outer(y, np.linspace(1, 3, 10))
    X[:, 9] += rng.standard_t(7, 30_000) / 4
    for least in {"min_estimate": 0.2}, {"min_effect": 0.1}:
        selector = SelectKFWER(max_features=3, **least).fit(X, y)
        assert selector.get_support(indices=True).tolist() == [7, 8, 9]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("score", "n_values", "least"),
    [
        (scores.f_classif, 2, "min_estimate"),
        (scores.welch_classif, 2, "min_estimate"),
        (scores.f_regression, 0, "min_estimate"),
        (scores.f_classif, 4, "min_effect"),
        (scores.f_regression, 0, "min_effect"),
        (scores.spearman_regression, 0, "min_effect"),
    ],
)
def test_a_least_effect_on_sparse_columns_equals_that_on_dense_ones(
    score, n_values, least, rng
):
    y = rng.integers(n_values, size=600) if n_values else rng.lognormal(size=600)
    rates = (
        np.geomspace(0.005, 0.3, 30)
        * (0.2 + 1.6 * (y > np.median(y) - 0.5 * bool(n_values)))[:, None]
    )
    X = (rng.random((600, 30)) < rates) * rng.lognormal(size=(600, 30))
    X[0, ::7] = np.nan
    selector = SelectKFWER(score, **{least: 0.005})
    expected = selector.fit(X, y).pvalues_
    assert (expected > selector.nominal_pvalues_).any()
    assert_allclose(selector.fit(sparse.csr_array(X), y).pvalues_, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_a_small_alpha_names_the_permutations_that_it_needs(rng):
    y = np.arange(20) % 2
    X = np.exp(rng.normal(size=(20, 30)) * 1.5) + 900 * np.outer(y, np.arange(30) < 5)
    with pytest.warns(ValidityWarning, match="0 pass.*Set n_permutations=22222"):
        SelectKFWER(alpha=9e-5).fit(X, y)
    assert SelectKFWER(alpha=9e-5, n_permutations=22222).fit(X, y).rejected_.sum() == 5


def test_a_function_that_had_no_permutation_to_fail_on_is_unchecked(rng):
    def constant_pvalues(X, y, covariates):
        return np.ones(3), np.full(3, 1e-9)

    y = np.arange(6) % 2
    pairs = pd.DataFrame({"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 1, 2, 2, 0]}, dtype=str)
    selector = SelectKFWER(constant_pvalues).fit(
        rng.random((6, 3)), y, covariates=pairs
    )
    assert "nominal, and unchecked" in selector.guarantee_


def test_series_are_not_advised_to_permute(rng):
    X, y = rng.normal(size=(200, 20)), rng.normal(size=200)
    X[:, 0] += y / 2
    with pytest.warns(EmptySelectionWarning, match="or fewer features. Set"):
        SelectKFWER(scores.timeseries_regression, alpha=1e-30).fit(X, y)


@pytest.mark.filterwarnings("ignore::skfwer.ValidityWarning")
def test_a_correction_that_no_test_asked_for_gives_its_reason(rng):
    y = np.arange(8) % 2
    X = rng.normal(size=(8, 100)) + 40 * np.outer(y, np.arange(100) < 3)
    with pytest.warns(EmptySelectionWarning, match="would select 3, but (?!they were)"):
        SelectKFWER(scores.welch_classif, min_estimate=1).fit(X, y)


@pytest.mark.filterwarnings("ignore::skfwer.ValidityWarning")
def test_the_moderated_score_is_never_advised_to_permute(rng):
    rows = rng.permutation(200)
    X, y = np.tile(rows[:, None] < 2, 30), rows < 20
    with pytest.warns(
        EmptySelectionWarning, match="Try f_classif with method='permutation'"
    ):
        SelectKFWER(scores.moderated_classif).fit(X, y)
    unchecked = SelectKFWER(scores.moderated_classif, pvalue_method="nominal")
    X = rng.random((200, 500)) < 0.01
    verdict = str(audit_error_rate(unchecked, X, y, n_permutations=20, random_state=0))
    assert "not compatible" in verdict
    assert "method='permutation'" not in verdict


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_empty_column_alone_draws_no_warning_from_numpy():
    selector = SelectKFWER(scores.welch_classif)
    assert selector.fit(np.full((40, 1), np.nan), np.arange(40) % 2).pvalues_ == 1


def test_the_table_says_when_a_test_is_within_groups(rng):
    X, y = planted(rng)
    pairs = np.argsort(np.argsort(y, kind="stable")) % 40
    tests = SelectKFWER().fit(X, y, groups=pairs).summary(estimates=True)["test"]
    assert tests.str.contains("within groups").all()


def test_curves_do_not_hide_the_valid_remedy(liver):
    genes, known = liver
    study = {"X": genes, "y": known["ALT"], "covariates": known["BUN"]}
    selector = SelectKFWER(scores.f_regression, n_permutations=199, random_state=0)
    with pytest.warns(ValidityWarning, match="curves.*Besides.*method='permutation'"):
        n_by_default = selector.fit(**study).rejected_.sum()
    selector.set_params(method="permutation").fit(**study)
    assert selector.rejected_.sum() > 2 * n_by_default


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.sampled_from([0.05, 0.2]))
def test_advice_counts_discoveries_as_scipy_does(roots, rate):
    pvalues = np.array(roots) ** 4
    analysis = SimpleNamespace(pvalues=pvalues, family=SimpleNamespace(targets=[None]))
    expected = stats.false_discovery_control(pvalues) <= rate
    assert n_discoveries(analysis, rate) == expected.sum()


def test_absence_is_tested_beside_empty_columns(rng):
    X, y = planted(rng)
    X[y == 1, 7] = np.nan
    padded = sparse.hstack([sparse.csr_array((len(X), 5000)), sparse.csr_array(X)])
    found, expected = (SelectKFWER(missing="test").fit(each, y) for each in (padded, X))
    assert_allclose(found.nominal_pvalues_[5000:], expected.nominal_pvalues_)
    assert found.rejected_[5007]


def test_a_column_of_levels_has_a_least_effect_under_a_design(rng):
    y, z = np.arange(2000) % 2, rng.integers(2, size=2000)
    X = pd.DataFrame(rng.random((2000, 2)) < 0.5 + np.outer(y - 0.5, [0.6, 0.2]))
    X = X.astype(str)
    assert SelectKFWER().fit(X, y, covariates=z).rejected_.all()
    selector = SelectKFWER(min_effect=0.3).fit(X, y, covariates=z)
    assert selector.rejected_.tolist() == [True, False]


def test_absence_has_no_least_estimate(rng):
    X, y = planted(rng)
    X[y == 1, 7] = np.nan
    assert SelectKFWER(missing="test", min_estimate=50).fit(X, y).rejected_[7]


def test_permutations_that_ran_are_not_advised_again(rng):
    y = np.arange(20) < 3
    X = rng.lognormal(0, 2, size=(20, 1000))
    with pytest.warns(EmptySelectionWarning, match="that ran in their place") as caught:
        SelectKFWER(random_state=0).fit(X, y)
    assert "Try method='permutation'" not in str(caught[0].message)


@pytest.mark.parametrize(
    "options",
    [
        {"score_func": scores.moderated_classif},
        {"method": "permutation", "pvalue_method": "corrected", "n_permutations": 99},
    ],
)
def test_prepivoting_is_not_advised_where_it_is_refused_or_has_run(options, rng):
    y = np.arange(200) % 2
    # Both classes get the same noise, so every p-value is small and none is small enough.
    noise = rng.normal(size=(100, 50)).repeat(2, axis=0)
    X = noise + 0.3 * y[:, None] + rng.normal(size=(200, 50)) / 20
    with pytest.warns(EmptySelectionWarning, match="or another score_func. Set"):
        SelectKFWER(random_state=0, **options).fit(X, y)


def test_a_correction_on_too_few_rows_says_what_it_costs(rng):
    y = np.arange(16) < 6
    X = rng.lognormal(size=(16, 1000)) + 20 * np.outer(y, np.arange(1000) < 100)
    # NaN that go with y rule out permutations. Ten complete columns can still pass.
    is_missing = rng.random(X.shape) < np.where(y, 0.5, 0.05)[:, None]
    is_missing[:, :10] = False
    X[is_missing] = np.nan
    with pytest.warns(UserWarning, match="lost|could not be tested") as caught:
        selector = SelectKFWER(k=5).fit(X, y)
    said = " ".join(str(each.message) for each in caught)
    assert "too few rows for corrected ones to be small" in said
    assert selector.rejected_[:10].all()


@pytest.mark.parametrize(("side", "sign"), [("greater", 1), ("less", -1)])
def test_a_table_has_a_least_effect_on_one_side(side, sign, rng):
    y = np.arange(2000) % 2
    differences = sign * np.array([0.6, -0.6, 0.1, 0.2])
    X = rng.random((2000, 4)) < 0.5 + np.outer(y - 0.5, differences)
    selector = SelectKFWER(scores.contingency_classif, alternative=side, min_effect=0.3)
    assert selector.fit(X, y).rejected_.tolist() == [True, False, False, False]
    # As the least effect vanishes, one side has about half the p-value of both.
    one = selector.set_params(min_effect=1e-6).fit(X, y).pvalues_[2]
    both = selector.set_params(alternative="two-sided").fit(X, y).pvalues_[2]
    assert one / both == pytest.approx(0.5, abs=0.05)


def test_the_table_says_when_a_test_is_one_sided(rng):
    selector = SelectKFWER(alternative="greater").fit(*planted(rng))
    assert selector.summary(estimates=True)["test"].str.contains("one-sided").all()


def test_absence_that_is_tested_is_not_advised(rng):
    X, y = planted(rng, n_rows=200, effect=9)
    X[(y == 1) & (rng.random(200) < 0.6), 0] = np.nan
    # That column is left out, though its absence goes with y.
    weights = np.arange(30) > 0
    with pytest.warns(UserWarning, match="use missing='test'"):
        SelectKFWER(feature_weights=weights).fit(X, y)
    # Here any warning would be an error.
    selector = SelectKFWER(feature_weights=weights, missing="test").fit(X, y)
    assert not selector.rejected_[0]


def test_absence_that_is_tested_is_no_fault_of_permutations(rng):
    y = np.arange(80) % 2
    X = rng.normal(size=(80, 30)) + 9 * y[:, None]
    X[rng.random(X.shape) < 0.4 * y[:, None]] = np.nan
    selector = SelectKFWER(missing="test", method="permutation", n_permutations=39)
    assert "may not hold" not in selector.fit(X, y).guarantee_


def test_the_table_says_when_a_test_is_given_covariates(rng):
    selector = SelectKFWER().fit(*planted(rng), covariates=np.arange(80) < 40)
    tests = selector.summary(estimates=True)["test"]
    assert tests.str.contains("given the covariates").all()
