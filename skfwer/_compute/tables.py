"""Contingency tables of columns whose values are labels, and the indicators of their levels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.blocks import map_blocks
from skfwer._compute.moments import ratio
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Pair,
    column_ranges,
    column_totals,
    dense,
    gather_columns,
    refuse_infinite,
    stored_columns,
    with_data,
)
from skfwer._input.target import Classes, Numbers

# These change results.

_CONSTANT = 1e-10  # a share of the variance of y that is no more than rounding

# These change only speed or memory.

# With more, most of each indicator is 0, and a sparse product wins.
_MAX_DENSE_LEVELS = 4
_MAX_SMALL_CODE = 64  # so that the difference of two codes fits in int8


@dataclass(frozen=True)
class Tables:
    """The contingency tables of a block, stacked: a row for each value that occurs."""

    counts: NDArray  # (n_table_rows, n_classes)
    column: NDArray  # which column each row belongs to, ascending
    value: NDArray
    n_columns: int

    def total(self, weights: NDArray | None = None) -> NDArray:
        """Add up one number for each table row, by column; by default, count rows."""
        return np.bincount(self.column, weights, minlength=self.n_columns)

    def class_totals(self) -> NDArray:
        return np.column_stack([self.total(counts) for counts in self.counts.T])

    def merged(self, other: "Tables") -> "Tables":
        """Return the tables of both sets of rows together."""
        column = np.r_[self.column, other.column]
        value = np.r_[self.value, other.value]
        order = np.lexsort((value, column))
        is_new = (np.diff(column[order], prepend=-1) > 0) | (
            np.diff(value[order], prepend=0) != 0
        )
        starts = np.flatnonzero(is_new)
        counts = np.vstack([self.counts, other.counts])[order]
        if len(starts):
            counts = np.add.reduceat(counts, starts)
        return Tables(
            counts, column[order[starts]], value[order[starts]], self.n_columns
        )


def count_tables(block: Block, target: Classes | None = None) -> Tables:
    """Count the rows of each class at each value. With no target, all are one class."""
    refuse_infinite(block)
    target = target or Classes.single(block.shape[0])
    n_columns = block.shape[1]
    n_classes = len(target.labels)
    if isinstance(block, np.ndarray):
        values = block
        columns = np.arange(n_columns)
        codes = target.values[:, None]
    else:
        values = block.data
        columns = stored_columns(block)
        codes = target.values[block.indices]

    levels, level_of = _levels(values)
    # The default integer may have 32 bits, which these numbers can pass.
    cells = columns.astype(np.int64) * len(levels) + level_of
    zero_cells = np.arange(n_columns, dtype=np.int64) * len(levels) + np.searchsorted(
        levels, 0
    )
    if n_columns * len(levels) * n_classes <= 4 * BLOCK_ELEMENTS:
        possible = np.arange(n_columns * len(levels))
    else:  # too many possible cells to lay out, so number those that occur
        possible = np.union1d(cells, zero_cells)
        cells, zero_cells = (np.searchsorted(possible, c) for c in (cells, zero_cells))
    keys = (cells * n_classes + codes).ravel()
    counts = np.bincount(keys, minlength=len(possible) * n_classes)
    counts = counts.reshape(-1, n_classes)
    column = possible // len(levels)
    value = levels[possible % len(levels)]

    if sparse.issparse(block):
        stored = Tables(counts, column, value, n_columns).class_totals()
        counts[zero_cells] += target.sizes - stored.astype(int)
    keep = counts.any(axis=1) & (value == value)
    return Tables(counts[keep], column[keep], value[keep], n_columns)


class LevelSums(NamedTuple):
    """The sums of y at each level of each column, on whose rows y has mean 0 and length 1."""

    column: NDArray
    sizes: NDArray
    sums: NDArray
    n: NDArray  # for each column: its observed rows


def level_sums(block: Block, y: NDArray) -> LevelSums:
    """The block holds the codes 0, 1, ... or NaN, and y has mean 0 and length 1."""
    n_rows, n_columns = block.shape
    if isinstance(block, np.ndarray):
        codes = block
        columns = np.arange(n_columns)
        weights = np.repeat(y, n_columns)
    else:
        codes = block.data
        columns = stored_columns(block)
        weights = y[block.indices]
    # Each column gets a slot for each level, and a last one for NaN.
    n_slots = column_ranges(block)[1].astype(np.intp) + 2
    first = n_slots.cumsum() - n_slots
    last = n_slots.cumsum() - 1
    keys = np.where(np.isnan(codes), last[columns], codes + first[columns])
    add_up = partial(np.bincount, keys.astype(np.intp).ravel(), minlength=n_slots.sum())
    sizes, sums, squares = np.array(
        [add_up(), add_up(weights), add_up(weights**2)], float
    )
    if not isinstance(block, np.ndarray):  # the zeros that are not stored
        sizes[first] += n_rows - np.add.reduceat(sizes, first)
        sums[first] -= np.add.reduceat(sums, first)
    n = n_rows - sizes[last]
    mean = ratio(-sums[last], n)
    y_squares = 1 - squares[last] - n * mean**2
    scale = np.where(y_squares > _CONSTANT, y_squares, np.inf) ** -0.5
    sizes[last] = 0
    column = np.repeat(np.arange(n_columns), n_slots)[sizes > 0]
    sums = sums[sizes > 0]
    sizes = sizes[sizes > 0]
    return LevelSums(column, sizes, (sums - sizes * mean[column]) * scale[column], n)


def powers_by_level(block: Block, target: Numbers) -> Tables:
    """Return tables that hold, for each level, its rows and their sums of y and of y²."""
    y = target.values
    tables = []
    for j, codes in enumerate(dense(block).T):
        observed = ~np.isnan(codes)
        codes = codes[observed].astype(np.intp)
        sums = np.column_stack([np.bincount(codes, y[observed] ** k) for k in range(3)])
        levels = np.flatnonzero(sums[:, 0])
        tables.append((sums[levels], np.full(len(levels), j), levels))
    counts, column, value = map(np.concatenate, zip(*tables, strict=True))
    return Tables(counts, column, value, block.shape[1])


def level_sums_of(powers: Tables) -> LevelSums:
    """Do as `level_sums`, from the sums that `powers_by_level` has merged."""
    n, total, squares = powers.class_totals().T
    mean = ratio(total, n)
    y_squares = squares - n * mean**2
    scale = np.where(y_squares > _CONSTANT, y_squares, np.inf) ** -0.5
    sizes, sums, _ = powers.counts.T
    column = powers.column
    return LevelSums(column, sizes, (sums - sizes * mean[column]) * scale[column], n)


def _levels(values: NDArray) -> Pair:
    """Return sorted levels that include 0 and every value, and each value's level."""
    if values.size and max(-float(values.min()), float(values.max())) < _MAX_SMALL_CODE:
        small = values.astype(np.int8)
        if (small == values).all():  # small codes need no sorting
            lowest = min(int(small.min()), 0)
            return np.arange(lowest, max(int(small.max()), 0) + 1), small - lowest
    levels = np.union1d(values, np.zeros(1, values.dtype))
    return levels, np.searchsorted(levels, values)


def missing_indicators(block: Block) -> tuple[Block | None, NDArray]:
    """Mark the missing values, if there are any, and count each column's observed rows."""
    n_observed = np.full(block.shape[1], float(block.shape[0]))
    is_missing = np.isnan(block if isinstance(block, np.ndarray) else block.data)
    if not is_missing.any():
        return None, n_observed
    missing: NDArray = is_missing.astype(_counting_type(block))
    if isinstance(block, np.ndarray):
        return missing, n_observed - column_totals(missing)
    marks = with_data(block, missing).copy()
    marks.eliminate_zeros()
    return marks, n_observed - column_totals(marks)


class Levels(NamedTuple):
    """The columns of a block that have L levels.

    The first level has no indicator. It is 0 if that occurs, so a sparse block stays sparse.
    """

    columns: NDArray
    sizes: NDArray  # (L, n_columns)
    indicators: Block  # of all their second levels, then of all their third, and so on
    missing: Block | None


def level_indicators(block: Block) -> Iterator[Levels]:
    """Yield the columns with two levels, those with three, and so on."""
    by_block = map_blocks(_levels_and_sizes, block)
    n_levels, values, sizes = map(np.concatenate, zip(*by_block, strict=True))
    starts = n_levels.cumsum() - n_levels
    # A column with fewer than two levels is given empty ones.
    values = np.append(values, values.dtype.type(0))
    sizes = np.append(sizes, 0.0)
    for count in np.unique(np.maximum(n_levels, 2)):
        columns = np.flatnonzero(np.maximum(n_levels, 2) == count)
        at = np.arange(count)[:, None] + starts[columns]
        at[np.arange(count)[:, None] >= n_levels[columns]] = -1
        some = gather_columns(block, columns)
        indicators = _indicators(some, values[at[1:]], sizes[at[1]] > 0)
        yield Levels(columns, sizes[at], indicators, missing_indicators(some)[0])


def _counting_type(block: Block) -> type:
    """Single precision multiplies twice as fast, and counts exactly up to 2**24."""
    return np.float32 if block.shape[0] <= 2**24 else np.float64


def _levels_and_sizes(block: Block) -> tuple[NDArray, ...]:
    tables = count_tables(block)
    order = np.lexsort((tables.value != 0, tables.column))
    values = tables.value[order].astype(block.dtype)
    return tables.total(), values, tables.counts[order, 0]


def _indicators(block: Block, values: NDArray, testable: NDArray) -> Block:
    """`values` holds a row of levels, which ascend in each column, for each indicator."""
    (n_rows, width) = block.shape
    n_marked = len(values)
    if isinstance(block, np.ndarray) and n_marked < _MAX_DENSE_LEVELS:
        marks = (block[:, None] == values) & testable
        return marks.reshape(n_rows, -1).astype(_counting_type(block))
    stored = sparse.csc_array(_storable(block))
    columns = stored_columns(stored)
    levels = np.unique(values)
    wanted = np.arange(width, dtype=np.int64) * len(levels) + np.searchsorted(
        levels, values
    )
    wanted = wanted.T.ravel()
    keys = columns.astype(np.int64) * len(levels) + np.searchsorted(levels, stored.data)
    level = np.searchsorted(wanted, keys).clip(0, len(wanted) - 1) % n_marked
    kept = (values[level, columns] == stored.data) & testable[columns]
    places = stored.indices[kept], (level * width + columns)[kept]
    ones = np.ones(kept.sum(), _counting_type(block))
    return sparse.csc_array((ones, places), (n_rows, n_marked * width))


def _storable(block: Block) -> Block:
    """SciPy stores neither float16 nor another byte order."""
    smallest = "f4" if block.dtype.kind == "f" else "?"
    return block.astype(np.promote_types(block.dtype, smallest), copy=False)
