"""999 permutations and covariates beside nilearn's `permuted_ols`; other scores; memory."""

import time
from functools import partial

import numpy as np
from nilearn.mass_univariate import permuted_ols
from sklearn.base import clone

from benchmarks.timing import describe_machine, header, median_seconds, peak_bytes, row
from skfwer import SelectFDP, SelectKFWER, scores

options = {"method": "permutation", "n_permutations": 999, "random_state": 0}
SELECTORS = {
    "k = 1": SelectKFWER(**options),
    "k = 10": SelectKFWER(k=10, **options),
    "FDP": SelectFDP(**options),
    "k = 1, on ranks": SelectKFWER(scores.kruskal_classif, **options),
}


def planted(n_rows, n_columns):
    y = np.arange(n_rows) % 2
    X = np.random.default_rng(0).normal(size=(n_rows, n_columns))
    X[:, :100] += 2 * y[:, None]
    return X, y


def beside_nilearn(title, selectors, X, y, covariates=None, n_perm=999):
    peer = partial(
        permuted_ols,
        y[:, None],
        X,
        covariates,
        n_perm=n_perm,
        random_state=0,
        verbose=0,
    )
    fits = [partial(s.fit, X, y, covariates=covariates) for s in selectors.values()]
    one_job, all_jobs, *ours = median_seconds(peer, partial(peer, n_jobs=-1), *fits)
    best = min(one_job, all_jobs)
    for name, seconds in zip(selectors, ours, strict=True):
        times = f"{1000 * best:.0f}", f"{1000 * seconds:.0f}", f"{best / seconds:.1f}x"
        row(f"{title}, {name}", *times)


def speed():
    header("Work", "nilearn, ms", "skfwer, ms", "Speed-up")
    X, y = planted(79, 12_625)
    beside_nilearn("79 x 12,625", SELECTORS, X, y)
    z = np.random.default_rng(1).normal(size=(1000, 5))
    beside_nilearn("5 covariates", {"k = 1": SELECTORS["k = 1"]}, X, y, z[:79])
    fits = {"no permutations": SelectKFWER()}
    beside_nilearn("5 covariates, 1,000 x 50,000", fits, *planted(1000, 50_000), z, 0)


def other_scores():
    X, y = planted(79, 12_625)
    incomplete = np.where(np.random.default_rng(1).random(X.shape) < 0.05, np.nan, X)
    cases = {
        "`f_classif`": (scores.f_classif, X),
        "the same, 5% NaN": (scores.f_classif, incomplete),
        "`welch_classif`": (scores.welch_classif, X),
        "`fisher_classif`": (scores.fisher_classif, X > 0.3),
        "`contingency_classif`, 0/1": (scores.contingency_classif, X > 0.3),
    }
    names, columns = ["k = 1", "k = 10", "FDP"], []
    for name in names:
        fits = (
            partial(clone(SELECTORS[name]).set_params(score_func=score).fit, data, y)
            for score, data in cases.values()
        )
        seconds = median_seconds(*fits, rounds=5)
        columns.append([f"{1000 * t:.0f} ({t / seconds[0]:.1f}x)" for t in seconds])
    header("79 x 12,625, ms", *names)
    for cells in zip(cases, *columns, strict=True):
        row(*cells)


def memory():
    X, y = planted(100, 1_000_000)
    header("100 x 1,000,000", "Seconds", "Extra memory, MB")
    for name, selector in SELECTORS.items():
        start = time.perf_counter()
        peak = peak_bytes(partial(selector.fit, X, y))
        row(name, f"{time.perf_counter() - start:.1f}", f"{peak / 1e6:.0f}")


if __name__ == "__main__":
    describe_machine()
    for table in (speed, other_scores, memory):
        table()
        print()
