"""Correct inputs that are chosen to provoke each hint, and must not draw it."""

import numpy as np
import pandas as pd
import pytest

from skfwer import SelectKFWER, ValidityWarning, scores
from skfwer._input.misread import hint, report
from tests.data import planted

# Any other warning is an error, so a fit outside `warns` asserts that there is none.
pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
DAYS = pd.date_range("2020-01-01", periods=80)
NAMES = [f"s{number}" for number in range(80)]
INDEXES = {
    "Arrow strings": pd.Index(NAMES, "string[pyarrow]"),
    "Int64 with NA": pd.Index([*range(79), None], "Int64"),
    "one level": pd.MultiIndex.from_arrays([NAMES]),
    "two levels": pd.MultiIndex.from_arrays([NAMES, range(80)]),
    "range": pd.RangeIndex(80),
    "objects": pd.Index(NAMES, object),
    "categories": pd.CategoricalIndex(NAMES),
    "dates": DAYS,
    "periods": DAYS.to_period("D"),
}
SAME_DAYS = {
    "text": DAYS.strftime("%Y-%m-%d"),
    "date objects": pd.Index(DAYS.date),
    "UTC": DAYS.tz_localize("UTC"),
    "Tokyo": DAYS.tz_localize("Asia/Tokyo"),
}


@pytest.mark.parametrize("of_X", INDEXES)
def test_rows_in_step_under_any_two_kinds_of_index(of_X, rng):
    X, y = planted(rng, n_columns=6)
    for of_y in INDEXES.values():
        selector = SelectKFWER(pvalue_method="nominal")
        assert selector.fit(
            pd.DataFrame(X, INDEXES[of_X]), pd.Series(y, of_y)
        ).rejected_[0]


@pytest.mark.parametrize(
    ("of_X", "of_y"),
    [
        *((DAYS, each) for each in SAME_DAYS.values()),
        (SAME_DAYS["Tokyo"], SAME_DAYS["Tokyo"].tz_convert("UTC")),
        (INDEXES["Arrow strings"], INDEXES["one level"]),
        (
            INDEXES["Int64 with NA"],
            INDEXES["range"][::-1][::-1].astype(float).where(DAYS[-1] > DAYS),
        ),
    ],
)
def test_the_same_labels_in_another_form_warn_only_if_shuffled(of_X, of_y, rng):
    X, y = planted(rng, n_columns=6)
    X, y = pd.DataFrame(X, of_X), pd.Series(y, of_y)
    assert SelectKFWER().fit(X, y).rejected_[0]
    with pytest.warns(ValidityWarning, match="y has the index of X in another order"):
        SelectKFWER().fit(X, y.iloc[rng.permutation(80)])


def test_a_hint_gives_up_on_any_error_but_its_own_warning():
    assert hint(lambda: 1 / 0)() is None
    with pytest.raises(ValidityWarning, match="found"):
        hint(report)("found", "done", "remedy")


@pytest.mark.parametrize(
    "labels", [["+", "-"], ["null", "wildtype"], ["null", "het", "wild"]]
)
def test_classes_with_odd_names(labels, rng):
    SelectKFWER().fit(rng.normal(size=(90, 5)), rng.choice(labels, 90))


def test_empty_rows_and_replicated_design_points_are_no_copies(rng):
    X, y = planted(rng, n_rows=100)
    X[::5] = 0
    SelectKFWER().fit(X, y)
    points = rng.normal(size=(30, 8)).repeat(3, axis=0)
    y = points[:, 0] + 2 * rng.normal(size=90)
    SelectKFWER(scores.f_regression).fit(points, y)
    SelectKFWER().fit(points, y > 0)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "event"])
def test_an_event_by_any_fitting_name(name, rng):
    y = pd.DataFrame({name: rng.random(80) < 0.7, "time": rng.exponential(size=80)})
    SelectKFWER(scores.logrank_survival).fit(rng.normal(size=(80, 3)), y)


def test_values_that_stand_apart_and_are_no_codes(rng):
    shape = 100, 20
    for X in (
        np.log10(rng.poisson(2, shape) + 1e-9),
        np.log(rng.poisson(2, shape) + 1e-9),
        rng.choice([0, 1, 500], shape),
        rng.normal(2000, 9, shape) * (rng.random(shape) < 0.8),
        np.round(rng.lognormal(3, 2, shape)),
    ):
        SelectKFWER(pvalue_method="nominal").fit(X, np.arange(100) % 2)


@pytest.mark.parametrize("code", [-200, -500, 8888, 255])
def test_any_value_that_repeats_far_from_the_rest_warns(code, rng):
    X, y = rng.normal(20, 5, (200, 10)), rng.normal(20, 5, 200)
    X[::20, :2] = y[::20] = code
    with pytest.warns(ValidityWarning, match=f"has the value {code} far") as caught:
        SelectKFWER(scores.f_regression, pvalue_method="nominal").fit(X, y)
    assert [str(each.message)[0] for each in caught] == ["X", "y"]


def test_a_few_rows_show_no_code():
    x = np.array([120, 120, 120, 131, 132, 134])
    SelectKFWER(pvalue_method="nominal").fit(x[:, None], np.arange(6) % 2)


def test_two_outliers_that_agree_show_no_code(rng):
    X, y = planted(rng)
    X[:2, 9] = 999
    assert SelectKFWER().fit(X, y).rejected_[:5].all()
