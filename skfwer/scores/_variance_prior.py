"""The prior of the columns' variances: scaled inverse chi-squared, on d0 degrees of freedom.

The log of a variance on d degrees of freedom has the mean log s0² + g(d) - g(d0), where g(d) is
digamma(d / 2) - log(d / 2), and the variance trigamma(d / 2) + trigamma(d0 / 2). So the
variance of the logs gives d0, and their mean then gives s0². With a trend, that mean is a
natural cubic spline of the columns' means, fitted by least squares.

References
----------
Smyth, G. K. (2004). Linear models and empirical Bayes methods for assessing differential
expression in microarray experiments. Statistical Applications in Genetics and Molecular
Biology 3, Article 3.

Law, C. W., Chen, Y., Shi, W. and Smyth, G. K. (2014). voom: precision weights unlock linear
model analysis tools for RNA-seq read counts. Genome Biology 15, R29.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special
from scipy.interpolate import CubicSpline

# These change results.

_MAX_PRIOR_DF = 1e8  # stands for infinity
# Of the median, as in limma: less is rounding, and would swamp the others.
_MIN_VARIANCE = 1e-5
_COLUMNS_FOR_A_KNOT = 1, 3, 6, 30  # as in limma, so many allow one more


class Prior(NamedTuple):
    df: float = 0
    knots: NDArray = np.zeros(1)  # means of columns; a single one gives no trend
    log_variances: NDArray = np.zeros(1)  # at the knots

    @classmethod
    def of(
        cls, log_within: NDArray, df: NDArray, means: NDArray, n_knots: int
    ) -> "Prior":
        """Estimate it from the logs of the columns' sums of squares."""
        informs = (df > 0) & (log_within > -np.inf)
        df = df[informs]
        if len(df) < 2:
            return cls()
        logs = log_within[informs] - np.log(df)
        logs = np.maximum(logs, np.median(logs) + np.log(_MIN_VARIANCE))
        unbiased = logs - special.digamma(df / 2) + np.log(df / 2)

        n_knots = min(n_knots, sum(len(df) >= each for each in _COLUMNS_FOR_A_KNOT))
        knots = np.unique(np.quantile(means[informs], np.linspace(0, 1, n_knots)))
        terms = _natural_spline(knots, np.eye(len(knots)), means[informs])
        trend, _, rank, _ = np.linalg.lstsq(terms, unbiased, rcond=None)
        variance = np.sum((unbiased - terms @ trend) ** 2) / (len(df) - rank)

        distinct, counts = np.unique(df, return_counts=True)
        excess = variance - np.average(
            special.polygamma(1, distinct / 2), weights=counts
        )
        if excess <= special.polygamma(1, _MAX_PRIOR_DF / 2):
            pooled = np.full(1, special.logsumexp(logs) - np.log(len(df)))
            return cls(_MAX_PRIOR_DF, knots, trend if len(knots) > 1 else pooled)
        half = _inverse_trigamma(excess)
        return cls(2 * half, knots, trend + special.digamma(half) - np.log(half))

    def log_variance(self, means: NDArray) -> NDArray:
        return _natural_spline(self.knots, self.log_variances[:, None], means)[:, 0]

    def log_squares(self, means: NDArray) -> NDArray:
        """Return the log of what it adds to each column's sum of squares."""
        with np.errstate(divide="ignore"):
            return np.log(self.df) + self.log_variance(means)


def _natural_spline(knots: NDArray, values: NDArray, x: NDArray) -> NDArray:
    """Interpolate each column of the values. Beyond the knots it goes on straight."""
    if len(knots) == 1:
        return values.repeat(len(x), axis=0)
    extent = knots[-1] - knots[0]
    spline = CubicSpline((knots - knots[0]) / extent, values, bc_type="natural")
    x = (x - knots[0]) / extent
    inside = x.clip(0, 1)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def _inverse_trigamma(value: float) -> float:
    def miss(x: float) -> float:
        return special.polygamma(1, x) - value

    return optimize.brentq(miss, 1e-8, _MAX_PRIOR_DF / 2, xtol=1e-14, maxiter=500)
