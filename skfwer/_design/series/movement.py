"""Two tests of whether x and y move together locally, in one series or in many.

Time is cut into stretches of m rows, and each test gives one sum for each, over all series. So
series may share shocks and features, and only time counts as evidence.

Changes. Take from x_t the mean of its m earlier values, and from y_t the mean of its m later
ones. Take a slow drift from both, and sum their products. Looking opposite ways keeps the past
of y, of which x may be made, from biasing the sum. That finds cycles and quick features, also
beside a trend. Several series get this test twice. Weighted alike, a few large ones cannot
drown the rest. Weighted by the size of y, as in a model's squared error, many small ones
cannot.

Followers. It cannot find the lag of a random walk. So for a column whose correlation with y is
above 0.7, take the mean of the m earlier values from both, twice over, and correlate what is
left in each stretch. Once over would leave some of an exponential growth. This counts only if
its sign is that of the correlation.

The total of the G sums gets Student's t test. Its variance is that between the stretches, times
f = (1 + rho) / (1 - rho), on (G - 1) / f degrees of freedom. Here rho is their autocorrelation
at lag one, plus 1 / G for its bias.

References
----------
Ibragimov, R. and Müller, U. K. (2010). t-statistic based correlation and heterogeneity robust
inference. Journal of Business and Economic Statistics 28, 453-468.

Driscoll, J. C. and Kraay, A. C. (1998). Consistent covariance matrix estimation with spatially
dependent panel data. Review of Economics and Statistics 80, 549-560.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import thread_map
from skfwer._compute.moments import ratio
from skfwer._design.series.batch import Batch, Regression, StretchSums, batches_of
from skfwer._design.series.timeline import Timeline
from skfwer._input.matrix import BLOCK_ELEMENTS, slices

# These change results.

_FOLLOWS = 0.7  # a correlation. Below it, features made of the past of y pass too often
_MAX_AUTOCORRELATION = 0.95
# Of that for independent series. All of it would cost power, since it is an estimate too.
_MIN_VARIANCE = 2 / 3

# These change only speed or memory.

# Smaller tasks keep threads waiting for each other, and larger ones outgrow the cache.
_TASK_ELEMENTS = BLOCK_ELEMENTS
# The tasks are shared out among threads, and each share has totals of its own.
_N_SHARES = 16
_MIN_SHARE = 4


class TTest(NamedTuple):
    t: NDArray
    df: NDArray


class Found(NamedTuple):
    """Each has an entry for every column."""

    tests: dict[str, TTest]
    # These are within series, and beyond the covariates.
    correlation: NDArray  # the mean over the series
    slope_of_y: NDArray
    slope_of_x: NDArray


@dataclass(frozen=True)
class MovementModel:
    y: NDArray
    timeline: Timeline

    @cached_property
    def batches(self) -> list[Batch]:
        return batches_of(self.timeline, self.y)

    @cached_property
    def _variance_left(self) -> float:
        """The share of the noise in y that a fit of the covariates leaves."""
        fitted = sum(each.filters.n_terms * each.rows.shape[1] for each in self.batches)
        return 1 - fitted / sum(each.rows.size for each in self.batches)

    def test(self, X: NDArray) -> Found:
        every = np.arange(X.shape[1])
        of_fit, alike, *by_size = self._totals(Batch.regression_and_changes, X, every)
        fit = Regression(*of_fit.sum(axis=1))
        correlation = ratio(fit.correlations, fit.n_rows).clip(-1, 1)
        tests = {"changes": _t_test(StretchSums(*alike), self._variance_left)}
        tests["followers"] = self._followers(X, correlation)
        if by_size:
            tests["changes by size"] = _t_test(
                StretchSums(*by_size[0]), self._variance_left
            )
        with np.errstate(all="ignore"):
            return Found(tests, correlation, fit.xy / fit.xx, fit.xy / fit.yy)

    def _followers(self, X: NDArray, correlation: NDArray) -> TTest:
        test = TTest(np.zeros(X.shape[1]), np.ones(X.shape[1]))
        close = np.flatnonzero(np.abs(correlation) > _FOLLOWS)
        if len(close):
            (totals,) = self._totals(Batch.followers, X, close)
            t, df = _t_test(StretchSums(*totals), self._variance_left)
            test.t[close] = np.where(t * correlation[close] > 0, t, 0)
            test.df[close] = df
        return test

    def _totals(
        self, sums_of: Callable[[Batch, NDArray], tuple], X: NDArray, columns: NDArray
    ) -> list[NDArray]:
        """Add up each record over the batches, as an array of (fields, stretches, columns)."""
        tasks: list[tuple[Batch, slice]] = []
        for batch in self.batches:
            n_times, n_series = batch.rows.shape
            width = max(_TASK_ELEMENTS // n_times, 1)
            parts = map(batch.some, slices(n_series, width // len(columns)))
            tasks += product(parts, slices(len(columns), width))

        shape = self.timeline.stretches.max() + 1, len(columns)

        def added_up(some: slice) -> list[NDArray]:
            totals: list[NDArray] = []
            for batch, at in tasks[some]:
                records = sums_of(batch, _cells(X, batch.rows, columns[at]))
                totals = totals or [np.zeros((len(each), *shape)) for each in records]
                for total, each in zip(totals, map(np.array, records), strict=True):
                    total[:, batch.stretches[: each.shape[1]], at] += each
            return totals

        shares = slices(len(tasks), max(len(tasks) // _N_SHARES, _MIN_SHARE))
        by_share = thread_map(added_up, shares, work=len(X) * len(columns), blas=True)
        return [reduce(np.add, each) for each in zip(*by_share, strict=True)]


def _cells(X: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Return an array of (times, series, columns)."""
    if len(columns) == X.shape[1] and X.flags.c_contiguous:
        return X.take(rows, axis=0)
    first, last = columns[[0, -1]]
    if last - first + 1 == len(columns):
        return X[:, first : last + 1][rows]
    return X[rows[..., None], columns]


def _t_test(by_stretch: StretchSums, variance_left: float) -> TTest:
    """Test whether the total over the stretches is 0."""
    counts = by_stretch.counts
    # The weights of each stretch get the mean 1, or the first stretches would count most.
    factors = ratio(counts, by_stretch.weights)
    sums = by_stretch.sums * factors
    # Two rare events that happen never to meet give sums that are all slightly negative, and
    # alike. So the variance may not go far below what independent series would give.
    least_variance = _MIN_VARIANCE * (by_stretch.variances * factors**2).sum(axis=0)
    total = sums.sum(axis=0)
    shares = ratio(counts, counts.sum(axis=0))
    deviations = sums - shares * total
    squares = np.einsum("gj,gj->j", deviations, deviations)
    # As many stretches of equal size would tell as much.
    n_stretches = np.maximum(
        ratio(np.ones(1), np.einsum("gj,gj->j", shares, shares)), 2
    )
    rho = ratio(np.einsum("gj,gj->j", deviations[1:], deviations[:-1]), squares)
    rho = (rho + 1 / n_stretches).clip(0, _MAX_AUTOCORRELATION)
    factor = (1 + rho) / (1 - rho)
    variance = np.maximum(
        squares * factor * n_stretches / (n_stretches - 1), least_variance
    )
    return TTest(
        ratio(total, np.sqrt(variance / variance_left)), (n_stretches - 1) / factor
    )
