"""The scores for series on real data: what they find, how often they err, and their cost."""

import argparse
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.feature_selection import f_regression
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from benchmarks import real_data
from benchmarks.timing import describe_machine, header, median_seconds, peak_bytes, row
from skfwer import EmptySelectionWarning, SelectKFWER
from skfwer.scores import timeseries_regression

MUST_BE_FOUND = {
    "Metro": (real_data.metro, ["weekend", "lag 7", "lag 14"]),
    "Petrol": (real_data.petrol, ["lag 1", "lag 12", "August"]),
    "Tourism": (real_data.tourism, ["lag 4", "Q1"]),
    "Rentals": (real_data.rentals, ["lag 1", "lag 24", "hr_17"]),
}
N_UNRELATED = 20
WEEK = 168  # hours


def accuracies(X, y):
    """Return R² under `TimeSeriesSplit`, with all the features and with the selected ones."""
    selecting = make_pipeline(
        SelectKFWER(timeseries_regression, min_features=1), Ridge()
    )
    models = Ridge(), selecting
    return [
        cross_val_score(model, X, y, cv=TimeSeriesSplit()).mean() for model in models
    ]


@cache
def hourly_in_washington():
    """Return rentals and weather for every hour, from the first Sunday on."""
    table = pd.read_csv(real_data.path("bikeshare.csv.gz"))
    hours = 24 * (table["day"] - 2) + table["hr"]
    table = table[["temp", "hum", "windspeed", "casual", "registered"]].set_axis(hours)
    return table.reindex(range(hours.max() + 1)).interpolate().to_numpy()


@cache
def daily_far_from_madrid():
    """Each starts on a Sunday, as Madrid's days do."""
    victoria = real_data.electricity()[["demand", "temperature"]].to_numpy()
    hourly = [*victoria.T, *hourly_in_washington().T]
    return [
        each[: len(each) // 24 * 24].reshape(-1, 24).mean(axis=1) for each in hourly
    ]


def stretches(rng, pool, length, count, cycle=1):
    """Cut them at random from the series, in step with a cycle."""
    drawn = []
    for number in rng.integers(len(pool), size=count):
        start = cycle * rng.integers((len(pool[number]) - length) // cycle + 1)
        drawn.append(pool[number][start : start + length])
    return np.transpose(drawn)


def in_step(of_y, of_X, length, cycle, rng):
    y = stretches(rng, of_y(), length, 1, cycle)[:, 0]
    X = stretches(rng, of_X(), length, N_UNRELATED, cycle)
    calendar = pd.Categorical(np.arange(length) % cycle)
    return X, y, {"covariates": calendar} if cycle > 1 else {}


def beside_tourism(n_distinct, rng):
    """Take 60 of its series. They share one set of features, or each has its own."""
    trips = real_data.trips().to_numpy().reshape(304, 80)
    y = trips[rng.choice(304, 60, replace=False)]
    X = stretches(rng, daily_far_from_madrid(), 80, n_distinct * N_UNRELATED)
    X = np.vstack(np.split(X, n_distinct, axis=1) * (60 // n_distinct))
    return X, y.ravel(), {"groups": np.arange(60).repeat(80)}


def journeys():
    return real_data.madrid().to_numpy(float).T


def fuels():
    return real_data.fuel().to_numpy().T


def demand():
    return [real_data.electricity()["demand"].to_numpy()]


# Each takes a generator, and gives X, y and the other arguments of `fit`.
UNRELATED = {
    "Madrid's journeys, 300 days; the weekday as a covariate": partial(
        in_step, journeys, daily_far_from_madrid, 300, 7
    ),
    "Spain's fuels, 240 months": partial(in_step, fuels, daily_far_from_madrid, 240, 1),
    "Victoria's demand, 12 weeks; the hour of the week as a covariate": partial(
        in_step, demand, lambda: hourly_in_washington().T, 12 * WEEK, WEEK
    ),
    "Tourism; all series share the features": partial(beside_tourism, 1),
    "Tourism; each series has its own": partial(beside_tourism, 60),
}


def errs(draw, rng):
    X, y, arguments = draw(rng)
    return SelectKFWER(timeseries_regression).fit(X, y, **arguments).rejected_.any()


def report_findings():
    header("Series", "Must be found", "Their largest p-value", "Selected")
    for name, (load, wanted) in MUST_BE_FOUND.items():
        X, y = load()
        selector = SelectKFWER(timeseries_regression).fit(X, y)
        largest = selector.pvalues_[X.columns.isin(wanted)].max()
        count = f"{selector.rejected_.sum()} of {X.shape[1]}"
        row(name, ", ".join(wanted), f"{largest:.0e}", count)
    every, selected = accuracies(*real_data.metro())
    print(
        f"\nThe metro's R² is {every:.2f} with all features, and {selected:.2f} with those.\n"
    )


def report_errors(n_runs):
    header("y, against 20 unrelated real series", "Runs that err, %")
    rng = np.random.default_rng(0)
    for name, draw in UNRELATED.items():
        row(name, f"{100 * np.mean([errs(draw, rng) for _ in range(n_runs)]):.1f}")


def report_cost():
    print()
    header(
        "Series x points x features",
        "Time over `f_regression`'s",
        "Extra memory over X",
    )
    rng = np.random.default_rng(0)
    for n_series in (100, 1000):
        y = rng.normal(size=(n_series, 1000)).cumsum(axis=1).ravel()
        X = rng.normal(size=(len(y), 50))
        X[:, :5] += y[:, None]
        groups = np.arange(n_series).repeat(1000)
        ours = partial(SelectKFWER(timeseries_regression).fit, X, y, groups=groups)
        plain = partial(f_regression, X, y)
        theirs, mine = median_seconds(plain, ours, rounds=3)
        memory = peak_bytes(ours) / X.nbytes
        row(
            f"{n_series:,} x 1,000 x 50",
            f"{mine / theirs:.1f} ({mine:.2f} s)",
            f"{memory:.2f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    warnings.simplefilter("ignore", EmptySelectionWarning)
    describe_machine()
    report_findings()
    report_errors(parser.parse_args().runs)
    report_cost()
