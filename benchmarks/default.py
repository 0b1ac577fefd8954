"""What the check and the correction cost: the whole default `fit` at 1,000 x 50,000."""

import warnings
from functools import partial

import numpy as np
from scipy import sparse
from sklearn.feature_selection import SelectFwe, f_regression
from timing import describe_machine, header, median_seconds, peak_bytes, row

from skfwer import EmptySelectionWarning, SelectKFWER, scores

rng = np.random.default_rng(0)
rows = rng.permutation(1000)


def beside(work, peer, X, y, score=scores.f_classif, rounds=7):
    ours = SelectKFWER(score)
    fits = [partial(selector.fit, X, y) for selector in (peer, ours)]
    theirs, mine = median_seconds(*fits, rounds=rounds)
    memory = peak_bytes(fits[1]) / (
        X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    )
    times = (f"{1000 * theirs:.0f}", f"{1000 * mine:.0f}", f"{theirs / mine:.1f}x")
    row(work, ours.pvalue_method_, *times, f"{memory:.1%}")


def beside_shuffles(work, X, y, score=scores.f_classif):
    beside(work, SelectKFWER(score, method="permutation"), X, y, score, rounds=3)


def speed():
    titles = "P-values", "Peer, ms", "skfwer, ms", "Speed-up", "Extra memory"
    header("Against `SelectFwe`", *titles)
    X, small = rng.normal(size=(1000, 50_000)), rows < 100
    beside("normal, 500 v 500", SelectFwe(), X, rows < 500)
    beside("normal, 50 v 950", SelectFwe(), X, rows < 50)
    beside(
        "normal, regression",
        SelectFwe(f_regression),
        X,
        rng.normal(size=1000),
        scores.f_regression,
    )
    S = sparse.random(20_000, 100_000, density=0.005, format="csr", random_state=rng)
    beside(
        "CSR 20,000 x 100,000 at 0.5%, 5 classes", SelectFwe(), S, np.arange(20_000) % 5
    )
    np.exp(X, out=X)
    X[small, :500] *= 2
    beside("lognormal, 100 v 900, 1% true", SelectFwe(), X, small)
    print()
    header("Against 999 shuffles", *titles)
    beside_shuffles(
        "lognormal x and y", X, rng.lognormal(size=1000), scores.f_regression
    )
    for first, last in [(500, 15_000), (15_000, 50_000)]:
        X[small, first:last] *= 2
        beside_shuffles(f"lognormal, 100 v 900, {last / 50_000:.0%} true", X, small)
    y = rng.lognormal(size=1000) + 2 * small
    beside_shuffles("lognormal x and y, 100% true", X, y, scores.f_regression)


def check_on_few_rows():
    X, y = rng.normal(size=(38, 3051)), np.arange(38) < 11
    fits = (
        partial(SelectKFWER(pvalue_method=m).fit, X, y) for m in ("nominal", "auto")
    )
    nominal, auto = median_seconds(*fits)
    print(f"\nAt 38 x 3,051 the check adds {1000 * (auto - nominal):.0f} ms.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", EmptySelectionWarning)
    describe_machine()
    speed()
    check_on_few_rows()
