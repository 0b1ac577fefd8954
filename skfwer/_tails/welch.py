"""Welch's F, and its far tail, where a small class makes it fail even on normal data.

The first axis of every array runs over the classes.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special

from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes
from skfwer._kernel.measure import measure
from skfwer._kernel.moments import Moments, ratio
from skfwer._tails.margins import Margins
from skfwer._tails.shuffled import ShuffledNull, two_sided_level

# Where no variance is left, take the limit: nearly all the weight goes to that class.
_LEAST_VARIANCE = 1e-200
_DRAWS = 2**13
_MOST_STARTS = 6


@dataclass(frozen=True)
class WelchNull(ShuffledNull):
    target: Classes
    sizes: np.ndarray | None = None  # of the classes, if the rows stand for more

    def pvalues(self, block: Matrix) -> np.ndarray:
        """Take the larger of two p-values, which is valid under either null."""
        of_means = likelihood_ratio_pvalues(measure(block, self.target))
        return np.maximum(super().pvalues(block), of_means / (2 if self.side else 1))

    def calibrated(self, inflation: float, level: float) -> float:
        sizes = self.target.sizes if self.sizes is None else self.sizes
        return max(
            inflation,
            welch_inflation(
                tuple(np.sort(sizes).tolist()), two_sided_level(level, self.side)
            ),
        )

    def scaled_up(self, sizes: np.ndarray) -> ShuffledNull:
        return ShuffledNull.scaled_up(replace(self, sizes=sizes), sizes)

    def _needed(self, r: np.ndarray, x: Margins, y: Margins) -> np.ndarray:
        """In a skewed column, a class's spread moves with its mean."""
        shrink = 1 - x.skewness() * y.skewness() * np.minimum(r, 1) / 2
        return r / np.maximum(shrink, 1e-9)


def welch_weights(n: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the precision of each mean. `squares` sums the squared deviations."""
    variances = squares / np.maximum(n - 1, 1)
    if len(n) > 2:
        # A few tied values are no proof of a constant class. Two classes are left as the t
        # test has them, which is finite.
        n_classes = np.count_nonzero(n, axis=0)
        pooled = ratio(squares.sum(axis=0), n.sum(axis=0) - n_classes)
        variances = np.where((variances == 0) & (n_classes > 2), pooled, variances)
    return n / np.maximum(variances, _LEAST_VARIANCE)


def welch_terms(
    n: np.ndarray, weights: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the arguments of `f_test`."""
    n_classes = np.count_nonzero(n, axis=0)
    shares = ratio(weights, weights.sum(axis=0))
    between = (weights * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0)
    between[between > _LEAST_VARIANCE**-0.75] = np.inf
    imbalance = ((n > 0) * (1 - shares) ** 2 / np.maximum(n - 1, 1)).sum(axis=0)
    with np.errstate(all="ignore"):
        df_residual = (n_classes**2 - 1) / (3 * imbalance)
        correction = 1 + 2 * (n_classes - 2) / (3 * df_residual) if len(n) > 2 else 1
        return between, correction * df_residual, n_classes - 1, df_residual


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
