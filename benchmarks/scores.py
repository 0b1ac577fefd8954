"""The nominal `fit` beside scikit-learn's `SelectFwe`, SciPy, and a bare loop.

`shapes.py` adds the cost of checking and correcting the p-values.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from joblib import cpu_count
from scipy import sparse, stats
from sklearn import feature_selection
from sklearn.feature_selection import SelectFwe

from benchmarks.timing import (
    compare,
    describe_machine,
    header,
    median_seconds,
    peak_bytes,
    row,
)
from skfwer import EmptySelectionWarning, SelectKFWER, scores

rng = np.random.default_rng(0)
Nominal = partial(SelectKFWER, pvalue_method="nominal")


def labels(X, n_classes=2):
    return rng.permutation(X.shape[0]) % n_classes


def one_sum(X):
    return partial(np.sum, X.data if sparse.issparse(X) else np.asarray(X))


def anova(work, X, n_classes=2):
    y = labels(X, n_classes)
    fits = (partial(selector.fit, X, y) for selector in (SelectFwe(), Nominal()))
    compare(f"ANOVA, {work}", *fits, one_sum(X))


def regression(work, X):
    y = rng.normal(size=X.shape[0])
    selectors = SelectFwe(feature_selection.f_regression), Nominal(scores.f_regression)
    fits = (partial(selector.fit, X, y) for selector in selectors)
    compare(f"regression, {work}", *fits, one_sum(X))


def ranks(work, X):
    y = labels(X)
    peer = partial(stats.mannwhitneyu, X[y == 0], X[y == 1])
    ours = partial(Nominal(scores.kruskal_classif).fit, X, y)
    compare(f"ranks, {work}", peer, ours, one_sum(X))


def bare_loop(X, y):
    """Only the kernel's three sums, over the same blocks and on as many threads."""

    def add_up(columns):
        totals = np.zeros((3, columns.shape[1]))
        for start in range(0, len(X), 20):
            block = columns[start : start + 20]
            totals[0] += np.einsum("ij,ij->j", block, block)
            totals[1] += block.sum(axis=0)
            totals[2] += np.einsum("ij,i->j", block, y[start : start + 20])
        return totals

    with ThreadPoolExecutor(cpu_count()) as pool:
        return list(pool.map(add_up, np.hsplit(X, 4)))


def overhead():
    X, y = rng.normal(size=(1000, 50_000)), rng.normal(size=1000)
    fit = partial(Nominal(scores.f_regression).fit, X, y)
    loop, ours = median_seconds(partial(bare_loop, X, y), fit, rounds=31)
    print(f"A regression fit takes {ours / loop:.2f} times a bare loop of its sums.")


def speed():
    header("Work", "Peer, ms (sums)", "skfwer, ms (sums)", "Speed-up")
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
    for selector in (SelectFwe(), Nominal()):
        peak = peak_bytes(partial(selector.fit, X, labels(X)))
        row(type(selector).__name__, f"{peak / X.nbytes:.1%}")


def scaling():
    shapes = [(1000, 20_000), (10_000, 20_000), (1000, 200_000)]
    data = [rng.random(shape) for shape in shapes]
    fits = (partial(Nominal().fit, X, labels(X)) for X in data)
    seconds = median_seconds(*fits)
    header("ANOVA", "Time, relative to the first")
    for (n_rows, n_columns), taken in zip(shapes, seconds, strict=True):
        row(f"{n_rows:,} x {n_columns:,}", f"{taken / seconds[0]:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", EmptySelectionWarning)
    warnings.simplefilter("ignore", RuntimeWarning)  # the peer's, on float32
    describe_machine()
    for table in (speed, overhead, memory, scaling):
        table()
        print()
