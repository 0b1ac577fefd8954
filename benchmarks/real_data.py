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
