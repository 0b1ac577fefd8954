"""Simulated data sets whose first `N_TRUE` columns are the true features."""

from functools import cache, partial

import numpy as np

from benchmarks import real_data

N_FEATURES, N_TRUE = 1000, 100
BALANCED, UNBALANCED = np.arange(60) < 30, np.arange(200) < 20


def planted(X, y, shift):
    X[y, :N_TRUE] += shift
    return X, y


def factor_model(rng, rho, n_factors=1, mixed_signs=False):
    """Each column loads on one factor, so true and null ones share factors."""
    factors = np.tile(rng.normal(size=(60, n_factors)), N_FEATURES // n_factors)
    if mixed_signs:
        factors = factors * rng.choice([-1, 1], N_FEATURES)
    X = np.sqrt(rho) * factors + np.sqrt(1 - rho) * rng.normal(size=factors.shape)
    return planted(X, BALANCED, 1)


@cache
def golub_residuals():
    X, y = real_data.golub()
    X = X.copy()
    for rows in (y, ~y):
        X[rows] -= X[rows].mean(axis=0)
    return X / X.std(axis=0), y


def golub(rng):
    X, y = golub_residuals()
    return planted(X[:, rng.permutation(X.shape[1])], rng.permutation(y), 1.6)


def skewed(rng):
    return planted(rng.lognormal(size=(200, N_FEATURES)), UNBALANCED, 2.5)


def rare(rng):
    probability, y = planted(np.full((200, N_FEATURES), 0.01), UNBALANCED, 0.2)
    return (rng.random(probability.shape) < probability).astype(float), y


def unequal_variance(rng):
    X = rng.normal(size=(200, N_FEATURES))
    X[UNBALANCED] *= 3
    return planted(X, UNBALANCED, 2)


DESIGNS = {
    "independent": partial(factor_model, rho=0),
    "correlation 0.5": partial(factor_model, rho=0.5),
    "correlation 0.9": partial(factor_model, rho=0.9),
    "blocks": partial(factor_model, rho=0.8, n_factors=20),
    "mixed signs": partial(factor_model, rho=0.5, mixed_signs=True),
    "Golub": golub,
    "skewed": skewed,
    "rare": rare,
    "unequal variance": unequal_variance,
}
