"""Each remedy is taken only where it is possible, and each safeguard of the routes matters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skfwer import SelectKFWER, ValidityWarning, scores

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def fitted(selector, *data, **design):
    """Return the selector, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector.fit(*data, **design)
    return selector, " ".join(str(each.message) for each in caught)


def test_crossed_factors_with_one_row_a_cell_allow_no_permutation(rng):
    row, column = np.divmod(np.arange(100), 10)
    y = rng.permutation(100) < 15
    X = rng.lognormal(size=(100, 500)) * np.exp(1.5 * np.outer(y, np.arange(500) < 60))
    covariates = pd.DataFrame({"row": row, "column": column}, dtype=str)
    selector, said = fitted(SelectKFWER(), X, y, covariates=covariates)
    assert (selector.method_, selector.pvalue_method_) == ("stepdown", "corrected")
    assert selector.rejected_[:60].sum() > 5 > 4 * selector.rejected_[60:].sum()
    assert "permutation" not in said


def test_an_interaction_in_the_rats(liver):
    X, rats = liver
    factors = pd.DataFrame({"high": rats["dose"] > 150, "late": rats["time"] > 18})
    y = factors["high"] & factors["late"]
    selector, said = fitted(SelectKFWER(), X, y, covariates=factors)
    assert selector.method_ == "stepdown"
    assert "permutation" not in said


def with_and_without_absence(X, y, **options):
    return [
        fitted(SelectKFWER(missing=missing, **options), X, y)
        for missing in ("test", "omit")
    ]


@pytest.mark.parametrize(
    ("size", "share", "options"),
    [(3, 0, {}), (6, 0.03, {"min_estimate": 0.5}), (10, 0.03, {"min_estimate": 0.5})],
)
def test_absence_that_cannot_pass_costs_nothing(size, share, options, rng):
    y = np.arange(2 * size) < size
    X = rng.normal(size=(len(y), 1000)) + 40 * np.outer(y, np.arange(1000) < 50)
    X[rng.random(X.shape) < share] = X[0, -1] = np.nan
    (tested, _), (omitted, _) = with_and_without_absence(X, y, **options)
    assert_array_equal(tested.pvalues_, omitted.pvalues_)
    assert tested.rejected_[:50].sum() >= 45
    assert "no such test could reach the threshold" in tested.guarantee_


@pytest.mark.parametrize(
    "conditions", [["Ctrl", "Ubi6"], ["Ctrl", "Ubi1", "Ubi4", "Ubi6"]]
)
@pytest.mark.parametrize("score", [scores.f_classif, scores.moderated_classif])
@pytest.mark.repetitive
def test_real_proteins_in_three_runs(conditions, score, data_folder):
    table = pd.read_csv(data_folder / "data" / "ubilength.csv.gz")
    table = table[table["cond"].isin(conditions)]
    X, y = table.select_dtypes("number"), table["cond"]
    (tested, _), (omitted, said) = with_and_without_absence(X, y, score_func=score)
    assert tested.rejected_.sum() == omitted.rejected_.sum() > 0
    assert "too few rows for a test of their absence" in said
    assert "missing='test'" not in said


def test_absence_is_tested_as_soon_as_the_threshold_allows(rng):
    y = np.arange(14) < 7
    X = rng.normal(size=(14, 200))
    X[y, 0] = np.nan  # as rare as 2 in 3,432
    for k, is_tested in [(1, False), (5, True)]:
        (tested, _), (omitted, _) = with_and_without_absence(X, y, k=k)
        assert (tested.nominal_pvalues_[0] < 1e-9) == is_tested
        assert ("missing='test' would test" in omitted.guarantee_) == is_tested
    assert SelectKFWER(missing="test", pvalue_method="nominal").fit(X, y).rejected_[0]


@pytest.mark.parametrize("score", [scores.f_regression, scores.binned_regression])
def test_neighbouring_groups_still_warn_when_absence_is_tested(score, rng):
    walks = rng.normal(size=(150, 31)).cumsum(axis=0).repeat(2, axis=0)
    walks[rng.random(walks.shape) < 0.05 * (np.arange(31) == 1)] = np.nan
    selector = SelectKFWER(score, missing="test")
    with pytest.warns(ValidityWarning, match="neighbouring rows are alike"):
        selector.fit(walks[:, 1:], walks[:, 0], groups=np.arange(300) // 2)
    assert "second test" in selector.guarantee_


def test_permutations_count_two_tests_even_if_a_class_has_no_value(rng):
    """Other permutations give that column a test of its values."""
    y = np.arange(40) < 8
    x = np.where(y | (np.arange(40) > 35), np.nan, rng.normal(size=40))
    absence = scores.f_classif(np.isnan(x)[:, None], y)[1]
    for options, n_tests in [
        ({"pvalue_method": "nominal"}, 1),
        ({"method": "permutation"}, 2),
    ]:
        selector = SelectKFWER(missing="test", **options).fit(x[:, None], y)
        assert_allclose(selector.pvalues_, n_tests * absence, rtol=1e-6)


def test_equal_means_still_count_as_a_test(rng):
    y = np.arange(40) % 2
    x = np.r_[np.repeat(rng.normal(size=12), 2), np.full(16, np.nan)]
    x[25::2] = np.nanmean(x[:24])
    absence = scores.f_classif(np.isnan(x)[:, None], y)[1]
    selector = SelectKFWER(missing="test", pvalue_method="nominal")
    for unit in (1, 0.1, 3):
        for rows in (np.arange(40), rng.permutation(40)):
            assert_allclose(
                selector.fit(unit * x[rows, None], y[rows]).pvalues_, 2 * absence
            )


def test_chance_patterns_of_absence_do_not_set_the_threshold_of_a_small_study(rng):
    y = np.arange(30) < 4
    X = rng.normal(size=(30, 400)) + 3.2 * np.outer(y, np.arange(400) < 40)
    X[:, 40:][rng.random((30, 360)) < 0.1] = np.nan
    default = SelectKFWER(missing="test").fit(X, y)
    plain = SelectKFWER(missing="test", method="permutation", random_state=0).fit(X, y)
    assert default.method_ == "permutation"
    assert default.rejected_[:40].sum() > 1.3 * plain.rejected_[:40].sum() > 0


def test_permutations_that_missing_values_make_unsound_are_not_taken(rng):
    y = np.arange(30) < 14
    X = rng.lognormal(0, 1.5, size=(30, 300))
    X[rng.random(X.shape) < np.where(y, 0.3, 0)[:, None]] = np.nan
    selector, _ = fitted(SelectKFWER(), X, y)
    assert (selector.method_, selector.pvalue_method_) == ("stepdown", "corrected")


@pytest.mark.parametrize(
    ("n_rows", "n_classes", "has_covariate"), [(45, 8, False), (54, 5, True)]
)
def test_a_study_of_over_thirty_rows_can_be_small(
    n_rows, n_classes, has_covariate, rng
):
    y = np.arange(n_rows) % n_classes
    design = {"covariates": rng.normal(size=n_rows)} if has_covariate else {}
    X = (
        rng.normal(size=(n_rows, 400)) + 2.5 * np.outer(y == 1, np.arange(400) < 60)
        > 1.3
    )
    default = fitted(SelectKFWER(), X, y, **design)[0]
    corrected = fitted(SelectKFWER(pvalue_method="corrected"), X, y, **design)[0]
    assert default.method_ == "permutation"
    assert default.rejected_[:60].sum() > corrected.rejected_[:60].sum() + 5


def test_features_that_are_not_normal_on_few_rows_warn_if_nothing_else_can_run(rng):
    y = np.arange(12) < 6
    X = rng.lognormal(size=(12, 300)) + 30 * np.outer(y, np.arange(300) < 5)
    with pytest.warns(ValidityWarning, match="do not look normal"):
        SelectKFWER(min_estimate=1).fit(X, y)


def test_a_row_of_high_leverage_cannot_hide_its_residual_from_a_least_estimate(rng):
    x = np.r_[rng.normal(size=59), 9]
    y = 0.3 * x + rng.normal(size=60) / 2
    y[-1] += 8
    model = sm.OLS(y, sm.add_constant(x))
    selector = SelectKFWER(scores.f_regression, min_estimate=0.4)
    found = fitted(selector, x[:, None], y)[0].pvalues_[0]
    hc0, hc2 = (model.fit(cov_type=kind) for kind in ("HC0", "HC2"))
    tails = [
        stats.t.sf((each.params[1] - 0.4) / each.bse[1], 58) for each in (hc0, hc2)
    ]
    assert tails[0] < tails[1] / 3
    assert found == pytest.approx(tails[1], rel=0.1)
