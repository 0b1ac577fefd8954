"""The whole `fit` beside scikit-learn's `SelectFwe`, and ranks beside SciPy."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn import feature_selection
from sklearn.feature_selection import SelectFwe
from timing import compare, describe_machine, header, median_seconds, peak_bytes, row

from skfwer import EmptySelectionWarning, SelectKFWER, scores

rng = np.random.default_rng(0)


def labels(X, n_classes=2):
    return rng.permutation(X.shape[0]) % n_classes


def anova(work, X, n_classes=2, rounds=7):
    y = labels(X, n_classes)
    fits = (partial(selector.fit, X, y) for selector in (SelectFwe(), SelectKFWER()))
    compare(f"ANOVA, {work}", *fits, rounds=rounds)


def regression(work, X):
    y = rng.normal(size=X.shape[0])
    peer = SelectFwe(feature_selection.f_regression)
    ours = SelectKFWER(scores.f_regression)
    compare(f"regression, {work}", partial(peer.fit, X, y), partial(ours.fit, X, y))


def ranks(work, X):
    y = labels(X)
    peer = partial(stats.mannwhitneyu, X[y == 0], X[y == 1])
    compare(
        f"ranks, {work}", peer, partial(SelectKFWER(scores.kruskal_classif).fit, X, y)
    )


def speed():
    header("Work", "Peer, ms", "skfwer, ms", "Speed-up")
    X = rng.normal(size=(1000, 50_000))
    S = sparse.random(20_000, 100_000, density=0.005, format="csr", random_state=rng)
    anova("1,000 x 50,000", X)
    regression("1,000 x 50,000", X)
    anova("CSR 20,000 x 100,000 at 0.5%, 5 classes", S, n_classes=5)
    ranks("500 x 20,000", X[:500, :20_000].copy())
    regression("CSR 20,000 x 100,000 at 0.5%", S)
    for work, variant in [
        ("float32", lambda: X.astype(np.float32)),
        ("Fortran order", lambda: np.asfortranarray(X)),
        ("DataFrame", lambda: pd.DataFrame(X).add_prefix("gene")),
        ("values around 1,000", lambda: X + 1000),
        ("200,000 x 200", lambda: rng.normal(size=(200_000, 200))),
        ("100 x 500,000", lambda: X.reshape(100, 500_000)),
        ("38 x 3,051 (Golub's size)", lambda: X[:38, :3051].copy()),
    ]:
        data = variant()
        anova(work, data)
        regression(work, data)
    anova("100 classes", X, n_classes=100)


def memory():
    X = rng.normal(size=(1000, 50_000))
    header("ANOVA, 1,000 x 50,000", "Extra memory, as a share of X")
    for selector in (SelectFwe(), SelectKFWER()):
        peak = peak_bytes(partial(selector.fit, X, labels(X)))
        row(type(selector).__name__, f"{peak / X.nbytes:.1%}")


def scaling():
    shapes = [(1000, 20_000), (10_000, 20_000), (1000, 200_000)]
    data = [rng.random(shape) for shape in shapes]
    fits = (partial(SelectKFWER().fit, X, labels(X)) for X in data)
    seconds = median_seconds(*fits)
    header("ANOVA", "Time, relative to the first")
    for (n_rows, n_columns), taken in zip(shapes, seconds, strict=True):
        row(f"{n_rows:,} x {n_columns:,}", f"{taken / seconds[0]:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", EmptySelectionWarning)
    warnings.simplefilter("ignore", RuntimeWarning)  # the peer's, on float32
    describe_machine()
    for table in (speed, memory, scaling):
        table()
        print()
