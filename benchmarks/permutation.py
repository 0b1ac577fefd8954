"""999 shuffles beside nilearn's `permuted_ols`, and their memory on a wide X."""

import time
from functools import partial

import numpy as np
from nilearn.mass_univariate import permuted_ols
from timing import describe_machine, header, median_seconds, peak_bytes, row

from skfwer import SelectFDP, SelectKFWER
from skfwer.scores import kruskal_classif

options = {"method": "permutation", "n_permutations": 999, "random_state": 0}
SELECTORS = {
    "k = 1": SelectKFWER(**options),
    "k = 10": SelectKFWER(k=10, **options),
    "FDP": SelectFDP(**options),
    "k = 1, on ranks": SelectKFWER(kruskal_classif, **options),
}


def planted(n_rows, n_columns):
    y = np.arange(n_rows) % 2
    X = np.random.default_rng(0).normal(size=(n_rows, n_columns))
    X[:, :100] += 2 * y[:, None]
    return X, y


def speed():
    X, y = planted(79, 12_625)
    peer = partial(permuted_ols, y[:, None], X, n_perm=999, random_state=0, verbose=0)
    fits = [partial(selector.fit, X, y) for selector in SELECTORS.values()]
    one_job, all_jobs, *ours = median_seconds(peer, partial(peer, n_jobs=-1), *fits)
    best = min(one_job, all_jobs)
    header("79 x 12,625", "nilearn, ms", "skfwer, ms", "Speed-up")
    for name, seconds in zip(SELECTORS, ours, strict=True):
        row(
            name,
            f"{1000 * best:.0f}",
            f"{1000 * seconds:.0f}",
            f"{best / seconds:.1f}x",
        )


def memory():
    X, y = planted(100, 1_000_000)
    header("100 x 1,000,000", "Seconds", "Extra memory, MB")
    for name, selector in SELECTORS.items():
        start = time.perf_counter()
        peak = peak_bytes(partial(selector.fit, X, y))
        row(name, f"{time.perf_counter() - start:.1f}", f"{peak / 1e6:.0f}")


if __name__ == "__main__":
    describe_machine()
    speed()
    print()
    memory()
