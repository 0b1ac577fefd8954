"""Group the values of each column into a few bins, and count them by class."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix, spans, stored_columns
from skfwer._kernel.moments import ratio
from skfwer._kernel.shape import extremes
from skfwer._utils.threads import buffer

N_BINS = 32
_TILE_ELEMENTS = 2**17


class Histograms(NamedTuple):
    """Of columns scaled to mean 0 and variance 1. NaN is left out."""

    counts: np.ndarray  # (n_columns, n_bins, n_classes), with the bins ascending
    sums: np.ndarray  # of the values that were counted there
    products: np.ndarray  # (n_columns,): the sums of x y, or 0 if y was not given


def histograms(
    block: Matrix, codes: np.ndarray, n_classes: int, *, y: np.ndarray | None = None
) -> Histograms:
    """The block is dense or CSC. Its bins are narrow near the mean, and wide far out."""
    if sparse.issparse(block):
        return _histograms(block, codes, n_classes, y)
    tiles = spans(block.shape[1], max(_TILE_ELEMENTS // len(block), 16))
    parts = [_histograms(block[:, at], codes, n_classes, y) for at in tiles]
    return Histograms(*map(np.concatenate, zip(*parts, strict=True)))


def _histograms(
    block: Matrix, codes: np.ndarray, n_classes: int, y: np.ndarray | None
) -> Histograms:
    cells = _Sparse(block) if sparse.issparse(block) else _Dense(block)
    low, high = extremes(block)
    extent = np.where(high > low, np.maximum(high - low, 1e-300), 1)
    # Brought into [0, 1] first, so that no square overflows and no sum cancels.
    values = buffer("values", cells.values.shape)
    np.subtract(cells.values, cells.of_column(low), out=values)
    values *= cells.of_column(1 / extent)
    n, total, missing = np.full(len(low), block.shape[0]), cells.total(values), None
    if np.isnan(total).any():
        missing = np.isnan(values)
        values[missing] = 0
        n, total = n - cells.total(missing), cells.total(values)
    zero = np.where(cells.n_zeros > 0, -low * (1 / extent), 0)
    mean = ratio(total + cells.n_zeros * zero, n)
    squares = cells.total(values, values) + cells.n_zeros * zero**2
    deviation = np.sqrt(np.maximum(ratio(squares, n) - mean**2, 0))
    grid = _Grid(mean, np.where(deviation > 0, deviation, 1))

    bins = grid.bins(values, cells.of_column)
    if missing is not None:
        bins[missing] = N_BINS
    shape = len(low), N_BINS + 1, n_classes
    bins *= n_classes
    bins += cells.of_row(codes.astype(np.int32))
    keys = buffer("keys", values.shape, np.intp)
    np.add(bins, cells.of_column(np.arange(len(low)) * shape[1] * n_classes), out=keys)
    counts, sums = (
        np.bincount(keys.ravel(), weights, np.prod(shape))
        .reshape(shape)
        .astype(float, copy=False)
        for weights in (None, values.ravel())
    )
    if np.any(cells.n_zeros):
        at_zero = np.arange(len(low)), grid.bins(zero, np.asarray)
        unstored = np.bincount(codes, minlength=n_classes) - counts.sum(axis=1)
        counts[at_zero] += unstored
        sums[at_zero] += unstored * zero[:, None]
    counts, sums = counts[:, :N_BINS], sums[:, :N_BINS]
    sums = (sums - counts * mean[:, None, None]) / grid.deviation[:, None, None]
    if y is None:
        return Histograms(counts, sums, np.zeros(len(low)))
    y_cells = cells.of_row(y)
    y_missing = 0 if missing is None else cells.total(missing, y_cells)
    products = cells.total(values, y_cells) - mean * (y.sum() - y_missing)
    if np.any(cells.n_zeros):
        products += zero * (y.sum() - cells.total(y_cells))
    return Histograms(counts, sums, products / grid.deviation)


class _Grid(NamedTuple):
    """Bins on [0, 1] of equal width in z / (4 + |z|), for the standardised value z."""

    mean: np.ndarray
    deviation: np.ndarray

    def bins(self, values: np.ndarray, of_column: Any) -> np.ndarray:
        knee = 4 * self.deviation
        low = -self.mean / (knee + self.mean)
        high = (1 - self.mean) / (knee + 1 - self.mean)
        # The odd margins keep the middle of symmetric data off the edge of a bin.
        slope = (N_BINS - 0.17) / (high - low)
        place, size = buffer("places", (2, *values.shape), np.float32)
        np.subtract(values, of_column(self.mean), out=place, casting="same_kind")
        np.abs(place, out=size)
        size += of_column(knee.astype(np.float32))
        place /= size
        place *= of_column(slope.astype(np.float32))
        place += of_column((0.03 - low * slope).astype(np.float32))
        bins = size.view(np.int32)
        bins[...] = place
        return bins


class _Dense:
    n_zeros: Any = 0  # that are not stored

    def __init__(self, block: np.ndarray) -> None:
        self.values = block

    def of_column(self, by_column: np.ndarray) -> np.ndarray:
        return by_column

    def of_row(self, by_row: np.ndarray) -> np.ndarray:
        return by_row[:, None]

    def total(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        return a.sum(axis=0) if b is None else np.einsum("ij,ij->j", a, b)


class _Sparse:
    def __init__(self, block: Matrix) -> None:
        self.block, self.values, self.columns = block, block.data, stored_columns(block)
        self.n_zeros = block.shape[0] - np.diff(block.indptr)

    def of_column(self, by_column: np.ndarray) -> np.ndarray:
        return by_column[self.columns]

    def of_row(self, by_row: np.ndarray) -> np.ndarray:
        return by_row[self.block.indices]

    def total(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.columns, a if b is None else a * b, len(self.n_zeros))
