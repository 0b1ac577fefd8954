"""Text and categories beside numbers."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skfwer import SelectKFWER, audit_error_rate, scores
from skfwer._permutation.schemes import RandomPermutations
from tests.data import user_f_test
from tests.monte_carlo import exceeds, holds
from tests.permutation.literal import assert_literal
from tests.scores.references import ALL, ON_NUMBERS

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@pytest.fixture
def survey(rng):
    y = np.arange(200) % 2
    columns = {
        "town": np.array(list("abcd"))[rng.integers(3, size=200) + y].tolist(),
        "flag": (rng.random(200) < 0.2 + 0.6 * y) * 1,
        "answer": [["yes", "no", None][i] for i in rng.integers(3, size=200)],
        "noise": rng.integers(2, size=200),
        "id": [f"row {i}" for i in range(200)],
    }
    return columns, y


@pytest.mark.parametrize("score", ALL)
@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.repetitive
def test_each_gets_one_test_of_independence(score, library, survey, rng):
    columns, y = survey
    y = y + rng.normal(size=200) / 3 if score in ON_NUMBERS else y
    frame, expected = library.DataFrame(columns), np.ones(5)
    for j in (0, 2):
        levels = np.array(list(columns.values())[j]).astype(str)
        if score in ON_NUMBERS:
            values = stats.rankdata(y) if score is scores.spearman_regression else y
            expected[j] = stats.f_oneway(
                *(values[levels == a] for a in set(levels))
            ).pvalue
        else:
            expected[j] = stats.chi2_contingency(pd.crosstab(levels, y))[1]
    expected[[1, 3]] = score(np.c_[columns["flag"], columns["noise"]], y)[1]
    selector = SelectKFWER(score).set_output(transform=library.__name__)
    selected = selector.fit_transform(frame, y)
    assert_allclose(selector.nominal_pvalues_, expected, rtol=1e-9)
    assert_array_equal(score(frame, y)[1], selector.nominal_pvalues_)
    assert selected.equals(frame[["town", "flag"]])


@pytest.mark.parametrize(
    "dtype", [object, "string", "string[pyarrow]", "category", "codes", "enum"]
)
def test_any_way_to_hold_categories(dtype, survey):
    columns, y = survey
    frame = pd.DataFrame(columns)[["town", "answer"]]
    expected = scores.f_classif(frame, y)
    if dtype == "codes":
        frame = frame.apply(
            lambda c: pd.Categorical(
                c.map({"a": 7, "b": 1, "c": 9, "d": 3, "yes": 1, "no": 2})
            )
        )
    elif dtype == "enum":
        schema = {"town": pl.Enum(list("zdcba")), "answer": pl.Categorical}
        frame = pl.DataFrame({name: columns[name] for name in schema}, schema=schema)
    else:
        frame = frame.astype(dtype)
    assert_allclose(scores.f_classif(frame, y), expected)


def test_ordered_numbers_and_user_defined_scores_keep_their_numbers(rng):
    x, y = rng.integers(4, size=60), np.arange(60) % 2
    expected = scores.f_classif(np.c_[x], y)[1]
    ordered, unordered = (
        pd.DataFrame({"x": pd.Categorical(x, ordered=o)}) for o in (True, False)
    )
    assert_allclose(SelectKFWER().fit(ordered, y).nominal_pvalues_, expected)
    assert_allclose(SelectKFWER(user_f_test).fit(unordered, y).pvalues_, expected)


def test_rare_levels_are_pooled():
    y = np.arange(100) % 2
    levels = ["a"] * 41 + ["b"] * 40 + [f"rare {i // 2}" for i in range(19)]
    expected = stats.chi2_contingency(pd.crosstab(np.array([a[0] for a in levels]), y))[
        1
    ]
    assert scores.f_classif(pd.DataFrame({"x": levels}), y)[1] == pytest.approx(
        [expected]
    )


@pytest.mark.parametrize(
    "score", [scores.f_classif, scores.spearman_regression, scores.welch_classif]
)
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.repetitive
def test_permutations_equal_a_literal_loop(score, k, survey):

    frame, y = pd.DataFrame(survey[0]), survey[1]
    selector = SelectKFWER(
        score, k=k, method="permutation", n_permutations=39, random_state=0
    )
    permutations = RandomPermutations(200, 39, 0).rows(slice(0, 39))
    assert_literal(
        selector.fit(frame, y), [score(frame, y[rows])[1] for rows in permutations]
    )
    assert selector.rejected_[:2].all()


@pytest.mark.parametrize("library", [pd, pl])
def test_there_and_back_as_objects(library, survey, tmp_path):
    columns, y = survey
    selector = SelectKFWER(min_features=4, memory=tmp_path)
    for frame in (
        library.DataFrame(columns),
        library.DataFrame(columns | {"town": columns["id"]}),
    ):
        fresh = clone(selector).set_params(memory=None, min_features=0).fit(frame, y)
        assert_array_equal(
            clone(fresh).set_params(memory=tmp_path).fit(frame, y).pvalues_,
            fresh.pvalues_,
        )
    selected = selector.fit_transform(library.DataFrame(columns), y)
    assert selected[:, 0].tolist() == columns["town"]
    assert selector.inverse_transform(selected)[:, 0].tolist() == columns["town"]
    assert selector.get_feature_names_out().tolist() == list(columns)[:4]


def test_before_a_column_transformer(survey):
    encoder = (
        OneHotEncoder(sparse_output=False),
        make_column_selector(dtype_exclude="number"),
    )
    steps = SelectKFWER(), make_column_transformer(encoder, remainder="passthrough")
    pipeline = make_pipeline(*steps).set_output(transform="pandas")
    assert pipeline.fit_transform(pd.DataFrame(survey[0]), survey[1]).shape == (200, 5)


def test_partial_fit_refuses_them_and_names_the_column(survey):
    with pytest.raises(ValueError, match="Column 'town'.*partial_fit"):
        SelectKFWER().partial_fit(pd.DataFrame(survey[0]), survey[1])


@pytest.mark.parametrize("library", [pd, pl])
def test_errors_name_the_columns(library, survey):
    columns, y = survey
    dates = {
        "born": [datetime.date(2020, 1, 1)] * 200,
        "wait": [datetime.timedelta(1)] * 200,
    }
    with pytest.raises(ValueError, match="Columns 'born', 'wait' of X.*dates"):
        SelectKFWER().fit(library.DataFrame(columns | dates), y)
    with pytest.raises(ValueError, match="Column 'noise' of X contains inf"):
        SelectKFWER().fit(library.DataFrame(columns | {"noise": [np.inf] * 200}), y)


def test_house_sales_as_read(ames):
    X = ames[0].assign(ID=[f"sale {i}" for i in range(len(ames[1]))])
    names = SelectKFWER(scores.f_regression).fit(X, ames[1]).get_feature_names_out()
    assert "Neighborhood" in names
    assert "ID" not in names


@pytest.mark.slow
def test_house_sales_pass_the_audit(ames):
    audit = audit_error_rate(SelectKFWER(scores.f_regression), *ames, random_state=0)
    assert holds(audit.n_selected > 0, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("score", [scores.f_classif, scores.f_regression])
def test_a_thousand_levels_keep_the_guarantee(score, rng):
    X = pd.DataFrame(rng.zipf(1.2, (20_000, 10)) % 3000).astype("category")
    y = rng.lognormal(size=20_000) * np.where(X[0] == 1, 3, 1)
    y = y > 12 if score is scores.f_classif else y
    assert SelectKFWER(score).fit(X, y).rejected_[0]
    for method, fails in [("auto", False), ("nominal", True)]:
        selector = SelectKFWER(score, pvalue_method=method)
        audit = audit_error_rate(selector, X, y, n_permutations=150, random_state=0)
        assert exceeds(audit.n_selected > 0, 0.05) == fails
