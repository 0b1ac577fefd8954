"""With groups and covariates the promise holds, and without them it fails."""

from functools import partial

import numpy as np
import pytest
from scipy import special

from skfwer import SelectKFWER, scores
from tests.monte_carlo import exceeds

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
]
RUNS, ALPHA, S, N_TRUE = 200, 0.05, 200, 4
TRUE = np.arange(S) < N_TRUE


def replicates(rng):
    groups = np.repeat(np.arange(24), rng.integers(1, 6, 24))
    X = rng.normal(size=(24, S))[groups] + rng.normal(size=(len(groups), S)) / 2
    return X + 3 * np.outer(groups % 2, TRUE), groups % 2, {"groups": groups}


def pairs(rng):
    groups, y = np.divmod(np.arange(40), 2)
    X = 3 * rng.normal(size=(20, S))[groups] + rng.normal(size=(40, S))
    return X + 2.5 * np.outer(y, TRUE), y, {"groups": groups}


def donors(rng):
    samples = np.repeat(np.arange(32), rng.integers(5, 40, 32))
    groups, y = np.divmod(samples, 2)
    level = rng.normal(size=(16, S))[groups] / 2 + rng.normal(size=(32, S))[samples] / 3
    return rng.poisson(np.exp(level + 1.5 * np.outer(y, TRUE))), y, {"groups": groups}


def draw(kind, rng, level):
    if kind == "rare":
        return rng.random(level.shape) < 0.01 * np.exp(level)
    if kind == "poisson":
        return rng.poisson(0.3 * np.exp(level))
    return getattr(rng, kind)(level)


def batch(kind, rng):
    second = np.arange(200) < 100
    y = rng.random(200) < np.where(second, 0.5, 0.05)
    level = 1.5 * (second[:, None] == np.arange(S) % 2) + 3.5 * np.outer(y, TRUE)
    return draw(kind, rng, level), y, {"covariates": np.where(second, "b", "a")}


def confounder(kind, rng):
    z = rng.normal(size=150)
    y = rng.random(150) < special.expit(1.5 * z - 1)
    return (
        draw(kind, rng, 0.7 * z[:, None] + 2 * np.outer(y, TRUE)),
        y,
        {"covariates": z},
    )


def three_classes(rng):
    second = np.arange(200) < 100
    y = np.where(second, rng.choice(3, 200), rng.choice(3, 200, p=[0.9, 0.05, 0.05]))
    level = 1.5 * (second[:, None] == np.arange(S) % 2) + 2 * np.outer(y == 1, TRUE)
    return draw("poisson", rng, level), y, {"covariates": second}


def numeric_y(rng):
    z, own = rng.normal(size=150), rng.lognormal(0, 0.6, 150)
    X = (
        draw("lognormal", rng, np.zeros((150, S)))
        + z[:, None]
        + 3 * np.outer(own, TRUE)
    )
    return X, z + own, {"covariates": z}


DESIGNS = {
    **{
        design.__name__: design
        for design in (replicates, pairs, donors, three_classes, numeric_y)
    },
    **{
        f"batch, {kind}": partial(batch, kind)
        for kind in ("poisson", "rare", "lognormal")
    },
    **{
        f"confounder, {kind}": partial(confounder, kind)
        for kind in ("normal", "poisson")
    },
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_design_matters(name, rng):
    score = scores.f_regression if name == "numeric_y" else scores.f_classif
    default = SelectKFWER(score)
    permuting = SelectKFWER(
        score, method="permutation", n_permutations=99, random_state=rng
    )
    rejected, kept = [], []
    for _ in range(RUNS):
        X, y, design = DESIGNS[name](rng)
        rejected.append([s.fit(X, y, **design).rejected_ for s in (default, permuting)])
        kept.append(default.pvalue_method_ == "nominal")
        rejected[-1].append(default.fit(X, y).rejected_)
    failures = np.array(rejected)[..., N_TRUE:].any(axis=2).T
    power = np.array(rejected)[..., :N_TRUE].mean(axis=(0, 2))
    assert not exceeds(failures[0], ALPHA * (1 + np.mean(kept) / 2))
    assert not exceeds(failures[1], ALPHA)
    assert power[:2].min() > 0.7
    # Ignoring pairs errs on the safe side, and finds little.
    assert power[2] < 0.2 if name == "pairs" else exceeds(failures[2], ALPHA)
