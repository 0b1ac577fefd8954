"""Public series, tried as a forecaster would."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from benchmarks import real_data
from benchmarks.forecasting import MUST_BE_FOUND, UNRELATED, accuracies, errs
from skfwer import SelectKFWER, ValidityWarning
from skfwer.scores import timeseries_regression
from tests.monte_carlo import RUNS, holds

pytestmark = [
    pytest.mark.usefixtures("real_series"),
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
]


@pytest.mark.parametrize("name", MUST_BE_FOUND)
def test_what_must_be_found_beside_noise(name, rng):
    load, wanted = MUST_BE_FOUND[name]
    X, y = load()
    noise = pd.DataFrame(rng.normal(size=(len(y), 20)).cumsum(axis=0), X.index)
    selector = SelectKFWER(timeseries_regression).fit(
        X.join(noise.add_prefix("walk ")), y
    )
    assert set(wanted) <= set(selector.get_feature_names_out()) <= set(X)


def test_selection_keeps_the_accuracy_on_the_metro():
    every, selected = accuracies(*real_data.metro())
    assert selected > every - 0.03 > 0.7


def test_the_calendar_is_null_given_itself_and_yesterday_is_not():
    X, y = real_data.metro()
    selector = SelectKFWER(timeseries_regression).fit(
        X, y, covariates=X.index.day_name()
    )
    assert "lag 1" in selector.get_feature_names_out()
    assert selector.pvalues_[X.columns == "weekend"] == 1


def test_tourism_by_time_in_polars_warns():
    X, y = (each.sort_index(level="quarter") for each in real_data.tourism())
    with pytest.warns(ValidityWarning, match="304 series that take turns"):
        SelectKFWER(timeseries_regression).fit(pl.DataFrame(X.to_numpy()), y.to_numpy())


@pytest.mark.slow
def test_no_real_series_looks_like_several(rng):
    tables = real_data.madrid(), real_data.fuel(), real_data.electricity()
    singles = [column.to_numpy() for table in tables for _, column in table.items()]
    for y in [*singles, *real_data.trips().to_numpy().reshape(304, 80)[::4]]:
        timeseries_regression(rng.normal(size=(len(y), 1)), np.asarray(y, float))


@pytest.mark.slow
@pytest.mark.parametrize("name", UNRELATED)
def test_unrelated_real_series_are_not_selected(name, rng):
    assert holds([errs(UNRELATED[name], rng) for _ in range(RUNS)], 0.05)
