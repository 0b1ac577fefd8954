"""Welch's test far in the tail, where a small class makes it fail even on normal data."""

from functools import lru_cache

import numpy as np
from scipy import special

from skfwer._kernel.moments import Moments, ratio
from skfwer._tails.welch import welch_terms

_DRAWS = 2**13
_MOST_STARTS = 6


def likelihood_ratio_pvalues(moments: Moments) -> np.ndarray:
    """Test for one mean in normal classes that each have a variance of their own."""
    n = np.where(moments.n > 1, moments.n, 0)
    means, spreads, _ = moments._replace(n=n).standardised()
    precision, df = n / np.maximum(spreads**2, 1e-200), np.maximum(n - 1.5, 0)
    # The profile has up to one minimum for each class, so the search starts at several.
    heaviest = np.argsort(-df * precision, axis=0)[:_MOST_STARTS]
    centre = np.take_along_axis(means, heaviest, axis=0)[:, None]
    for _ in range(25):
        weights = df * precision / (1 + precision * (means - centre) ** 2)
        pull = (weights * (means - centre)).sum(axis=1, keepdims=True)
        centre = centre + ratio(pull, weights.sum(axis=1, keepdims=True))
    statistics = (df * np.log1p(precision * (means - centre) ** 2)).sum(axis=1)
    n_classes = np.count_nonzero(n, axis=0)
    return special.chdtrc(np.maximum(n_classes - 1, 1), statistics.min(axis=0))


@lru_cache(maxsize=32)
def welch_inflation(sizes: tuple[int, ...], level: float) -> float:
    """Return P(Welch's p <= level) / level for normal classes with one variance.

    Welch's statistic is the usual F times a factor that is independent of it. The tail of
    F is exact, and is averaged over a fixed set of draws of that factor.
    """
    n, rng = np.array(sizes, dtype=float)[:, None], np.random.RandomState(0)
    n_classes, df = len(sizes), n.sum() - len(sizes)
    shape = n_classes, max(_DRAWS * 2 // n_classes, 256)
    squares, means = rng.chisquare(n - 1, shape), rng.normal(size=shape) / np.sqrt(n)

    between, within, _, welch_df = welch_terms(n, n * (n - 1) / squares, means)
    pooled_between = welch_terms(n, n * df / squares.sum(axis=0), means)[0]
    factor = between / within * welch_df / pooled_between
    knots = np.geomspace(welch_df.min(), welch_df.max(), 32)
    critical = np.log(1 / special.fdtri(knots, n_classes - 1, level))
    needed = np.exp(np.interp(-1 / welch_df, -1 / knots, critical)) / factor
    return float(special.fdtrc(n_classes - 1, df, needed).mean() / level)
