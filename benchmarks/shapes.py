"""The whole default `fit` in each shape of X, and how the costly options grow."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from real_data import words
from scipy import sparse
from sklearn.feature_selection import SelectFwe, f_regression
from timing import describe_machine, header, median_seconds, peak_bytes, row

from skfwer import SelectKFWER, scores

rng = np.random.default_rng(0)
X, two = rng.normal(size=(1000, 50_000)), rng.permutation(10**6) % 2
PERMUTATIONS = {"method": "permutation", "random_state": 0}


def fit(X, y, score=scores.f_classif, design=None, **options):
    return partial(SelectKFWER(score, **options).fit, X, y, **design or {})


def beside_select_fwe(work, X, y, numeric=False):
    ours = fit(X, y, scores.f_regression if numeric else scores.f_classif)
    peer = SelectFwe(f_regression) if numeric else SelectFwe()
    theirs, mine = median_seconds(partial(peer.fit, X, y), ours)
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    times = f"{1000 * theirs:.0f}", f"{1000 * mine:.0f}", f"{theirs / mine:.1f}x"
    row(work, ours().pvalue_method_, *times, f"{peak_bytes(ours) / size:.0%}")


def shapes():
    header("X", "P-values", "`SelectFwe`, ms", "skfwer, ms", "Speed-up", "Extra memory")
    beside_select_fwe("1,000 x 50,000, two classes", X, two[:1000])
    beside_select_fwe("The same, regression", X, rng.normal(size=1000), numeric=True)
    beside_select_fwe(
        "The same, lognormal, 100 v 900", np.exp(X), np.arange(1000) < 100
    )
    beside_select_fwe("1,000,000 x 50", X.reshape(-1, 50), two)
    wide = sparse.random(20_000, 100_000, density=0.005, format="csr", random_state=rng)
    beside_select_fwe(
        "CSR 20,000 x 100,000 at 0.5%, five classes", wide, np.arange(20_000) % 5
    )
    counts = sparse.csr_matrix(rng.poisson(rng.lognormal(-1.5, 1, 765), (700, 765)))
    beside_select_fwe(
        "700 x 765 sparse counts, ten classes",
        counts,
        rng.choice(10, 700, p=np.arange(1, 11) / 55),
    )
    beside_select_fwe("38 x 3,051", X[:38, :3051].copy(), np.arange(38) < 11)


def growth():
    def compare(work, yardstick, small, large, rounds=3):
        base, seconds = median_seconds(small, large, rounds=rounds)
        row(work, f"{1000 * seconds:.0f}", yardstick, f"{seconds / base:.1f}x")

    header("Work", "ms", "Beside", "Cost")
    targets = rng.integers(2, size=(1000, 20))
    compare(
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
        compare(
            f"999 prepivoted permutations of {name}",
            "plain permutations",
            fit(*data, **PERMUTATIONS),
            balanced,
        )

    tall, few = X.reshape(-1, 20), PERMUTATIONS | {"n_permutations": 99}
    compare(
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
    compare("Permutations with 8,000 groups of one row", "800 such groups", *singles)

    data, incomplete = (tall[:10_000], two[:10_000]), tall[:10_000].copy()
    incomplete[0] = np.nan
    large, medium = (
        pd.DataFrame(rng.integers(n, size=(10_000, 2))).astype("category")
        for n in (1000, 400)
    )
    both = [fit(*data, design={"covariates": factors}) for factors in (large[0], large)]
    compare("Two factors of 1,000 levels, 10,000 x 20", "one factor", *both, rounds=1)
    both = [
        fit(x, data[1], design={"covariates": medium}) for x in (data[0], incomplete)
    ]
    compare("Two factors of 400 levels, a row of NaN", "no NaN", *both, rounds=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    shapes()
    print()
    growth()
