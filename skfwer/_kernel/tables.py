"""Count the rows of each class at each value of each column."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skfwer._data.matrix import BLOCK_ELEMENTS, Matrix, refuse_infinite, stored_columns
from skfwer._data.target import Classes
from skfwer._kernel.moments import unit_vector


@dataclass(frozen=True)
class Tables:
    """The contingency tables of a block, stacked: a row for each value that occurs."""

    counts: np.ndarray  # (n_table_rows, n_classes)
    column: np.ndarray  # which column each row belongs to, ascending
    value: np.ndarray
    n_columns: int

    def total(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Add up one number for each table row, by column; by default, count rows."""
        return np.bincount(self.column, weights, minlength=self.n_columns)

    def class_totals(self) -> np.ndarray:
        return np.column_stack([self.total(counts) for counts in self.counts.T])


def count_tables(block: Matrix, target: Classes) -> Tables:
    refuse_infinite(block)
    n_columns, n_classes = block.shape[1], len(target.labels)
    if sparse.issparse(block):
        values, columns = block.data, stored_columns(block)
        codes = target.codes[block.indices]
    else:
        values, columns, codes = block, np.arange(n_columns), target.codes[:, None]

    levels, level_of = _levels(values)
    cells = columns * len(levels) + level_of
    zero_cells = np.arange(n_columns) * len(levels) + np.searchsorted(levels, 0)
    if n_columns * len(levels) * n_classes <= 4 * BLOCK_ELEMENTS:
        possible = np.arange(n_columns * len(levels))
    else:  # too many possible cells to lay out, so number those that occur
        possible = np.union1d(cells, zero_cells)
        cells, zero_cells = (np.searchsorted(possible, c) for c in (cells, zero_cells))
    keys = (cells * n_classes + codes).ravel()
    counts = np.bincount(keys, minlength=len(possible) * n_classes)
    counts = counts.reshape(-1, n_classes)
    column, value = possible // len(levels), levels[possible % len(levels)]

    if sparse.issparse(block):
        stored = Tables(counts, column, value, n_columns).class_totals()
        counts[zero_cells] += target.sizes - stored.astype(int)
    keep = counts.any(axis=1) & (value == value)
    return Tables(counts[keep], column[keep], value[keep], n_columns)


def level_sums(codes: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, for each level of each column of codes: the column, the size, and a sum.

    That is the sum of y, centred and scaled to length 1.
    """
    n_levels = codes.max(axis=0) + 1
    keys = (codes + (n_levels.cumsum() - n_levels)).ravel()
    sizes = np.bincount(keys)
    sums = np.bincount(keys, np.repeat(unit_vector(y)[1], codes.shape[1]))
    column = np.repeat(np.arange(len(n_levels)), n_levels)
    return column[sizes > 0], sizes[sizes > 0], sums[sizes > 0]


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted levels that include 0 and every value, and each value's level."""
    if values.size and -64 <= float(values.min()) <= float(values.max()) < 64:
        small = values.astype(np.int8)
        if (small == values).all():  # small codes need no sorting
            lowest = min(int(small.min()), 0)
            return np.arange(lowest, max(int(small.max()), 0) + 1), small - lowest
    levels = np.union1d(values, np.zeros(1, values.dtype))
    return levels, np.searchsorted(levels, values)
