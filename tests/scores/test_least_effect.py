"""`min_effect` and `min_estimate`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from skfwer import (
    EmptySelectionWarning,
    PostHocBound,
    SelectFDP,
    SelectionDisplay,
    SelectKFWER,
    ValidityWarning,
    scores,
)
from skfwer.scores._linear import Anova
from tests.containers import CONTAINERS
from tests.data import planted, user_f_test
from tests.monte_carlo import RUNS, exceeds, holds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def nominal(X, y, score=scores.f_classif, covariates=None, **options):
    selector = SelectKFWER(score, pvalue_method="nominal", **options)
    return selector.fit(X, y, covariates=covariates).pvalues_


def test_equals_treat(golub, data_folder):
    expected = pd.read_csv(data_folder / "reference" / "golub_treat.csv").iloc[:, -1]
    selector = SelectKFWER(
        scores.moderated_classif, pvalue_method="nominal", min_estimate=0.5
    )
    assert_allclose(selector.fit(*golub).pvalues_, expected, rtol=1e-7)
    assert selector.rejected_.sum() == 14


def test_the_textbook_formulas(rng):
    X, y = planted(rng, effect=1)
    z, centre = rng.normal(size=80), 0.2**2 / (1 - 0.2**2)
    t = stats.ttest_ind(X[y == 1], X[y == 0]).statistic
    assert_allclose(
        nominal(X, y, min_effect=0.2), stats.ncf.sf(t**2, 1, 78, 80 * centre)
    )
    found = nominal(X, y, min_effect=0.2, alternative="less")
    assert_allclose(found, stats.nct.sf(-t, 78, np.sqrt(80 * centre)))
    fit = sm.OLS(X[:, 0], sm.add_constant(np.c_[z, y])).fit()
    found = nominal(X, y, covariates=z, min_effect=0.2)[0]
    assert found == pytest.approx(
        stats.ncf.sf(fit.tvalues[-1] ** 2, 1, 77, 79 * centre)
    )
    found = nominal(X, y, covariates=z, min_estimate=0.3, alternative="greater")[0]
    assert found == pytest.approx(fit.t_test("x2 = 0.3").pvalue / 2)
    table = pd.crosstab(X[:, 0].round().clip(-1, 1), y)
    expected = stats.ncx2.sf(stats.chi2_contingency(table)[0], 2, 80 * 0.2**2)
    found = nominal(
        pd.DataFrame(X[:, :1].round().clip(-1, 1)).astype("category"), y, min_effect=0.2
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in scores.__all__
        if "timeseries" not in name and name != "columnwise"
    ],
)
@pytest.mark.parametrize("container", ["csr", "dask"])
@pytest.mark.parametrize(
    "options", [{}, {"missing": "test"}, {"pvalue_method": "corrected"}]
)
def test_weak_features_become_null(name, container, options, rng):
    y = rng.permutation(1500) % 2
    X = rng.normal(size=(1500, 6)) + np.outer(y, [2.5, -2.5, 0.4, 0.4, 0, 0])
    X = (
        (X.mean(axis=0) < X) * 1.0
        if name in ("contingency_classif", "fisher_classif")
        else X
    )
    X[::9, ::2] = np.nan
    y = (
        np.c_[np.ones(1500), rng.exponential(np.exp(-4 * y))]
        if "logrank" in name
        else y
    )
    selector = SelectKFWER(getattr(scores, name), **options)
    plain = selector.fit(X, y).pvalues_
    assert selector.rejected_[:4].all()
    expected = selector.set_params(min_effect=0.3).fit(X, y).pvalues_
    assert selector.get_support(indices=True).tolist() == [0, 1]
    assert (expected >= plain).all()
    assert_allclose(
        selector.fit(CONTAINERS[container](X), y).pvalues_, expected, rtol=1e-5
    )


@pytest.mark.parametrize("score", [scores.f_classif, scores.f_regression])
@pytest.mark.parametrize("adjusted", [False, True])
def test_a_mixed_frame(score, adjusted, rng):
    y = rng.permutation(2000) % 2
    X = rng.normal(size=(2000, 4)) + np.outer(y, [2, 0.4, 2, 0.4])
    frame = pd.DataFrame(X[:, :2]).join(
        pd.DataFrame(np.digitize(X[:, 2:], [0, 1]).astype(str), columns=[2, 3])
    )
    covariates = rng.normal(size=2000) if adjusted else None
    selector = SelectFDP(score, min_effect=0.3).fit(frame, y, covariates=covariates)
    assert selector.rejected_.tolist() == [True, False, True, False]


@pytest.mark.parametrize("parameter", ["min_effect", "min_estimate"])
@pytest.mark.filterwarnings("ignore:.*single rows hold")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:True features may be lost")
def test_skewed_features_on_the_boundary_hold(parameter, rng):
    """A tenth of the rows are scaled by e, which gives a known difference and correlation."""
    y = np.arange(400) % 10 == 0
    difference = (np.e - 1) * np.exp(0.125)
    variance = (
        np.exp(0.5) * (0.9 + 0.1 * np.e**2) - np.exp(0.25) * (0.9 + 0.1 * np.e) ** 2
    )
    least = {
        parameter: difference
        * (0.3 / variance**0.5 if parameter == "min_effect" else 1)
    }
    failures = {"auto": [], "nominal": []}
    for _ in range(RUNS):
        X = np.exp(rng.normal(size=(400, 100)) / 2 + y[:, None])
        X[:, 0] = 20 * y + rng.normal(size=400)
        for kind, failed in failures.items():
            rejected = SelectKFWER(pvalue_method=kind, **least).fit(X, y).rejected_
            assert rejected[0]
            failed.append(rejected[1:].any())
    assert exceeds(failures["nominal"], 0.05)
    assert holds(failures["auto"], 0.05)


@pytest.mark.filterwarnings("ignore:.*single rows hold")
def test_per_class_the_bound_and_a_small_study(rng):
    y = np.arange(900) % 3
    X = rng.normal(size=(900, 4)) + np.outer(y == 1, [3, 0.5, 0, 0])
    assert SelectKFWER(per_class=True, min_estimate=1).fit(X, y).get_support(
        indices=True
    ) == [0]
    assert PostHocBound(min_effect=0.4).fit(X, y).max_false_positives([0, 1]) == 1
    y = np.arange(28) % 2
    X = np.exp(rng.normal(size=(28, 50)) + 2 * np.outer(y, np.arange(50) < 5)) ** 2
    assert SelectKFWER().fit(X, y).method_ == "permutation"
    selector = SelectKFWER(min_estimate=0.5).fit(X, y)
    assert (selector.method_, selector.pvalue_method_) == ("stepdown", "corrected")


@pytest.mark.parametrize(
    ("parameter", "words"),
    [
        ("min_effect", "correlation, is beyond 0.25"),
        ("min_estimate", "means is beyond 0.25"),
    ],
)
def test_the_guarantee_and_the_volcano_show_it(parameter, words, rng):
    selector = SelectFDP(**{parameter: 0.25}).fit(*planted(rng))
    assert words in selector.guarantee_
    ax = SelectionDisplay.from_estimator(selector, kind="volcano").ax_
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == [0.25, -0.25]
    assert ("correlation" in ax.get_xlabel()) == (parameter == "min_effect")


def test_a_grid_scores_once(tmp_path, monkeypatch, rng):
    X, y = planted(rng)
    expected = SelectKFWER(min_effect=0.5).fit(X, y).pvalues_
    selector = SelectKFWER(min_effect=0.1, memory=tmp_path).fit(X, y)
    monkeypatch.setattr(Anova, "compute", None)
    assert_array_equal(
        selector.set_params(min_effect=0.5, max_features=2).fit(X, y).pvalues_, expected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_effect": 1}, r"min_effect must be a number in \[0, 1\)"),
        ({"min_estimate": -1}, "min_estimate must be"),
        ({"min_estimate": np.nan}, "min_estimate must be"),
        (
            {"min_effect": 0.1, "method": "permutation"},
            "min_effect does not work with method",
        ),
        (
            {"min_effect": 0.1, "score_func": user_f_test},
            "min_effect does not work with the user",
        ),
        (
            {"min_effect": 0.1, "score_func": scores.timeseries_classif},
            "not work with.*timeseries",
        ),
        (
            {"min_estimate": 1, "score_func": scores.kruskal_classif},
            "not work with.*kruskal",
        ),
        ({"min_estimate": 1}, "more than two classes.*per_class"),
    ],
)
def test_what_cannot_be_sound_is_refused(options, message, rng):
    with pytest.raises(ValueError, match=message):
        SelectKFWER(**options).fit(rng.normal(size=(60, 3)), np.arange(60) % 3)


def test_text_and_batches_are_refused(rng):
    X, y = planted(rng)
    with pytest.raises(ValueError, match="'a' of X holds text.*min_estimate"):
        SelectKFWER(min_estimate=1).fit(pd.DataFrame({"a": y.astype(str)}), y)
    with pytest.raises(AttributeError, match="partial_fit"):
        SelectKFWER(min_effect=0.1).partial_fit(X, y)


def with_outliers(rng, shift):
    """In 2% of the rows a column is 20 times as large, which a fifth of them never show."""
    y = np.arange(80) % 2
    X = rng.normal(size=(80, 200)) + shift * y[:, None]
    return X * np.where(rng.random(X.shape) < 0.02, 20, 1), y


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
@pytest.mark.parametrize("layout", [np.array, sparse.csc_array])
def test_a_column_that_lacks_its_outliers_does_not_pass(layout, rng):
    X, y = with_outliers(rng, shift=1.2)  # a true correlation of 0.215
    assert (
        SelectKFWER(min_effect=0.22, pvalue_method="nominal").fit(X, y).rejected_.any()
    )
    with pytest.warns(ValidityWarning, match="0 pass.*single rows.*kruskal_classif"):
        selector = SelectKFWER(min_effect=0.22).fit(layout(X), y)
    assert "as if one more row held" in selector.guarantee_
    by_ranks = SelectKFWER(scores.kruskal_classif, min_effect=0.22).fit(X, y)
    assert by_ranks.rejected_.any()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nor_does_its_slope(rng):
    X, y = with_outliers(rng, shift=1.2)  # a true slope of 0.028
    selector = SelectKFWER(scores.f_regression, min_estimate=0.05)
    assert not selector.fit(X, y).rejected_.any()
    assert selector.set_params(pvalue_method="nominal").fit(X, y).rejected_.any()


def test_outliers_spare_a_strong_feature_and_the_textbook_pvalues(rng):
    X, y = with_outliers(rng, shift=0)
    X[:, 0] = y + rng.normal(size=80) / 10
    selector = SelectKFWER(min_effect=0.15).fit(X, y)
    assert selector.rejected_[0]
    textbook = SelectKFWER(min_effect=0.15, pvalue_method="nominal").fit(X, y)
    assert_array_equal(selector.nominal_pvalues_, textbook.pvalues_)


def with_every_fifth_row_missing(X):
    return np.where(np.arange(len(X))[:, None] % 5 == 0, np.nan, X)


@pytest.mark.parametrize(
    "layout",
    [np.array, sparse.csc_array, lambda X: X - 0.1, with_every_fifth_row_missing],
)
def test_rare_values_are_no_outliers(layout, rng):
    X, y = planted(rng, n_rows=400)
    X[:, 5:] = rng.random((400, 25)) < np.geomspace(0.003, 0.1, 25)
    assert "outliers" not in SelectKFWER(min_effect=0.3).fit(layout(X), y).guarantee_


def test_skewed_houses_seldom_warn(ames, rng):
    X, price = ames[0].select_dtypes("number"), ames[1]
    for rows in rng.integers(len(X), size=(5, 500)):
        selector = SelectKFWER(scores.f_regression, min_effect=0.3)
        assert (
            selector.fit(X.to_numpy()[rows], price.to_numpy()[rows]).rejected_.sum() > 4
        )


def test_one_column_alone_lacks_no_outlier(rng):
    y = np.arange(80) % 2
    x = y + rng.normal(size=80)
    x[0] = 30
    with pytest.warns(EmptySelectionWarning):
        selector = SelectKFWER(min_effect=0.9).fit(x[:, None], y)
    assert "outliers" not in selector.guarantee_


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_outliers_are_seen_among_twenty_rows_and_leave_a_difference_alone(rng):
    X, y = with_outliers(rng, shift=0)
    X, y = X[:20], y[:20]
    assert "outliers" in SelectKFWER(min_effect=0.2).fit(X, y).guarantee_
    assert "outliers" not in SelectKFWER(min_estimate=0.2).fit(X, y).guarantee_
