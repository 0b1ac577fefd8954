"""The marginal distribution of each column: all that a permutation of y leaves fixed.

A column is standardised to z, and cut into 32 bins of equal width in z / (4 + |z|). They are
narrow near the mean and wide far out, so an outlier gets a bin of its own. Each bin then stands
at the mean of its values. A column with few distinct values, such as a count, is kept exactly.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks
from skfwer._compute.moments import ratio
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Pair,
    Sparse,
    along_longer_side,
    column_ranges,
    slices,
    stored_columns,
)

# These change results.

N_BINS = 32  # more would move the tails by a few percent, and cost time in proportion
_KNEE = 4  # standard deviations, beyond which the bins widen quickly
# These offsets, in bin widths, keep the middle of symmetric data off the edge of a bin.
BIN_START = 0.03
BIN_SLACK = 0.17


class Margins(NamedTuple):
    """Discrete distributions, one in each row: ascending values, and how often each occurs.

    Each has mean 0 and variance 1.
    """

    counts: NDArray
    values: NDArray
    # How far the commonest value stands from the next; 0 if continuous.
    spacing: NDArray
    on_lattice: NDArray  # whether all values are whole spacings apart

    @classmethod
    def of_bins(
        cls, counts: NDArray, sums: NDArray, within: NDArray | None = None
    ) -> "Margins":
        """Put each bin at its mean. `within` is the within-bin share of the variance.

        By default that is what the bins lack of a variance of 1.
        """
        counts, sums = _without_empty_bins(counts, sums)
        n = counts.sum(axis=1)
        means = ratio(sums, counts)
        means -= ratio(sums.sum(axis=1), n)[:, None]
        variance = ratio(np.einsum("jb,jb,jb->j", counts, means, means), n)
        if within is None:
            within = np.maximum(1 - variance, 0)
        values = ratio(means, np.sqrt(variance)[:, None]) * (counts > 0)

        commonest = counts == counts.max(axis=1, keepdims=True)
        place = np.where(commonest, np.abs(values), np.inf).argmin(axis=1)
        distances = np.abs(values - values[np.arange(len(n)), place, None])
        distances *= counts > 0
        spacing = np.where(distances > 0, distances, np.inf).min(axis=1)
        spacing[np.isinf(spacing)] = 0
        on_lattice = (within < 1e-12) & (spacing > 0)
        steps = distances[on_lattice] / spacing[on_lattice, None]
        on_lattice[on_lattice] = (np.abs(steps - steps.round()) < 1e-6).all(axis=1)
        # Evenly filled bins are sqrt(12) standard deviations wide, which leaves no space.
        clear = np.maximum(spacing - np.sqrt(12 * within), 0)
        spacing = np.where(on_lattice, spacing, clear)
        return cls(counts, values, spacing, on_lattice)

    @classmethod
    def of_columns(cls, block: Block) -> "Margins":
        binned = histograms(block, np.zeros(block.shape[0], np.uint8), 1)
        return cls.of_bins(binned.bin_sizes, binned.bin_sums)

    @classmethod
    def of_indicator(cls, ones: NDArray, n: NDArray) -> "Margins":
        counts = np.column_stack([n - ones, ones]).astype(float)
        spacing = n / np.sqrt(counts.prod(axis=1))
        values = np.column_stack([-ones, n - ones]) * (spacing / n)[:, None]
        return cls(counts, values, spacing, np.ones(len(spacing), dtype=bool))

    def take(self, at: NDArray) -> "Margins":
        return Margins(*(field[at] for field in self))

    def compact(self) -> "Margins":
        counts, values = _without_empty_bins(self.counts, self.values)
        return self._replace(counts=counts, values=values)

    def resized(self, n: float | NDArray) -> "Margins":
        """Scale the counts to a total of n. They need not stay whole."""
        counts = self.counts * ratio(np.asarray(n), self.counts.sum(axis=1))[:, None]
        return self._replace(counts=counts, on_lattice=np.zeros_like(self.on_lattice))

    def times(self, signs: NDArray) -> "Margins":
        """Mirror the variables whose sign is negative."""
        keep = signs[:, None] >= 0
        counts = np.where(keep, self.counts, self.counts[:, ::-1])
        values = np.where(keep, self.values, -self.values[:, ::-1])
        return self._replace(counts=counts, values=values)

    def skewness(self) -> NDArray:
        cubes = np.einsum("jb,jb,jb->j", self.counts, self.values**2, self.values)
        return cubes / self.counts.sum(axis=1)

    def kurtosis(self) -> NDArray:
        """Return the excess over a normal variable's."""
        fourths = np.einsum("jb,jb->j", self.counts, np.square(self.values**2))
        return ratio(fourths, self.counts.sum(axis=1)) - 3


def _without_empty_bins(counts: NDArray, sums: NDArray) -> Pair:
    """Counts and rare values fill few of the bins, and a saddlepoint pays for each."""
    empty = counts == 0
    width = max(counts.shape[1] - empty.sum(axis=1).min(initial=counts.shape[1]), 2)
    if 4 * width > 3 * counts.shape[1]:
        return counts, sums
    occupied_first = empty.argsort(axis=1, kind="stable")[:, :width]
    kept = np.arange(len(counts))[:, None], occupied_first
    return counts[kept], sums[kept]


class Histograms(NamedTuple):
    """A contingency table of bins by classes for each column, with its totals.

    The sums are of the column standardised to mean 0 and variance 1. NaN is left out.
    """

    table: NDArray  # (n_columns, n_bins, n_classes) of counts, with the bins ascending
    bin_sizes: NDArray  # (n_columns, n_bins)
    bin_sums: NDArray
    class_sizes: NDArray  # (n_columns, n_classes)
    class_sums: NDArray
    products: NDArray  # (n_columns,): the sums of x y, or 0 if y was not given


def histograms(
    block: Block, codes: NDArray, n_classes: int, y: NDArray | None = None
) -> Histograms:
    if not isinstance(block, np.ndarray):
        return _histograms(_SparseValues(block), codes, n_classes, y)
    few_columns = slices(block.shape[1], max(BLOCK_ELEMENTS // 4 // len(block), 16))
    blocks = (_DenseValues(block[:, at]) for at in few_columns)
    return join_blocks([_histograms(each, codes, n_classes, y) for each in blocks])


class _DenseValues:
    """The values that a block stores, and how to relate them to its rows and columns."""

    def __init__(self, block: NDArray) -> None:
        self.block = self.values = along_longer_side(block)
        self.n_zeros = np.zeros(1, int)

    def of_column(self, by_column: NDArray) -> NDArray:
        return by_column

    def of_row(self, by_row: NDArray) -> NDArray:
        return by_row[:, None]

    def total(self, a: NDArray, b: NDArray | None = None) -> NDArray:
        return a.sum(axis=0) if b is None else np.einsum("ij,ij->j", a, b)


class _SparseValues:
    def __init__(self, block: Sparse) -> None:
        self.block = block
        self.values = block.data
        self.columns = stored_columns(block)
        self.n_zeros = block.shape[0] - np.diff(block.indptr)  # that are not stored

    def of_column(self, by_column: NDArray) -> NDArray:
        return by_column[self.columns]

    def of_row(self, by_row: NDArray) -> NDArray:
        return by_row[self.block.indices]

    def total(self, a: NDArray, b: NDArray | None = None) -> NDArray:
        return np.bincount(self.columns, a if b is None else a * b, len(self.n_zeros))


_Values = _DenseValues | _SparseValues


def _histograms(
    stored: _Values, codes: NDArray, n_classes: int, y: NDArray | None
) -> Histograms:
    low, high = column_ranges(stored.block)
    extent = np.where(high > low, np.maximum(high - low, 1e-300), 1)
    # Brought into [0, 1] first, so that no square overflows and no sum cancels.
    values = np.subtract(stored.values, stored.of_column(low), dtype=float)
    values *= stored.of_column(1 / extent)
    n = np.full(len(low), len(codes))
    total = stored.total(values)
    missing = None
    if np.isnan(total).any():
        missing = np.isnan(values)
        values[missing] = 0
        n = n - stored.total(missing)
        total = stored.total(values)
    zero = np.where(stored.n_zeros > 0, -low * (1 / extent), 0)
    mean = ratio(total + stored.n_zeros * zero, n)
    squares = stored.total(values, values) + stored.n_zeros * zero**2
    std = np.sqrt(np.maximum(ratio(squares, n) - mean**2, 0))
    std[std == 0] = 1

    grid = _grid(mean, std)
    bins = _bins(values, *map(stored.of_column, grid))
    if missing is not None:
        bins[missing] = N_BINS
    shape = len(low), N_BINS + 1, n_classes
    bins *= n_classes
    bins += stored.of_row(codes.astype(np.int32))
    # The position of each value's cell in the flattened table. It has the memory order of the
    # values, so both are flattened alike with no copy.
    cells = bins + stored.of_column(np.arange(len(low)) * shape[1] * n_classes)
    cells = cells.ravel(order="K")
    flat = values.ravel(order="K")
    table = np.bincount(cells, None, np.prod(shape)).reshape(shape).astype(float)
    # bincount returns integers for a sparse block that stores nothing.
    cell_sums = np.asarray(np.bincount(cells, flat, table.size), float).reshape(shape)
    if stored.n_zeros.any():
        at_zero = np.arange(len(low)), _bins(zero, *grid)
        unstored = np.bincount(codes, minlength=n_classes) - np.einsum("jbg->jg", table)
        table[at_zero] += unstored
        cell_sums[at_zero] += unstored * zero[:, None]
    table = table[:, :N_BINS]
    cell_sums = cell_sums[:, :N_BINS]

    # These add over the classes g or the bins b. On short axes einsum is faster than sum.
    bin_sizes = np.einsum("jbg->jb", table)
    class_sizes = np.einsum("jbg->jg", table)
    centre = mean[:, None]
    scale = std[:, None]
    bin_sums = (np.einsum("jbg->jb", cell_sums) - bin_sizes * centre) / scale
    class_sums = (np.einsum("jbg->jg", cell_sums) - class_sizes * centre) / scale
    products = np.zeros(len(low))
    if y is not None:
        y_stored = stored.of_row(y)
        y_missing = 0 if missing is None else stored.total(missing, y_stored)
        products = stored.total(values, y_stored) - mean * (y.sum() - y_missing)
        if stored.n_zeros.any():
            products += zero * (y.sum() - stored.total(y_stored))
    return Histograms(
        table, bin_sizes, bin_sums, class_sizes, class_sums, products / std
    )


def _grid(mean: NDArray, std: NDArray) -> list[NDArray]:
    """Return the arguments of `_bins` that spread the bins over [0, 1]."""
    knee = _KNEE * std
    low = -mean / (knee + mean)
    high = (1 - mean) / (knee + 1 - mean)
    slope = (N_BINS - BIN_SLACK) / (high - low)
    return [mean, *np.array([knee, slope, BIN_START - low * slope], np.float32)]


def _bins(
    values: NDArray, mean: NDArray, knee: NDArray, slope: NDArray, intercept: NDArray
) -> NDArray:
    """Return floor(slope d / (knee + |d|) + intercept), for d = value - mean."""
    place = np.empty_like(values, np.float32)
    np.subtract(values, mean, out=place, casting="same_kind")
    size = np.abs(place)
    size += knee
    place /= size
    place *= slope
    place += intercept
    return place.astype(np.int32)
