"""Simulated studies that need `groups` or `covariates`: each gives X, y and that argument."""

from functools import partial

import numpy as np
from scipy import special

S, N_TRUE = 200, 4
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


STUDIES = {
    "replicates": replicates,
    "pairs": pairs,
    "donors": donors,
    "batch, three classes": three_classes,
    **{
        f"batch, {kind}": partial(batch, kind)
        for kind in ("poisson", "rare", "lognormal")
    },
    **{
        f"confounder, {kind}": partial(confounder, kind)
        for kind in ("normal", "poisson")
    },
    "confounder, numeric y": numeric_y,
}
