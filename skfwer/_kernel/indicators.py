"""Columns of 0 and 1 that mark the missing values, or the levels, of other columns."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, gather_columns, stored_columns, with_data
from skfwer._data.target import Classes
from skfwer._kernel.scaling import column_totals
from skfwer._kernel.tables import count_tables

_MOST_DENSE_LEVELS = 4


def gap_indicators(block: Matrix) -> Matrix | None:
    """Return None if the block has no NaN."""
    missing = np.isnan(block.data if sparse.issparse(block) else block)
    if not missing.any():
        return None
    if not sparse.issparse(block):
        return missing.astype(_counting_type(block))
    gaps = with_data(block, missing.astype(_counting_type(block))).copy()
    gaps.eliminate_zeros()
    return gaps


def gaps_and_rows(block: Matrix) -> tuple[Matrix, np.ndarray]:
    """Return `gap_indicators`, and the number of rows that each column has."""
    gaps, n = gap_indicators(block), np.full(block.shape[1], float(block.shape[0]))
    return gaps, n if gaps is None else n - column_totals(gaps)


def level_indicators(
    block: Matrix, arrange: Callable[[np.ndarray], np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, Matrix, Matrix | None]]:
    """Yield the columns that have L levels, for each L, as `arrange` orders them.

    With them come the sizes of the levels, of shape (L, n_columns); the indicators of all
    their second levels, then of all their third, and so on; and their gaps. The first level
    has no indicator. It is 0 if that occurs, so a sparse block stays sparse.
    """
    n_levels, values, sizes = map_column_blocks(_levels, block)
    starts = n_levels.cumsum() - n_levels
    # A column with fewer than two levels is given empty ones.
    values, sizes = np.append(values, values.dtype.type(0)), np.append(sizes, 0.0)
    for count in np.unique(np.maximum(n_levels, 2)):
        columns = arrange(np.flatnonzero(np.maximum(n_levels, 2) == count))
        at = np.arange(count)[:, None] + starts[columns]
        at[np.arange(count)[:, None] >= n_levels[columns]] = -1
        some = gather_columns(block, columns)
        marks = _marks(some, values[at[1:]], sizes[at[1]] > 0)
        yield columns, sizes[at], marks, gap_indicators(some)


def _counting_type(block: Matrix) -> type:
    """Single precision multiplies twice as fast, and counts exactly up to 2**24."""
    return np.float32 if block.shape[0] <= 2**24 else np.float64


def _levels(block: Matrix) -> tuple[np.ndarray, ...]:
    tables = count_tables(block, Classes.single(block.shape[0]))
    order = np.lexsort((tables.value != 0, tables.column))
    return (
        tables.total(),
        tables.value[order].astype(block.dtype),
        tables.counts[order, 0],
    )


def _marks(block: Matrix, values: np.ndarray, testable: np.ndarray) -> Matrix:
    """`values` holds a line of levels, which ascend in each column, for each indicator."""
    (n_rows, width), n_marked = block.shape, len(values)
    if not sparse.issparse(block) and n_marked < _MOST_DENSE_LEVELS:
        marks = (block[:, None] == values) & testable
        return marks.reshape(n_rows, -1).astype(_counting_type(block))
    block = sparse.csc_array(block if sparse.issparse(block) else _storable(block))
    columns, levels = stored_columns(block), np.unique(values)
    wanted = (
        np.arange(width) * len(levels) + np.searchsorted(levels, values)
    ).T.ravel()
    keys = columns * len(levels) + np.searchsorted(levels, block.data)
    level = np.searchsorted(wanted, keys).clip(0, len(wanted) - 1) % n_marked
    kept = (values[level, columns] == block.data) & testable[columns]
    places = block.indices[kept], (level * width + columns)[kept]
    return sparse.csc_array(
        (np.ones(kept.sum(), _counting_type(block)), places), (n_rows, n_marked * width)
    )


def _storable(block: np.ndarray) -> np.ndarray:
    """SciPy stores neither float16 nor another byte order."""
    return block.astype(
        np.promote_types(block.dtype, "f4" if block.dtype.kind == "f" else "?")
    )
