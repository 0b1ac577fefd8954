"""Means and sums of squares of each column.

Two sets of rows merge without loss. With sizes m and n, and a difference d between their
means, the sum of squared deviations of both is S1 + S2 + d² m n / (m + n). So X can be read
in blocks, chunks or batches.

References
----------
Chan, T. F., Golub, G. H. and LeVeque, R. J. (1983). Algorithms for computing the sample
variance: analysis and recommendations. The American Statistician 37, 242-247.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._input.matrix import (
    along_longer_side,
    refuse_columns,
    refuse_infinite,
)
from skfwer._input.target import Classes, Target

# These change results.

# Merging and comparing classes need some room below the largest float.
_MAX_VALUE = 1e300
# Of a column's mean. A smaller standard deviation, of 500 units in the last place, is rounding.
ROUNDED = 2.0**-43

# As pickles name them.
_STORED_MOMENTS = ("n", "anchor", "offset", "spread", "correlation")


class Moments(NamedTuple):
    """Arrays of shape (n_classes, n_columns).

    For a numeric target they have two rows instead: the column, and y on the column's observed
    rows, and `correlation` relates them.

    A mean is `anchor + offset`, kept apart so that data around 1e9 keep their digits.
    `root_ss` is the root of the sum of squared deviations, which unlike the sum itself
    neither overflows nor underflows. `n` and `anchor` may be broadcast from one column or
    one row.
    """

    n: NDArray
    anchor: NDArray
    offset: NDArray
    root_ss: NDArray
    correlation: NDArray | None = None

    def columns(self, at: slice | NDArray) -> "Moments":
        n = self.n if self.n.shape[1] == 1 else self.n[:, at]
        r = None if self.correlation is None else self.correlation[at]
        return Moments(
            n, self.anchor[:, at], self.offset[:, at], self.root_ss[:, at], r
        )

    def among(self, positions: NDArray, n_classes: int) -> "Moments":
        """Move the classes to `positions` among `n_classes`; the others are empty."""

        def move(values: NDArray) -> NDArray:
            moved = np.zeros((n_classes, values.shape[1]))
            moved[positions] = values
            return moved

        return Moments(*map(move, (self.n, self.anchor, self.offset, self.root_ss)))

    def standardised(self) -> "ClassMeans":
        """Compare the classes about a common origin, in a unit in which none is above 1."""
        if self.n.shape[1] == 1:
            largest = self.n.argmax()
            origin = self.anchor[largest % len(self.anchor)] + self.offset[largest]
        else:
            centres = self.anchor + self.offset
            origin = np.take_along_axis(centres, self.n.argmax(axis=0)[None], axis=0)
        means = self.offset + (self.anchor - origin)
        if not self.n.all():
            means *= self.n > 0
        unit = np.maximum(np.abs(means).max(axis=0), self.root_ss.max(axis=0))
        unit[unit == 0] = 1
        means /= unit
        root_ss = self.root_ss / unit
        grand_mean = ratio(np.einsum("gj,gj->j", self.n, means), self.n.sum(axis=0))
        between = np.einsum("gj,gj->j", self.n, np.square(means - grand_mean))
        within = np.einsum("gj,gj->j", root_ss, root_ss)
        variance = ratio(between + within, self.n.sum(axis=0))
        is_constant = np.sqrt(variance) * unit < ROUNDED * np.abs(origin).ravel()
        for each in (means, root_ss, between, within):
            each[..., is_constant] = 0
        return ClassMeans(means, root_ss, between, within, unit)

    def log_variances(self) -> NDArray:
        """Return those of whole columns, whatever y has split them into."""
        if self.correlation is None:
            classes = self.standardised()
            n = self.n.sum(axis=0)
            root_ss = np.sqrt(classes.between + classes.within) * classes.unit
        else:
            n = self.n[0]
            root_ss = self.root_ss[0]
        with np.errstate(divide="ignore"):
            return 2 * np.log(root_ss) - np.log(np.maximum(n - 1, 1))


class ClassMeans(NamedTuple):
    """The terms of a one-way analysis of variance, in multiples of `unit`."""

    means: NDArray  # (n_classes, n_columns)
    root_ss: NDArray  # likewise
    between: NDArray  # the sum of squares between classes
    within: NDArray
    unit: NDArray

    @property
    def r_squared(self) -> NDArray:
        return ratio(self.between, self.between + self.within)


class SufficientStatistics(NamedTuple):
    """All that `partial_fit` needs of the rows so far."""

    moments: Moments
    sizes: NDArray  # of the classes or, for a numeric y, just the number of rows
    labels: NDArray | None = None  # of the classes
    declared: NDArray | None = None  # the only labels allowed, if the user gave them

    @classmethod
    def of(cls, moments: Moments, target: Target) -> "SufficientStatistics":
        if isinstance(target, Classes):
            return cls(moments, target.sizes, target.labels)
        return cls(moments, np.array([len(target.values)]))

    def to_arrays(self, source: NDArray | None = None) -> dict[str, NDArray | None]:
        """Return the form that fitted selectors store, whose keys must stay as they are.

        `source` is the column of the moments that stands for each feature, if they are fewer.
        """
        moments = self.moments
        anchor = moments.anchor
        offset = moments.offset
        if anchor.any():
            # An anchor is the value of some row, which a pickle should not give away. So it
            # becomes the mean, and the offset what rounding has left over (Knuth's
            # two-sum).
            mean = anchor + offset
            added = mean - anchor
            error = (anchor - (mean - added)) + (offset - added)
            anchor, offset = np.where(moments.n > 0, [mean, error], 0)
        stored = moments._replace(anchor=anchor, offset=offset)
        rest = {"sizes": self.sizes, "labels": self.labels, "declared": self.declared}
        return dict(zip(_STORED_MOMENTS, stored, strict=True), source=source, **rest)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "SufficientStatistics":
        moments = Moments(*(arrays[key] for key in _STORED_MOMENTS))
        if arrays["source"] is not None:
            moments = moments.columns(arrays["source"])
        return cls(moments, arrays["sizes"], arrays["labels"], arrays["declared"])


def log_factorial(counts: NDArray) -> NDArray:
    return special.gammaln(counts + 1)


def ratio(numerator: NDArray, denominator: NDArray) -> NDArray:
    """Divide, where the numerator is 0 whenever the denominator is; 0 / 0 gives 0."""
    return numerator / np.where(denominator == 0, 1, denominator)


def merge(a: Moments, b: Moments) -> Moments:
    """Return the moments of two sets of rows together."""
    n = a.n + b.n
    share = ratio(b.n, n)
    anchor = np.where(a.n > 0, a.anchor + a.offset, b.anchor + b.offset)
    mean_a = np.where(a.n > 0, a.anchor - anchor + a.offset, 0)
    difference = np.where(b.n > 0, b.anchor - anchor + b.offset - mean_a, 0)
    between = difference * np.sqrt(a.n * share)
    root_ss = np.hypot(np.hypot(a.root_ss, b.root_ss), between)
    correlation = None
    if a.correlation is not None and b.correlation is not None:
        correlation = (
            a.correlation * ratio(a.root_ss, root_ss).prod(axis=0)
            + b.correlation * ratio(b.root_ss, root_ss).prod(axis=0)
            + ratio(between, root_ss).prod(axis=0)
        )
    return Moments(n, anchor, mean_a + difference * share, root_ss, correlation)


def side_by_side(parts: Sequence[Moments]) -> Moments:
    """Join the moments of neighbouring columns. What can stay broadcast does."""
    if len(parts) == 1:
        return parts[0]
    n = parts[0].n
    if n.shape[1] > 1 or not all(np.array_equal(part.n, n) for part in parts):
        n = np.hstack([np.broadcast_to(part.n, part.offset.shape) for part in parts])
    height = max(len(part.anchor) for part in parts)
    correlations = [part.correlation for part in parts if part.correlation is not None]
    anchors = [np.broadcast_to(p.anchor, (height, p.anchor.shape[1])) for p in parts]
    offset = np.hstack([part.offset for part in parts])
    root_ss = np.hstack([part.root_ss for part in parts])
    correlation = np.concatenate(correlations) if correlations else None
    return Moments(n, np.hstack(anchors), offset, root_ss, correlation)


def two_pass_moments(block: NDArray) -> tuple[Moments, NDArray]:
    """Measure a dense block the slow, stable way. A constant column is exactly so.

    Also return the columns centred and scaled to length 1, with 0 in place of NaN.
    """
    values = along_longer_side(block).astype(float)
    refuse_infinite(values)
    missing = np.isnan(values)
    n = len(values) - missing.sum(axis=0)
    anchor = np.where(n > 0, np.fmax.reduce(values, axis=0), 0)
    with np.errstate(all="ignore"):
        values -= anchor
        values[missing] = 0
        extent = -values.min(axis=0)
        too_large = np.maximum(np.abs(anchor), extent) > _MAX_VALUE
        refuse_columns(too_large, "holds values beyond 1e300. Rescale it.")
        values = ratio(values, extent)
        mean = ratio(values.sum(axis=0), n)
        values -= mean
        values[missing] = 0
        length = np.sqrt(np.einsum("ij,ij->j", values, values))
    moments = Moments(*np.array([n, anchor, mean * extent, length * extent])[:, None])
    return moments, ratio(values, length)


def unit_columns(block: NDArray) -> NDArray:
    """Centre the columns and scale them to length 1."""
    return two_pass_moments(block)[1]


def unit_vector(y: NDArray) -> NDArray:
    """Centre a numeric target and scale it to length 1."""
    return unit_columns(y[:, None])[:, 0]


def two_pass_pair(x: NDArray, y: NDArray) -> tuple[Moments, Moments, NDArray]:
    """Return the stable moments of dense columns and of y, and their correlations.

    y is one column for all, or one for each. It is measured where x is not NaN.
    """
    of_x, unit_x = two_pass_moments(x)
    of_y, unit_y = two_pass_moments(np.where(np.isnan(x), np.nan, y))
    return of_x, of_y, np.einsum("ij,ij->j", unit_x, unit_y)
