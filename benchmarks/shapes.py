"""The whole default `fit` in each shape of X, a grid search, and the costly options."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.datasets import load_iris, load_wine
from sklearn.feature_selection import (
    SelectFwe,
    SelectKBest,
    f_regression,
    mutual_info_classif,
)
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import MultinomialNB
from sklearn.pipeline import Pipeline

from benchmarks.real_data import ecgs, golub, houses, messages, words
from benchmarks.timing import describe_machine, header, median_seconds, peak_bytes, row
from skfwer import SelectKFWER, scores

rng = np.random.default_rng(0)
X, two = rng.normal(size=(1000, 50_000)), rng.permutation(10**6) % 2
PERMUTATIONS = {"method": "permutation", "random_state": 0}


def fit(X, y, score=scores.f_classif, design=None, **options):
    return partial(SelectKFWER(score, **options).fit, X, y, **design or {})


def data_sets():
    yield "`load_iris`", *load_iris(return_X_y=True)
    yield "`load_wine`", *load_wine(return_X_y=True)
    yield "Leukemia genes", *golub()
    yield "79 x 2,500, normal", X[:79, :2500].copy(), two[:79]
    yield "ECGs, with NaN as 0", np.nan_to_num(ecgs()[0]), ecgs()[1]
    yield "Text messages", *messages()
    yield "Words", *words()
    yield "House prices", *houses()
    thirty = np.arange(300) % 30
    gamma = rng.gamma(2, size=(300, 1000)) * rng.lognormal(size=(30, 1000))[thirty]
    yield "300 x 1,000, gamma, 30 classes that differ", gamma, thirty
    wide = sparse.random(20_000, 100_000, density=0.005, format="csr", random_state=rng)
    yield "CSR 20,000 x 100,000 at 0.5%, 5 classes", wide, rng.permutation(20_000) % 5
    yield "1,000 x 50,000, regression", X, rng.normal(size=1000)
    yield "1,000 x 50,000, lognormal, 100 v 900", np.exp(X), rng.permutation(1000) < 100
    yield "1,000 x 50,000, two classes", X, two[:1000]
    yield "1,000,000 x 50, two classes", X.reshape(-1, 50), two


def shapes(figure):
    header("X", "P-values", "`SelectFwe`, ms", "skfwer, ms", "Time ratio", "Extra MB")
    ratios = {}
    for name, data, y in data_sets():
        is_numeric = y.dtype == float
        ours = fit(data, y, scores.f_regression if is_numeric else scores.f_classif)
        peer = SelectFwe(f_regression) if is_numeric else SelectFwe()
        theirs, mine = median_seconds(partial(peer.fit, data, y), ours, rounds=11)
        ratios[name.replace("`", "")] = mine / theirs
        times = f"{1000 * theirs:.0f}", f"{1000 * mine:.0f}", f"{mine / theirs:.2g}"
        row(name, ours().pvalue_method_, *times, f"{peak_bytes(ours) / 1e6:.0f}")
    draw(ratios, figure)


def draw(ratios, path):
    figure, ax = plt.subplots(figsize=(8.5, 4.2), layout="constrained")
    values = np.array(list(ratios.values()))
    colors = np.where(values < 1, "#1f6fb2", "#d9822b")
    ax.barh(list(ratios), values - 1, left=1, color=colors)
    ax.axvline(1, color="0.2", linewidth=1)
    ax.set(
        xscale="log", xlabel="time of SelectKFWER().fit, over that of SelectFwe().fit"
    )
    ax.set_xticks(ticks := [0.2, 0.5, 1, 2, 5, 10, 20], map(str, ticks))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def searches():
    """Yield a name, and the search with `SelectKBest`, with ours, and with ours cached."""

    def run(selector, grid, data, classifier, cached=False):
        model = Pipeline([("select", selector), ("model", classifier)])
        with TemporaryDirectory() as folder:
            grid = grid | {"select__memory": [folder]} if cached else grid
            GridSearchCV(model, grid).fit(*data)

    best = {"select__k": [3, 10, 30, 100, 300, 1000]}
    ours = {"select__k": [1, 10, 100], "select__alpha": [0.05, 0.5]}
    for name, *problem in [
        ("Leukemia genes, logistic", golub(), LogisticRegression()),
        ("Words, naive Bayes", words(), MultinomialNB()),
    ]:
        tuned = partial(run, SelectKFWER(min_features=1), ours, *problem)
        peer = partial(run, SelectKBest(), best, *problem)
        yield name, peer, tuned, partial(tuned, True)


def search():
    """Six settings in five folds, as a predictor is tuned."""
    header("Search", "`SelectKBest`, s", "Time ratio", "Time ratio with `memory=`")
    for name, *contenders in searches():
        theirs, *mine = median_seconds(*contenders, rounds=3)
        row(name, f"{theirs:.2f}", *(f"{each / theirs:.1f}" for each in mine))


class Option(NamedTuple):
    work: str
    yardstick: str
    without: Callable
    fit: Callable
    rounds: int = 3


def growth():
    header("Work", "ms", "Beside", "Time ratio")
    for work, yardstick, *both, rounds in options():
        base, seconds = median_seconds(*both, rounds=rounds)
        row(work, f"{1000 * seconds:.0f}", yardstick, f"{seconds / base:.2g}")


def every_row():
    """Yield the name and our own fit of each, to be set beside an earlier release."""
    for name, data, y in data_sets():
        yield (
            name,
            fit(data, y, scores.f_regression if y.dtype == float else scores.f_classif),
        )
    for name, _, tuned, cached in searches():
        yield name, tuned
        yield f"{name}, with `memory=`", cached
    for option in options():
        yield option.work, option.fit


def options():
    frame = pd.DataFrame(X[:79, :5000]).add_prefix("gene ")
    for dtype in ("object", "Float64"):
        both = fit(frame, two[:79]), fit(frame.astype(dtype), two[:79])
        yield Option(f"A frame of 79 x 5,000, as `{dtype}`", "floats", *both, rounds=7)
    z, rows = rng.normal(size=50_000), X.reshape(-1, 200)[:50_000]
    three = (np.outer(z, [-0.5, 0, 0.5]) + rng.gumbel(size=(50_000, 3))).argmax(axis=1)
    design = {"covariates": {"z": z, "batch": rng.integers(5, size=50_000).astype(str)}}
    both = fit(rows, three), fit(rows, three, design=design)
    yield Option("A covariate and a batch, 50,000 x 200, 3 classes", "none", *both)
    square = X[:, :1000].copy(), two[:1000]
    both = partial(mutual_info_classif, *square), fit(*square, scores.binned_classif)
    yield Option(
        "`binned_classif`, 1,000 x 1,000", "`mutual_info_classif`", *both, rounds=1
    )
    targets = rng.integers(2, size=(1000, 20))
    yield Option(
        "20 targets, 1,000 x 50,000",
        "one target",
        fit(X, targets[:, 0]),
        fit(X, targets),
    )
    for name, data in [
        ("79 x 12,625 lognormal", (np.exp(X[:79, :12_625]), two[:79])),
        ("the words", words()),
    ]:
        balanced = fit(*data, pvalue_method="corrected", **PERMUTATIONS)
        yield Option(
            f"999 prepivoted permutations of {name}",
            "plain permutations",
            fit(*data, **PERMUTATIONS),
            balanced,
        )

    rare = sparse.random(16_000, 2000, density=1 / 320, format="csr", random_state=rng)
    both = fit(rare, two[:16_000]), fit(rare, two[:16_000], min_effect=0.01)
    yield Option("`min_effect`, CSR 16,000 x 2,000", "none", *both, rounds=7)
    many = np.arange(1000) % 200
    apart = np.exp(square[0] + X[many, 1000:2000] * 2 * (np.arange(1000) < 20))
    both = fit(apart, many, pvalue_method="corrected"), fit(apart, many)
    yield Option("1,000 x 1,000 lognormal, 200 classes", "corrected", *both, rounds=1)

    tall, few = X.reshape(-1, 20), PERMUTATIONS | {"n_permutations": 99}
    yield Option(
        "99 permutations of 1,000,000 x 20",
        "drawing them",
        lambda: [rng.random(10**6).argsort()[0] for _ in range(99)],
        fit(tall[: 10**6], two, **few),
        rounds=1,
    )
    singles = [
        fit(
            tall[:n],
            X[0, :n],
            scores.f_regression,
            {"groups": np.maximum(np.arange(n) - 20, np.arange(n) // 2)},
            **few,
        )
        for n in (840, 8040)
    ]
    yield Option(
        "Permutations with 8,000 groups of one row", "800 such groups", *singles
    )

    data, incomplete = (tall[:10_000], two[:10_000]), tall[:10_000].copy()
    incomplete[0] = np.nan
    large, medium = (
        pd.DataFrame(rng.integers(n, size=(10_000, 2))).astype("category")
        for n in (1000, 400)
    )
    both = [fit(*data, design={"covariates": factors}) for factors in (large[0], large)]
    yield Option(
        "Two factors of 1,000 levels, 10,000 x 20", "one factor", *both, rounds=1
    )
    both = [
        fit(x, data[1], design={"covariates": medium}) for x in (data[0], incomplete)
    ]
    yield Option("Two factors of 400 levels, a row of NaN", "no NaN", *both, rounds=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="speed.png")
    warnings.simplefilter("ignore")
    describe_machine()
    shapes(parser.parse_args().figure)
    print()
    search()
    print()
    growth()
