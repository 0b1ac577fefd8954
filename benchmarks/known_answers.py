"""Real studies whose answers are known: what must be found, and how often mock labels err.

Under mock labels every feature is null, so any selection is an error, warned of or not.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import forecasting, real_data
from benchmarks.real_data import path
from benchmarks.timing import header, row
from skfwer import SelectKFWER, scores


class Study(NamedTuple):
    X: object
    y: object
    wanted: list  # the names, or else the numbers, of the features that must be found
    design: dict | None = None


def permuted(study, rng):
    return study.X, rng.permutation(study.y), study.design or {}


def swapped_in_pairs(study, rng):
    subject = study.design["groups"]
    is_swapped = rng.random(subject.max() + 1) < 0.5
    return study.X, study.y ^ is_swapped[subject], study.design


def eight_wild_types(_, rng):
    rows = rng.choice(np.flatnonzero(~real_data.cultures()[1]), 8, replace=False)
    return real_data.log_counts(rows), np.arange(8) < 4, {}


def unrelated_series(start):
    name = next(name for name in forecasting.UNRELATED if name.startswith(start))
    return lambda _, rng: forecasting.UNRELATED[name](rng)


def leukemia():
    table = pd.read_csv(path("golub.csv"))
    y = table.pop("class")
    return Study(table, y, ["M23197_at", "M27891_at", "X95735_at"])


def cultures():
    counts, is_mutant = real_data.cultures()
    rows = np.r_[np.flatnonzero(~is_mutant)[:4], np.flatnonzero(is_mutant)[:4]]
    genes = np.load(path("snf2.npz"))["genes"][real_data.is_expressed(counts[rows])]
    X = pd.DataFrame(real_data.log_counts(rows), columns=genes)
    return Study(X, is_mutant[rows], ["YOR290C"])


def proteins():
    table = pd.read_csv(path("ubilength.csv.gz"))
    y = table.pop("cond")
    return Study(table, y, ["RPS27A", "USP5"])


def rats():
    table = pd.read_csv(path("liver.csv.gz"))
    X = table.drop(columns=["dose", "time", "ALB"]).assign(ALT=np.log(table["ALT"]))
    covariates = table[["time", "ALB"]].astype({"time": "category"})
    return Study(X, table["dose"] > 150, ["ALT"], {"covariates": covariates})


def microbes():
    table = pd.read_csv(path("microbiome.csv.gz")).query("site != 'Antecubital_fossa'")
    y = (table.pop("site") == "Stool").to_numpy()
    subject = table.pop("subject").to_numpy()
    seen = (table > 0).groupby(y).mean()
    wanted = table.columns[(seen.max() > 0.8) & (seen.min() < 0.1)]
    X = np.log1p(1e4 * table.div(table.sum(axis=1), axis=0))
    return Study(X, y, list(wanted), {"groups": subject})


def ecgs():
    return Study(*real_data.ecgs(), wanted=[4, 14])


def houses():
    table = pd.read_csv(path("ames.csv.gz"), keep_default_na=False)
    y = table.pop("Sale_Price")
    return Study(table, y, ["Gr_Liv_Area", "Year_Built", "Neighborhood"])


def words():
    X, topics = real_data.words()
    by_topic = np.array([(X[topics == each] > 0).sum(axis=0) for each in set(topics)])
    by_topic = by_topic.reshape(-1, X.shape[1])
    total = by_topic.sum(axis=0)
    is_plain = (total >= 30) & (by_topic.max(axis=0) >= 0.9 * total)
    return Study(X, topics, list(np.flatnonzero(is_plain)))


def series(name):
    load, wanted = forecasting.MUST_BE_FOUND[name]
    return Study(*load(), wanted)


class Row(NamedTuple):
    load: Callable
    answer: str
    score: Callable = scores.f_classif
    mock: Callable = permuted


ROWS = {
    "Leukemia microarrays": Row(leukemia, "CD33, cystatin C, zyxin"),
    "RNA-seq, 4 v 4": Row(
        cultures, "The deleted gene", scores.moderated_trend_classif, eight_wild_types
    ),
    "Proteins with NaN, 4 x 3": Row(
        proteins, "Ubiquitin, USP5", scores.moderated_classif
    ),
    "Poisoned rats, with covariates": Row(rats, "The liver enzyme ALT"),
    "Microbes, in pairs": Row(
        microbes,
        "Taxa in 80% of one site and under 10% of the other",
        mock=swapped_in_pairs,
    ),
    "ECGs, 13 classes": Row(ecgs, "QRS duration, heart rate"),
    "House prices, with text": Row(
        houses, "Area, year, neighbourhood", scores.f_regression
    ),
    "Sparse word counts": Row(words, "Words in 30 texts, 90% on one topic"),
    **{
        title: Row(
            partial(series, name),
            answer,
            scores.timeseries_regression,
            unrelated_series(mock),
        )
        for title, name, answer, mock in [
            ("Daily metro journeys", "Metro", "Weekend, lags 7 and 14", "Madrid"),
            ("Monthly petrol", "Petrol", "August, lags 1 and 12", "Spain"),
            ("304 series of tourism", "Tourism", "First quarter, lag 4", "Tourism"),
        ]
    },
}


@cache
def loaded(name):
    return ROWS[name].load()


def findings(name):
    """Return whether each wanted feature is found, and the whole selection."""
    study = loaded(name)
    selector = SelectKFWER(ROWS[name].score).fit(study.X, study.y, **study.design or {})
    features = getattr(study.X, "columns", None)
    return pd.Series(selector.rejected_, features)[study.wanted], selector.rejected_


def mock_errors(name, n_runs):
    rng = np.random.default_rng(0)
    selector = SelectKFWER(ROWS[name].score)
    mocks = (ROWS[name].mock(loaded(name), rng) for _ in range(n_runs))
    return [selector.fit(X, y, **design).rejected_.any() for X, y, design in mocks]


def cells(name, n_runs):
    found, selected = findings(name)
    return (
        name,
        ROWS[name].answer,
        f"{found.sum()}/{len(found)}",
        f"{selected.sum():,}/{len(selected):,}",
        f"{100 * np.mean(mock_errors(name, n_runs)):.1f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    header("Study", "Must be found", "Found", "Selected", "Mock errors, %")
    for name in ROWS:
        row(*cells(name, given.runs))
