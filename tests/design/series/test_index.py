"""What an index says of series and time, and what is refused or draws a warning."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import train_test_split

from benchmarks.sweep.series import autoregressive
from skfwer import SelectKFWER, ValidityWarning
from skfwer.scores import f_regression, timeseries_regression

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
DAYS = pd.date_range("2020-01-01", periods=120)
FORMS = {
    "dates": lambda days: days,
    "zoned": lambda days: days.tz_localize("UTC"),
    "Arrow": lambda days: days.astype(pd.ArrowDtype(pa.timestamp("us"))),
    "Arrow days": lambda days: pd.Index(days.date, pd.ArrowDtype(pa.date32())),
    "objects": lambda days: days.astype(object),
    "date objects": lambda days: pd.Index(days.date),
    "mixed zones": lambda days: pd.Index(
        [day.tz_localize(["UTC", "CET"][day.day % 2]) for day in days], object
    ),
    "ISO": lambda days: days.strftime("%Y-%m-%d"),
    "ISO with a zone": lambda days: days.strftime("%Y-%m-%dT%H:%M:%S+01:00"),
    "quarters": lambda days: pd.Index(
        [f"{1900 + d // 4} Q{d % 4 + 1}" for d in days.day_of_year]
    ),
    "periods": lambda days: days.to_period("D"),
    "period objects": lambda days: days.to_period("D").astype(object),
    "durations": lambda days: days - DAYS[0],
    "categories": pd.CategoricalIndex,
    "a level": lambda days: pd.MultiIndex.from_arrays([["a"] * len(days), days]),
}


def fitted(X, y, index=None, **design):
    X = X if index is None else pd.DataFrame(X, index)
    return SelectKFWER(timeseries_regression).fit(X, y, **design)


@pytest.fixture
def study(rng):
    X = autoregressive(rng, (120, 4), 0.5)
    return X, X[:, 0] + rng.normal(size=120)


@pytest.mark.parametrize("form", FORMS)
def test_dates_out_of_order_are_refused_in_every_form(form, study, rng):
    X, y = study
    assert_allclose(fitted(X, y, FORMS[form](DAYS)).pvalues_, fitted(X, y).pvalues_)
    shuffled = FORMS[form](DAYS[rng.permutation(120)])
    with pytest.raises(ValueError, match="index of X are out of order.*sort_index"):
        fitted(X, y, shuffled)
    with pytest.raises(ValueError, match="index of y are out of order"):
        timeseries_regression(X, pd.Series(y, shuffled))


def test_also_under_dask_and_when_two_halves_are_swapped(study, rng):
    X, y = study
    for rows in rng.permutation(120), np.roll(np.arange(120), 60), np.arange(120)[::-1]:
        frame = dd.from_pandas(pd.DataFrame(X, DAYS[rows]).assign(y=y), 2, sort=False)
        with pytest.raises(ValueError, match="out of order"):
            fitted(frame.drop(columns="y"), frame["y"])


def test_labels_that_are_no_dates_are_left_alone(study, rng):
    X, y = study
    names = [f"row {number}" for number in rng.permutation(120)]
    for index in (
        names,
        ["2020-01-01", *names[1:]],
        rng.random(120),
        np.arange(120)[::-1],
    ):
        assert_allclose(fitted(X, y, index).pvalues_, fitted(X, y).pvalues_)


def test_a_shuffled_integer_index_warns_and_its_advice_works(study):
    X, y = pd.DataFrame(study[0]), pd.Series(study[1])
    X, _, y, _ = train_test_split(X, y, random_state=0)
    with pytest.warns(ValidityWarning, match="index of X looks shuffled") as caught:
        fitted(X, y)
    assert len(caught) == 1
    assert fitted(X.sort_index(), y.sort_index()).rejected_[0]


@pytest.mark.parametrize("form", ["dates", "ISO", "Arrow", "periods", "a level"])
def test_a_missing_date_is_named(form, study):
    with pytest.raises(ValueError, match=r"missing date \(NaT\), first in row 7"):
        fitted(*study, FORMS[form](pd.DatetimeIndex([*DAYS[:7], None, *DAYS[8:]])))


@pytest.mark.parametrize("form", ["dates", "text"])
def test_a_repeated_hour_is_named_and_its_advice_works(form, study):
    zoned = pd.date_range(
        "2023-10-28 12:00", periods=120, freq="15min", tz="Europe/Madrid"
    )
    clock = zoned.tz_localize(None)
    with pytest.raises(ValueError, match="repeats an hour.*ambiguous='infer'"):
        fitted(*study, clock if form == "dates" else clock.astype(str))
    assert fitted(
        *study, clock.tz_localize("Europe/Madrid", ambiguous="infer")
    ).rejected_[0]


@pytest.fixture
def panel(rng):
    """Five walks, which end on the same day."""
    lengths = [120, 120, 90, 60, 100]
    shop = np.repeat(list("abcde"), lengths)
    days = pd.DatetimeIndex(np.concatenate([DAYS[-length:] for length in lengths]))
    X = rng.normal(size=(len(shop), 4))
    return X, X[:, 0] + rng.normal(size=len(shop)).cumsum(), shop, days


def test_every_way_to_name_the_series_gives_one_result(panel):
    X, y, shop, days = panel
    expected = fitted(X, y, groups=shop).pvalues_
    assert expected[0] < 1e-4
    number = np.unique(shop, return_inverse=True)[1]
    counted = pd.concat({each: pd.Series(y[shop == each]) for each in "abcde"}).index
    indexes = [
        pd.MultiIndex.from_arrays([shop, days]),
        pd.MultiIndex.from_arrays([days.to_period("D"), number // 2, number % 2]),
        pd.MultiIndex.from_arrays([number, days.day_of_year]),
        pd.MultiIndex.from_arrays([days.day_of_year, number], names=["day", "shop"]),
        pd.MultiIndex.from_arrays(
            [shop, days.month, days.day], names=["id", "month", "day"]
        ),
        counted,
    ]
    by_time = np.argsort(days, kind="stable")
    for index in indexes:
        assert_allclose(fitted(X, y, index).pvalues_, expected)
        assert_allclose(
            fitted(X[by_time], y[by_time], index[by_time]).pvalues_, expected
        )
    assert_allclose(fitted(X, y, days).pvalues_, expected)
    assert_allclose(timeseries_regression(X, pd.Series(y, days))[1], expected)
    rows = X[by_time], y[by_time], days[by_time]
    assert_allclose(fitted(*rows, groups=shop[by_time]).pvalues_, expected)
    with pytest.raises(ValueError, match="repeated within a series.*as groups"):
        fitted(*rows)


def test_dates_and_not_positions_say_which_rows_share_a_time(panel):
    X, y, shop, days = panel
    earlier = days - pd.to_timedelta(30 * (shop == "d"), "D")
    by_position = fitted(X, y, groups=shop).pvalues_[0]
    assert fitted(X, y, earlier, groups=shop).pvalues_[0] != by_position


def test_an_index_of_one_series_in_parts_is_one_series(study):
    X, y = study
    hours = pd.date_range("2020-01-01", periods=120, freq="h")
    indexes = [
        pd.MultiIndex.from_arrays([DAYS.month, DAYS.day], names=["month", "day"]),
        pd.MultiIndex.from_arrays(
            [hours.normalize(), hours.hour], names=["date", "hour"]
        ),
        pd.MultiIndex.from_arrays([DAYS, np.arange(120)], names=["date", "receipt"]),
        pd.MultiIndex.from_arrays([DAYS.month_name(), DAYS.day_name()]),
    ]
    for index in indexes:
        assert_allclose(fitted(X, y, index).pvalues_, fitted(X, y).pvalues_)


def test_bursts_warn_and_their_advice_works(rng):
    hours = (np.arange(10)[:, None] * 1000 + np.arange(40)).ravel()
    table = rng.normal(size=(10_000, 12)).cumsum(axis=0)[hours]
    X, y, index = (
        table[:, 1:],
        table[:, 0] + 2 * table[:, 1],
        pd.to_timedelta(hours, "h"),
    )
    with pytest.warns(ValidityWarning, match="come in bursts"):
        fitted(X, y, index)
    assert fitted(X, y, index, groups=hours // 1000).get_support(indices=True) == [0]
    fitted(X, y, pd.bdate_range("2020-01-01", periods=400))


@pytest.mark.parametrize("n_series", [3, 7, 40])
def test_series_that_take_turns_in_polars_warn(n_series, rng):
    table = rng.normal(size=(100, n_series, 4)).cumsum(axis=0).reshape(-1, 4)
    X, y = pl.DataFrame(table[:, 1:]), table[:, 0]
    with pytest.warns(
        ValidityWarning, match=f"look like {n_series} series that take turns"
    ):
        fitted(X, y)
    fitted(X, y, groups=np.arange(len(y)) % n_series)


def test_series_that_differ_only_in_level_warn_if_they_are_many(rng):
    y = (3 * rng.normal(size=40) + rng.normal(size=(50, 40))).ravel()
    with pytest.warns(ValidityWarning, match="look like 40 series"):
        fitted(rng.normal(size=(2000, 2)), y)


@pytest.mark.parametrize("period", [2, 4, 7, 12, 24, 168])
def test_a_strong_season_is_not_taken_for_several_series(period, rng):
    phase = np.arange(12 * max(period, 20)) % period
    pattern = (
        rng.normal(size=period)[phase] if period <= 12 else np.sin(phase * np.pi / 12)
    )
    y = 50 * pattern + autoregressive(rng, len(phase), 0.3)
    fitted(rng.normal(size=(len(y), 2)), y)


@pytest.mark.parametrize("by_time", [False, True])
def test_groups_alone_do_not_silence_the_warning_about_neighbouring_rows(by_time, rng):
    table = rng.normal(size=(10, 100, 21)).cumsum(axis=1)
    groups = np.arange(10)[:, None].repeat(100, axis=1)
    if by_time:
        table, groups = table.swapaxes(0, 1), groups.T
    table = table.reshape(-1, 21)
    with pytest.warns(ValidityWarning, match="groups alone is then no remedy"):
        SelectKFWER(f_regression).fit(table[:, 1:], table[:, 0], groups=groups.ravel())
    assert not fitted(table[:, 1:], table[:, 0], groups=groups.ravel()).rejected_.any()


def test_series_of_one_row_each_are_too_short(study):
    with pytest.raises(ValueError, match="120 series are too short"):
        fitted(*study, DAYS, groups=np.arange(120))
