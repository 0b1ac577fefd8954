"""The public data sets in `SKFWER_DATA`, each as X and y."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse


def path(name):
    return Path(os.environ["SKFWER_DATA"], "data", name)


@cache
def golub():
    table = pd.read_csv(path("golub.csv"))
    return table.drop(columns="class").to_numpy(), (table["class"] == "AML").to_numpy()


@cache
def words():
    topics = pd.read_csv(path("fortunes_topics.csv"))["topic"].to_numpy(str)
    return sparse.load_npz(path("fortunes_counts.npz")), topics


def food_words():
    X, topics = words()
    return X, topics == "food"


def unequal_topics():
    """Keep all the texts on computers, and ever fewer of each further topic."""
    X, topics = words()
    place = pd.Series(topics).groupby(topics).cumcount().to_numpy()
    sizes = {"computers": 1051, "politics": 500, "science": 200, "law": 50, "food": 15}
    kept = place < [sizes.get(topic, 5) for topic in topics]
    return X[kept], topics[kept]


@cache
def houses():
    table = pd.read_csv(path("ames.csv.gz"), keep_default_na=False)
    prices = table.pop("Sale_Price").to_numpy(float)
    return pd.get_dummies(table).to_numpy(float), prices


@cache
def metastasis():
    table = pd.read_csv(path("gse7390.csv"))
    return table.filter(regex="^X").to_numpy(), table["event"].to_numpy()


@cache
def tumours():
    table = pd.read_csv(path("khan.csv.gz"))
    return table.drop(columns="y").to_numpy(), table["y"].to_numpy()


@cache
def ecgs():
    stored = np.load(path("arrhythmia.npz"))
    return stored["X"], stored["y"]


@cache
def messages():
    stored = np.load(path("sms_tfidf.npz"))
    parts = stored["data"], stored["indices"], stored["indptr"]
    return sparse.csr_matrix(parts, stored["shape"]), stored["y"]


@cache
def cultures():
    """Return the read counts of the clean yeast cultures, and whether each lacks SNF2."""
    stored = np.load(path("snf2.npz"))
    return stored["counts"][stored["clean"]].astype(int), stored["snf2"][
        stored["clean"]
    ]


def is_expressed(counts):
    return (counts >= 10).sum(axis=0) >= len(counts) / 2


def log_counts(rows):
    """Return log counts per million of these cultures, for the genes with enough reads."""
    counts = cultures()[0][rows]
    kept = counts[:, is_expressed(counts)]
    return np.log2(1e6 * (kept + 0.5) / counts.sum(axis=1, keepdims=True))


REAL = {
    "Word counts, six topics": words,
    "Word counts, food or not": food_words,
    "House prices, dummies": houses,
    "Breast cancer genes": metastasis,
    "Leukemia genes": golub,
}


@cache
def rentals():
    """Return the hour, the weather and four lags of y, for each hour that has all the lags."""
    table = pd.read_csv(path("bikeshare.csv.gz"))
    X = pd.get_dummies(table[["hr", "weathersit"]].astype(str)).astype(float)
    X = X.join(table[["holiday", "workingday", "temp", "atemp", "hum", "windspeed"]])
    for lag in (1, 2, 24, 168):
        X[f"lag {lag}"] = table["bikers"].shift(lag)
    return X[168:], table["bikers"][168:]


def with_lags(X, y, lags, by=None):
    """Add lags of y, and drop the rows that lack one."""
    shifted = y if by is None else y.groupby(level=by)
    X = X.assign(**{f"lag {lag}": shifted.shift(lag) for lag in lags}).dropna()
    return X, y.loc[X.index]


@cache
def madrid():
    return pd.read_csv(path("madrid.csv"), index_col="date", parse_dates=True)


@cache
def metro():
    """Return the calendar and four lags of y, for each day's journeys."""
    y = madrid()["metro"]
    X = pd.get_dummies(y.index.day_name()).set_axis(y.index).astype(float)
    X["weekend"] = 1.0 * (y.index.day_of_week >= 5)
    X["August"] = 1.0 * (y.index.month == 8)
    return with_lags(X, y, (1, 2, 7, 14))


@cache
def fuel():
    return pd.read_csv(path("fuel.csv"), index_col="month", parse_dates=True)


@cache
def petrol():
    y = fuel()["petrol"]
    X = pd.get_dummies(y.index.month_name()).set_axis(y.index).astype(float)
    return with_lags(X, y, (1, 2, 12))


@cache
def electricity():
    return pd.read_csv(path("electricity.csv.gz"), index_col="hour", parse_dates=True)


@cache
def trips():
    """Return them by region, purpose and quarter."""
    table = pd.read_csv(path("tourism.csv.gz"), parse_dates=["quarter"])
    return table.set_index(["region", "purpose", "quarter"])["trips"]


@cache
def tourism():
    y = trips()
    quarters = y.index.get_level_values("quarter").quarter
    X = (
        pd.get_dummies(quarters, prefix="Q", prefix_sep="")
        .set_axis(y.index)
        .astype(float)
    )
    return with_lags(X, y, (1, 2, 3, 4), by=["region", "purpose"])
