"""Two ways to score columns under many permutations: refit, or use a formula in a few sums.

Most tests depend on y only through sums such as sum_i x_i [y_i = class]. One matrix product
gives those for many permutations at once, which is 8 to 24 times faster than calling the score.

A p-value then costs far more than its sums. So a coarse table bounds -log p from both sides,
and exact p-values are computed only where the bounds leave it open whether they matter.
Without the bounds a permutation test takes 2 to 36 times as long.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import stop_if_cancelled
from skfwer._compute.tails import one_sided
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Pair,
    dense,
    gather_columns,
    slices,
)
from skfwer._input.target import Classes
from skfwer._score import Score, Statistics
from skfwer._warnings import warnings_ignored

# These change results.

# A difference below this share of its terms has lost too many digits to tie with the observed
# statistic, so that cell is refitted.
ILL_CONDITIONED = 1e-4

# These change only speed or memory.

# The sums grow with the classes and a refit does not. From here on the refit is the faster.
MAX_SUMMED_CLASSES = 65
# On more, copying the columns takes longer than calling the score.
_MAX_STACKED_ROWS = 512
# Read as an integer, a positive float rises with its logarithm: its exponent comes first,
# and then its 52 bits of mantissa. Keeping 5 of those gives 32 bins to each power of 2, at
# a tenth of the cost of np.log.
_DROPPED_BITS = 52 - 5


# P-values from (statistic, size, df). They must fall as the statistic rises, and as the
# size does.
Tail = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
# Functions of y, as rows, and the functions of X that they multiply.
Product = tuple[NDArray, Block]


class Scale(Protocol):
    """A decreasing map from statistics to p-values, which is the same for all columns."""

    def __call__(self, statistic: NDArray) -> NDArray: ...

    def bounds(self, statistic: NDArray) -> Pair: ...


@dataclass(frozen=True)
class MinusPValue:
    """The scale on which any statistics can be compared: minus their p-values."""

    def __call__(self, statistic: NDArray) -> NDArray:
        return -statistic

    def bounds(self, statistic: NDArray) -> Pair:
        with np.errstate(divide="ignore"):
            exact = -np.log(-statistic)
        return exact, exact.copy()


class OnOneScale(NamedTuple):
    """Statistics that can be compared between columns as they are."""

    statistic: NDArray
    scale: Scale = MinusPValue()

    def bounds(self) -> Pair:
        return self.scale.bounds(self.statistic)

    def pvalues(self, at: NDArray) -> NDArray:
        return self.scale(self.statistic.take(at))


class Refitted:
    """Call the score once for each permutation. That serves any score."""

    def __init__(self, score: Score, X: Block, columns: NDArray) -> None:
        self.score = score
        self.X = X
        self.columns = columns
        self.cost = len(columns)

    def statistics(self, permutations: NDArray) -> Statistics:
        return OnOneScale(-self.refit(self.columns, permutations))

    def refit(self, columns: NDArray, permutations: NDArray) -> NDArray:
        """Return a row of p-values for each permutation. NaN counts as 1."""
        block = gather_columns(self.X, columns)
        pvalues = []
        with warnings_ignored():
            for rows in permutations:
                stop_if_cancelled()
                pvalues.append(self.pvalues_given(block, rows))
        return np.fmin(pvalues, 1)

    def pvalues_given(self, block: Block, rows: NDArray) -> NDArray:
        permuted = replace(self.score, target=self.score.target.take(rows))  # type: ignore[type-var]
        return permuted.compute(block).pvalue


class Stacked(Refitted):
    """On few rows a call costs more than its arithmetic, so one call serves many permutations.

    It gets copies of the columns, with the rows moved back by each permutation.
    """

    def statistics(self, permutations: NDArray) -> Statistics:
        shape = len(permutations), len(self.columns)
        pvalues = self.refit_cells(permutations, np.arange(shape[0] * shape[1]))
        return OnOneScale(-pvalues.reshape(shape))

    def refit_cells(self, permutations: NDArray, cells: NDArray) -> NDArray:
        """Return the p-values at these flat positions among permutations by columns."""
        permutation, column = np.divmod(cells, len(self.columns))
        pvalues = np.empty(len(cells))
        n_rows = self.X.shape[0]
        if n_rows > _MAX_STACKED_ROWS:
            for number in np.unique(permutation):
                own = permutation == number
                rows = permutations[[number]]
                pvalues[own] = self.refit(self.columns[column[own]], rows)[0]
            return pvalues
        inverses = permutations.argsort(axis=1) if len(cells) else permutations
        for at in slices(len(cells), BLOCK_ELEMENTS // n_rows):
            stop_if_cancelled()
            distinct, which = np.unique(column[at], return_inverse=True)
            block = dense(gather_columns(self.X, self.columns[distinct]))
            copies = block[inverses[permutation[at]].T, which]
            pvalues[at] = self.score.compute(copies).pvalue
        return np.fmin(pvalues, 1)


class Cells(NamedTuple):
    """What a formula gives for each permutation and column."""

    statistic: NDArray
    size: NDArray  # such as the number of rows
    ill_conditioned: NDArray  # a mask of those that must be refitted
    effect: NDArray  # any number with the sign of the effect


class FromSums(Stacked):
    """A subclass lists the sums that it needs, and gives the formula."""

    products: list[Product]
    tail: Tail
    df: int

    def formula(self, *sums: NDArray) -> Cells:
        """Take one array for each product, of shape (functions of y, permutations, columns)."""
        raise NotImplementedError

    def sums(self, permutations: NDArray) -> list[NDArray]:
        sums = []
        for of_y, of_x in self.products:
            permuted = of_y.take(permutations, axis=1).reshape(-1, of_y.shape[1])
            product = np.ascontiguousarray(permuted @ of_x)
            sums.append(product.reshape(len(of_y), len(permutations), -1))
        return sums

    def statistics(self, permutations: NDArray) -> Statistics:
        with np.errstate(all="ignore"):
            cells = self.formula(*self.sums(permutations))
        statistic, size, ill_conditioned, effect = cells
        if self.score.side:  # only a refit can tell no effect from no test
            ill_conditioned = ill_conditioned | (statistic == 0)
        if ill_conditioned.any():
            statistic[ill_conditioned] = 0
            if size.shape == statistic.shape:  # it changes with the permutation
                size = np.where(ill_conditioned, 1, size)
        cells = Cells(statistic, size, ill_conditioned, effect)
        return _SummedStatistics(self, permutations, cells)


class _SummedStatistics(NamedTuple):
    source: FromSums
    permutations: NDArray
    cells: Cells

    def bounds(self) -> Pair:
        source = self.source
        cells = self.cells
        low, high = log_bounds(source.tail, source.df, cells.statistic, cells.size)
        side = source.score.side
        if side:
            low, high = one_sided_bounds(low, high, side * cells.effect)
        if cells.ill_conditioned.any():
            low[cells.ill_conditioned] = 0
            high[cells.ill_conditioned] = np.inf
        return low, high

    def pvalues(self, at: NDArray) -> NDArray:
        source = self.source
        cells = self.cells
        size = cells.size.take(at % cells.size.size)
        pvalues = source.tail(cells.statistic.take(at), size, source.df)
        side = source.score.side
        if side:
            pvalues = one_sided(pvalues, side * cells.effect.take(at))
        again = np.flatnonzero(cells.ill_conditioned.take(at))
        pvalues[again] = source.refit_cells(self.permutations, at[again])
        return pvalues


def is_ill_conditioned(r_squared: NDArray, y_squares: NDArray | float = 1) -> NDArray:
    """`y_squares` is the share of the sum of squares of y that the observed rows keep."""
    return ~(r_squared < 1 - ILL_CONDITIONED) | (y_squares < ILL_CONDITIONED)


def counts_by_class(target: Classes, *marks: Block | None) -> list[Product]:
    """Return the products that count the marks, if any, in each class but the first."""
    others = target.indicators()[1:]
    return [(others.astype(each.dtype), each) for each in marks if each is not None]


def class_sizes(target: Classes, n: NDArray, missing: NDArray | None = None) -> NDArray:
    """`missing` counts the NaN in each class but the first."""
    sizes = target.sizes[:, None, None].astype(float)
    if missing is None:
        return sizes
    others = sizes[1:] - missing
    return np.concatenate([(n - add_up(others))[None], others])


def add_up(sums: NDArray) -> NDArray:
    """Sum over the first axis, with no copy if it has one entry, as it has for two classes."""
    return sums[0] if len(sums) == 1 else sums.sum(axis=0)


def _bin_of(values: NDArray) -> NDArray:
    return values.view(np.int64) >> _DROPPED_BITS


def _lower_edge(bins: NDArray) -> NDArray:
    return (bins << _DROPPED_BITS).view(float)


# The table spans the R² of a null column on 60 million rows to far beyond that of a perfect
# fit.
_FIRST_BIN, _LAST_BIN = _bin_of(np.array([2.0**-26, 2.0**6]))


def log_bounds(tail: Tail, df: int, statistic: NDArray, size: NDArray) -> Pair:
    """Return a lower and an upper bound on -log `tail(statistic, size, df)`.

    That rises with both arguments, so the bounds are opposite corners of a cell of the table.
    """
    size_bins = _bin_of(np.maximum(size, 0.5))
    first = int(size_bins.min())
    last = int(size_bins.max())
    table = np.array([_table_row(tail, df, row) for row in range(first, last + 2)])
    width = table.shape[1]
    cells = _bin_of(statistic)
    np.clip(cells, _FIRST_BIN, _LAST_BIN, out=cells)
    size_bins *= width
    size_bins -= first * width + _FIRST_BIN
    cells += size_bins
    upper_corners = table.ravel()[width + 1 :]
    return table.take(cells, mode="clip"), upper_corners.take(cells, mode="clip")


def one_sided_bounds(low: NDArray, high: NDArray, direction: NDArray) -> Pair:
    """Halve the p-values where `direction` is positive. The others are a half or more."""
    inside = direction > 0
    half = np.float32(np.log(2))
    return np.where(inside, low + half, 0), np.where(inside, high + half, half)


@lru_cache(maxsize=2048)
def _table_row(tail: Tail, df: int, size_bin: int) -> NDArray:
    """Return -log p at the lower edge of each bin. The outer bins are open."""
    edges = _lower_edge(np.arange(_FIRST_BIN, _LAST_BIN + 2))
    size = _lower_edge(np.array([size_bin]))
    with np.errstate(all="ignore"):
        row = -np.log(tail(edges, size.repeat(len(edges)), df))
    row = np.maximum.accumulate(np.where(np.isnan(row), np.inf, row))
    row[0] = 0
    row[-1] = np.inf
    return row.astype(np.float32)


class ColumnMap(Protocol):
    """An increasing map of -log p for each column, which takes 0 to 0."""

    def __call__(self, columns: NDArray, log_evidence: NDArray) -> NDArray: ...


class Weighting(NamedTuple):
    """The map from p to min(1, p / weight)."""

    weights: NDArray

    def __call__(self, columns: NDArray, log_evidence: NDArray) -> NDArray:
        with np.errstate(all="ignore"):  # a weight may be 0, and so may its p-value
            log_weights = np.log(self.weights[columns]).astype(log_evidence.dtype)
            shifted = log_evidence + log_weights
            return np.fmax(np.where(log_evidence > 0, shifted, 0), 0)


def mapped_pvalues(by: ColumnMap, columns: NDArray, pvalues: NDArray) -> NDArray:
    with np.errstate(divide="ignore"):
        return np.exp(-by(columns, -np.log(pvalues)))


class Mapped(NamedTuple):
    """Statistics whose p-values pass through a map: weights, or prepivoting."""

    statistics: Statistics
    column_map: ColumnMap
    columns: NDArray  # as the map numbers them

    def bounds(self) -> Pair:
        low, high = (self.column_map(self.columns, b) for b in self.statistics.bounds())
        high *= 1 + 1e-4  # since the bounds have single precision
        return low, high

    def pvalues(self, at: NDArray) -> NDArray:
        columns = self.columns[at % len(self.columns)]
        return mapped_pvalues(self.column_map, columns, self.statistics.pvalues(at))
