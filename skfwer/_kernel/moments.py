"""Per-column moments that merge without loss across batches, tiles and chunks."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skfwer._data.matrix import refuse_columns, refuse_infinite


class Moments(NamedTuple):
    """Arrays of shape (n_groups, n_columns). Fitted selectors store them in this order.

    The groups are the classes. For a numeric target they are two, the column and y on
    the rows that the column has, and `correlation` relates them.

    A mean is `anchor + offset`, kept apart so that data around 1e9 keep their digits.
    `spread` is the root of the sum of squared deviations, which unlike the sum itself
    neither overflows nor underflows. `n` and `anchor` may be broadcast from one column
    or one row.
    """

    n: np.ndarray
    anchor: np.ndarray
    offset: np.ndarray
    spread: np.ndarray
    correlation: np.ndarray | None = None

    def columns(self, span: slice) -> "Moments":
        return Moments(
            self.n if self.n.shape[1] == 1 else self.n[:, span],
            self.anchor[:, span],
            self.offset[:, span],
            self.spread[:, span],
            None if self.correlation is None else self.correlation[span],
        )

    def regrouped(self, positions: np.ndarray, n_groups: int) -> "Moments":
        """Move the groups to `positions` among `n_groups`; the others are empty."""

        def move(values: np.ndarray) -> np.ndarray:
            moved = np.zeros((n_groups, values.shape[1]))
            moved[positions] = values
            return moved

        return Moments(*map(move, self[:4]))  # type: ignore[arg-type]

    def standardised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the means about a common origin, the spreads, and the unit of both.

        In that unit none is above 1.
        """
        if self.n.shape[1] == 1:
            largest = self.n.argmax()
            origin = self.anchor[largest % len(self.anchor)] + self.offset[largest]
        else:
            centres = self.anchor + self.offset
            origin = np.take_along_axis(centres, self.n.argmax(axis=0)[None], axis=0)
        means = self.offset + (self.anchor - origin)
        if not self.n.all():
            means *= self.n > 0
        scale = np.maximum(np.abs(means).max(axis=0), self.spread.max(axis=0))
        scale[scale == 0] = 1
        means /= scale
        return means, self.spread / scale, scale

    def varies(self) -> np.ndarray:
        """Mark the columns that are not constant."""
        if self.correlation is not None:
            return self.spread[0] > 0
        return np.add(*self.between_and_within()) > 0

    def between_and_within(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums of squares between and within groups, in a common unit."""
        means, spreads, _ = self.standardised()
        means -= ratio(np.einsum("gj,gj->j", self.n, means), self.n.sum(axis=0))
        between = np.einsum("gj,gj->j", self.n, np.square(means, out=means))
        return between, np.einsum("gj,gj->j", spreads, spreads)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, where the numerator is 0 whenever the denominator is; 0 / 0 gives 0."""
    return numerator / np.where(denominator == 0, 1, denominator)


def merge(a: Moments, b: Moments) -> Moments:
    """Return the moments of two sets of rows together (Chan, Golub and LeVeque)."""
    n = a.n + b.n
    share = ratio(b.n, n)
    anchor = np.where(a.n > 0, a.anchor + a.offset, b.anchor + b.offset)
    mean_a = np.where(a.n > 0, a.anchor - anchor + a.offset, 0)
    step = np.where(b.n > 0, b.anchor - anchor + b.offset - mean_a, 0)
    gap = step * np.sqrt(a.n * share)
    spread = np.hypot(np.hypot(a.spread, b.spread), gap)
    correlation = None
    if a.correlation is not None and b.correlation is not None:
        correlation = (
            a.correlation * ratio(a.spread, spread).prod(axis=0)
            + b.correlation * ratio(b.spread, spread).prod(axis=0)
            + ratio(gap, spread).prod(axis=0)
        )
    return Moments(n, anchor, mean_a + step * share, spread, correlation)


def side_by_side(parts: Iterable[Moments], panels: Sequence[slice]) -> Moments:
    """Join the moments of neighbouring columns, letting go of each part in turn."""
    whole: list[Any] = [None] * len(Moments._fields)
    for part, panel in zip(parts, panels, strict=True):
        if len(panels) == 1:
            return part
        whole[0] = _place_counts(whole[0], part.n, panel, panels[-1].stop)
        for field, values in enumerate(part[1:], start=1):
            if values is not None:
                whole[field] = _place(whole[field], values, panel, panels[-1].stop)
    return Moments(*whole)


def _place(whole: Any, part: np.ndarray, panel: slice, n_columns: int) -> np.ndarray:
    if whole is None:
        whole = np.zeros((*part.shape[:-1], n_columns))
    shape = np.broadcast_shapes(whole.shape, (*part.shape[:-1], n_columns))
    if whole.shape != shape:
        whole = np.broadcast_to(whole, shape).copy()
    whole[..., panel] = part
    return whole


def _place_counts(
    whole: Any, n: np.ndarray, panel: slice, n_columns: int
) -> np.ndarray:
    """Keep one column of counts for as long as all the columns agree."""
    if whole is None or (whole.shape == n.shape == (len(n), 1) and (whole == n).all()):
        return n if n.shape[1] == 1 else _place(None, n, panel, n_columns)
    return _place(whole, n, panel, n_columns)


def two_pass_moments(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure a dense block the slow, stable way. A constant column is exactly so.

    Returns n, anchor, offset and spread as the rows of one array, and the columns
    centred and scaled to length 1, with 0 in place of NaN.
    """
    refuse_infinite(block)
    values = block.astype(float)
    missing = np.isnan(values)
    n = len(values) - missing.sum(axis=0)
    anchor = np.where(n > 0, np.fmax.reduce(values, axis=0), 0)
    with np.errstate(all="ignore"):
        values -= anchor
        values[missing] = 0
        extent = -values.min(axis=0)
        # Merging and comparing classes need some room below the largest float.
        too_large = np.maximum(np.abs(anchor), extent) > 1e300
        refuse_columns(too_large, "holds values beyond 1e300. Rescale it.")
        values = ratio(values, extent)
        mean = ratio(values.sum(axis=0), n)
        values -= mean
        values[missing] = 0
        length = np.sqrt(np.einsum("ij,ij->j", values, values))
    return np.array([n, anchor, mean * extent, length * extent]), ratio(values, length)


def unit_vector(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as `two_pass_moments` for a target."""
    if np.abs(y).max() > 1e299:
        raise ValueError("y holds values beyond 1e299. Rescale it.")
    summary, unit = two_pass_moments(y[:, None])
    return summary, unit[:, 0]


def two_pass_pair(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stable moments of dense columns and of y, and their correlations.

    y is one column for all, or one for each. It is measured where x is not NaN.
    """
    of_x, unit_x = two_pass_moments(x)
    of_y, unit_y = two_pass_moments(np.where(np.isnan(x), np.nan, y))
    return np.stack([of_x, of_y], axis=1), np.einsum("ij,ij->j", unit_x, unit_y)
