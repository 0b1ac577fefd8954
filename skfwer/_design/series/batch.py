"""What a few series add to the tests of `movement.py`, in each stretch of time.

The series of a batch share their times and covariates, so they are the columns of one array.
Each is first scaled to length 1, so that large and small series count alike.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import ratio
from skfwer._compute.sums import standardised
from skfwer._design.series.covariates import (
    terms_of,
)
from skfwer._design.series.filters import Filters
from skfwer._design.series.timeline import Timeline
from skfwer._input.matrix import Pair, Sparse

# These change results.

_ROUNDING = 1e-20  # a sum of squares that is left of a series of length 1
# Of the variance of all a series' changes, below which that of its past ones may not go. It
# keeps a calm start from giving one series all the weight.
_MIN_PAST_VARIANCE = 1 / 16
_MIN_CORRELATED = 3  # rows of a stretch


class StretchSums(NamedTuple):
    """What a t test needs. Each has the shape (stretches, columns)."""

    sums: NDArray
    variances: NDArray  # that those would have if x were independent of y
    counts: NDArray  # of the rows
    weights: NDArray  # the total of those rows


class Regression(NamedTuple):
    """Sums over the series, of what the covariates leave. Each has the shape (1, columns)."""

    correlations: NDArray  # each times its rows
    n_rows: NDArray
    xx: NDArray  # this and the next two are in the units of the data
    xy: NDArray
    yy: NDArray


class PreparedY(NamedTuple):
    """Each has the shape (times or stretches or 1, series, 1), to go with that of x."""

    left: NDArray  # by the covariates, of a y that is centred and of length 1
    length: NDArray  # as it was given
    size: NDArray  # that over the range of all y
    forward: NDArray  # the changes
    squares: NDArray  # of those, by stretch
    autocorrelation: NDArray
    scale: NDArray  # see `_scale_and_weights`
    weights: NDArray
    twice: NDArray  # the changes of the changes
    squares_of_twice: NDArray

    @classmethod
    def of(cls, y: NDArray, filters: Filters, y_range: float) -> "PreparedY":
        scaled = standardised(y)
        length = _products(scaled, y)[None, :, None]
        members = filters.changes.by_stretch
        forward = filters.changes.of_y(scaled)[..., None]
        squares = _added(members, forward**2)
        past_squares = _added(members, filters.changes.of_x(scaled)[..., None] ** 2)
        twice = filters.followers.of_y(scaled)[..., None]
        return cls(
            filters.levels(scaled)[..., None],
            length,
            length / y_range,
            forward,
            squares,
            _autocorrelation(forward, squares),
            *_scale_and_weights(past_squares, _n_rows(members)),
            twice,
            _squares(filters.followers.by_stretch, twice),
        )


@dataclass(frozen=True)
class Batch:
    """Its methods take x as (times, series, columns), and add up over the series."""

    rows: NDArray  # (times, series)
    stretches: NDArray  # the numbers of those that it has rows in
    filters: Filters
    y: PreparedY
    is_alone: bool  # whether the table is one series, which needs no weights

    def some(self, series: slice | NDArray) -> "Batch":
        y = PreparedY(*(each[:, series] for each in self.y))
        return replace(self, rows=self.rows[:, series], y=y)

    def regression_and_changes(
        self, cells: NDArray
    ) -> tuple[Regression | StretchSums, ...]:
        """The changes of several series come twice: alike, and by the size of y."""
        cells = _filled(cells)
        x = standardised(_flat(cells))
        left = self.filters.levels(x)
        with np.errstate(over="ignore", invalid="ignore"):
            length = _products(x, _flat(cells)).reshape(cells.shape[1:])
            regression = self._regression(left.reshape(cells.shape), length)
        if left is not x:  # rounding is all that the covariates leave of some
            x *= left.any(axis=0)
        changes = self.filters.changes.of_x(x).reshape(-1, *length.shape)
        return regression, *self._changes(changes)

    def followers(self, cells: NDArray) -> tuple[StretchSums]:
        members = self.filters.followers.by_stretch
        n = _n_rows(members)
        x = self.filters.followers.of_x(standardised(_flat(_filled(cells))))
        x = x.reshape(-1, *cells.shape[1:])
        x_squares = _squares(members, x)
        y_squares = self.y.squares_of_twice
        products = _added(members, x * self.y.twice)
        counts = n * ((x_squares > 0) & (y_squares > 0) & (n >= _MIN_CORRELATED))
        if self.filters.basis is not None:
            # In a calm stretch, much of both is the error of the covariates' fit.
            counts = counts * _spread(x_squares, n) * _spread(y_squares, n)
        sums = ratio(counts * products, np.sqrt(x_squares * y_squares))
        by_series = sums, ratio(counts**2, n - 1), counts, counts
        return (StretchSums(*(each.sum(axis=1) for each in by_series)),)

    def _regression(self, x: NDArray, length: NDArray) -> Regression:
        y = self.y.left[..., 0]
        xx = np.einsum("tsj,tsj->sj", x, x)
        xy = (y.T[:, None] @ x.swapaxes(0, 1))[:, 0]
        yy = _products(y, y)[:, None] * (xx > 0)
        n_rows = len(x) * (xx > 0)
        y_length = self.y.length[0]
        by_series = (
            n_rows * ratio(xy, np.sqrt(xx * yy)),
            n_rows,
            xx * length**2,
            xy * length * y_length,
            yy * y_length**2,
        )
        return Regression(*(each.sum(axis=0, keepdims=True) for each in by_series))

    def _changes(self, x: NDArray) -> tuple[StretchSums, ...]:
        y = self.y
        members = self.filters.changes.by_stretch
        n = _n_rows(members)
        sums = _added(members, x * y.forward)
        squares = _added(members, x * x)

        # Bartlett's formula for two autoregressions, whose memory is at most a window.
        both = _autocorrelation(x, squares) * y.autocorrelation
        both = both.clip(0, 1 - 2 / (self.filters.window + 1))
        variances = y.squares * (squares.sum(axis=0) / len(x) * (1 + both) / (1 - both))

        if self.is_alone:
            counts = n[:, 0] * (squares.sum(axis=0) > _ROUNDING)
            return (StretchSums(sums[:, 0], variances[:, 0], counts, counts),)

        def weighted(scale: NDArray, weights: NDArray) -> StretchSums:
            factors = scale * weights
            return StretchSums(
                np.einsum("gsj,gsj->gj", sums, factors),
                np.einsum("gsj,gsj->gj", variances, factors**2),
                n[:, 0] * np.count_nonzero(weights[0], axis=0),
                n[:, 0] * weights.sum(axis=1),
            )

        scale, weights = _scale_and_weights(squares, n)
        alike = weighted(scale * y.scale, weights * y.weights)
        return alike, weighted(scale * y.size, weights)


def batches_of(timeline: Timeline, y: NDArray) -> list[Batch]:
    """Series that are too short for two windows, or in which y is fixed, add nothing."""
    batches = []
    y_range = np.ptp(y)
    for rows in timeline.batches:
        if len(rows) < 2 * timeline.window + _MIN_CORRELATED:
            continue
        stretches, numbers = np.unique(
            timeline.stretches[rows[:, 0]], return_inverse=True
        )
        terms = None
        if timeline.has_covariates:
            terms = terms_of(timeline.covariates, rows[:, 0], linear=timeline.linear)
        filters = Filters.of(numbers, timeline.window, terms)
        prepared = PreparedY.of(y[rows], filters, y_range)
        batch = Batch(rows, stretches, filters, prepared, timeline.n_series == 1)
        varying = np.flatnonzero(batch.y.left.any(axis=0))
        if len(varying):
            batches.append(
                batch.some(varying) if len(varying) < rows.shape[1] else batch
            )
    return batches


def _scale_and_weights(squares: NDArray, n: NDArray) -> Pair:
    """Return one over the size of a series' changes, and a factor for each stretch.

    With the factor it is the size before that stretch. The size of all of them depends on how
    y went on, which gives a feature made of its past a small bias that many series add up.
    """
    total = squares.sum(axis=0, keepdims=True)
    varies = total > _ROUNDING
    variance = total / n.sum()
    past = ratio(squares.cumsum(axis=0) - squares, n.cumsum(axis=0) - n)
    relative = np.maximum(ratio(past, variance), _MIN_PAST_VARIANCE)
    return ratio(varies, np.sqrt(variance)), varies / np.sqrt(relative)


def _spread(squares: NDArray, n: NDArray) -> NDArray:
    """Return the standard deviation in each stretch over that in all, up to 1."""
    usual = n * squares.sum(axis=0) / n.sum()
    return np.sqrt(np.minimum(ratio(squares, usual), 1))


def _autocorrelation(x: NDArray, squares_by_stretch: NDArray) -> NDArray:
    products = np.einsum("tsj,tsj->sj", x[1:], x[:-1])
    return ratio(products, squares_by_stretch.sum(axis=0, keepdims=True))


def _squares(members: Sparse, x: NDArray) -> NDArray:
    """Add them up in each stretch. What is only rounding becomes 0."""
    squares = _added(members, x * x)
    return squares * (squares > _ROUNDING)


def _n_rows(members: Sparse) -> NDArray:
    return np.diff(members.indptr)[:, None, None]


def _added(members: Sparse, x: NDArray) -> NDArray:
    """Add up the rows of each stretch."""
    return (members @ _flat(x)).reshape(-1, *x.shape[1:])


def _filled(cells: NDArray) -> NDArray:
    """Let a missing value repeat the last one, or the first if there is none before it."""
    if cells.dtype.kind != "f" or not np.isnan(cells.min()):
        return cells
    observed = ~np.isnan(cells)
    rows = np.arange(len(cells))[:, None, None]
    last = np.maximum.accumulate(np.where(observed, rows, observed.argmax(axis=0)))
    return np.nan_to_num(np.take_along_axis(cells, last, axis=0))


def _flat(cells: NDArray) -> NDArray:
    return cells.reshape(len(cells), -1)


def _products(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("ij,ij->j", a, b)
