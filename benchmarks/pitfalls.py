"""How often each pitfall of the manual gives a selection where every feature is null."""

import warnings

import numpy as np

from benchmarks.real_data import cultures
from benchmarks.timing import header, row
from skfwer import SelectKFWER, scores

RUNS = 200


def selects(X, y, score=scores.f_classif, **design):
    return SelectKFWER(score).fit(X, y, **design).rejected_.any()


def log_cpm(counts):
    is_expressed = (counts >= 10).sum(axis=0) >= 10
    return np.log2(1e6 * (counts[:, is_expressed] + 0.5) / counts.sum(axis=1)[:, None])


def depth(rng):
    """Wild-type cultures, of which half keep 70% of their reads."""
    counts, is_mutant = cultures()
    drawn = rng.permutation(counts[~is_mutant])[:40]
    y = np.arange(40) >= 20
    drawn[y] = rng.binomial(drawn[y], 0.7)
    return selects(drawn, y), selects(log_cpm(drawn), y)


def batch(rng):
    y = np.arange(40) >= 20
    is_late = rng.random(40) < np.where(y, 0.85, 0.15)
    X = rng.normal(size=(40, 1000)) + np.outer(is_late, rng.normal(size=1000))
    shift = np.linalg.lstsq(np.c_[np.ones(40), y, is_late], X, rcond=None)[0][2]
    return selects(X - np.outer(is_late, shift), y), selects(X, y, covariates=is_late)


def variances(rng):
    """Each kind of culture is centred and resampled. The smaller class varies more."""
    counts, is_mutant = cultures()
    X = log_cpm(counts)
    kinds = (X[rows] - X[rows].mean(axis=0) for rows in (~is_mutant, is_mutant))
    drawn = np.vstack([rng.choice(k, n) for k, n in zip(kinds, (20, 60), strict=True)])
    y = np.arange(80) < 20
    return selects(drawn, y), selects(drawn, y, scores.welch_classif)


PITFALLS = {
    "Raw counts at 70% of the depth; log counts per million": depth,
    "A batch removed with y in the model; as `covariates`": batch,
    "Equal means in classes of 20 and 60; `welch_classif`": variances,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    header("Pitfall; remedy", "With the pitfall", "With the remedy")
    for name, run in PITFALLS.items():
        rates = np.mean([run(rng) for _ in range(RUNS)], axis=0)
        row(name, *(f"{100 * rate:.1f}" for rate in rates))
