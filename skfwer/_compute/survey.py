"""The first pass over a Dask DataFrame, which finds what the later ones rely on.

That is its index, the levels of its text, the ranges of its numbers, and a checksum for each
column of each partition.
"""

from collections import Counter
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.checksums import Checksums
from skfwer._compute.partitions import Factorised, as_hashes, as_numbers
from skfwer._input.columns import Column, Kind, read_column
from skfwer._input.matrix import BLOCK_ELEMENTS, ColumnError, columns_known_as, slices

if TYPE_CHECKING:
    import pandas as pd

# These change results.

# From which the number of rows no longer changes what text looks like.
_MIN_SHOWN_ROWS = 240
_COMPARED_ROWS = 256  # of each partition, which show whether a column varies much

NOT_NUMERIC = "is not numeric. Encode it as numbers, or drop it."
# Of those that a column holds, the first counts.
_KINDS: list[Kind] = ["text", "date", "other", "numeric"]


class Levels(NamedTuple):
    kinds: set[Kind]
    counts: Counter | None  # of each value; None for numbers, which are no levels
    n_missing: int
    categorical: bool
    order: list[Hashable] | None

    @classmethod
    def of(cls, column: Factorised, *, counts_numbers: bool = False) -> "Levels":
        distinct = read_column(column.distinct.to_series())
        n_missing, *sizes = np.bincount(column.places + 1, minlength=1).tolist()
        counts = None
        if distinct.holds_labels or counts_numbers or not sizes:
            counts = Counter(dict(zip(column.distinct.tolist(), sizes, strict=True)))
        kinds = {distinct.kind} if sizes else set()
        return cls(kinds, counts, n_missing, distinct.categorical, distinct.order)

    def merged(self, other: "Levels") -> "Levels":
        counts = None
        if self.counts is not None and other.counts is not None:
            counts = self.counts + other.counts
        order = self.order
        if order is not None:
            order = list(dict.fromkeys(order + (other.order or [])))
        n_missing = self.n_missing + other.n_missing
        return Levels(
            self.kinds | other.kinds, counts, n_missing, self.categorical, order
        )

    def as_column(self, n_rows: int) -> Column:
        """Return a short column that has these values."""
        values = np.fromiter(self.counts or [0], object)
        values = np.resize(values, max(len(values), min(n_rows, _MIN_SHOWN_ROWS)))
        kind = next(kind for kind in _KINDS if kind in self.kinds | {"numeric"})
        return Column(
            values, np.zeros(len(values), bool), kind, self.categorical, self.order
        )


class Survey(NamedTuple):
    # With an entry for each partition:
    indexes: "list[pd.Index]"
    checksums: list[Checksums]
    # With an entry for each column:
    ranges: NDArray  # a row of minima and a row of maxima
    n_changes: NDArray  # from one row to the next, among the first rows
    levels: dict[int, Levels]  # of those that are not plain numbers

    @classmethod
    def of(cls, others: list[int], partition: "pd.DataFrame") -> "Survey":
        """`others` are the positions of the columns that are not plain numbers."""
        n_rows, n_columns = partition.shape
        sums, tolerances, n_changes = np.zeros((3, n_columns))
        ranges = np.full((2, n_columns), np.nan)
        factorised = {j: _factorised(partition, j) for j in others}
        width = 4 * BLOCK_ELEMENTS // max(n_rows, 1)
        for at in slices(n_columns if n_rows else 0, width):
            columns = range(at.start, at.stop)
            hashes = {
                j - at.start: factorised[j].numbered(as_hashes)
                for j in columns
                if j in factorised
            }
            with columns_known_as(columns):
                values = as_numbers(partition.iloc[:, at], hashes)
            ranges[:, at] = np.fmin.reduce(values), np.fmax.reduce(values)
            _, sums[at], tolerances[at] = Checksums.of(values, ranges[:, at])
            first = values[:_COMPARED_ROWS]
            n_changes[at] = ((first[1:] > first[:-1]) | (first[1:] < first[:-1])).sum(0)
        levels = {j: Levels.of(column) for j, column in factorised.items()}
        checksums = Checksums(n_rows, sums, tolerances)
        return cls([partition.index], [checksums], ranges, n_changes, levels)

    def merged(self, other: "Survey") -> "Survey":
        low = np.fmin(self.ranges[0], other.ranges[0])
        high = np.fmax(self.ranges[1], other.ranges[1])
        return Survey(
            self.indexes + other.indexes,
            self.checksums + other.checksums,
            np.array([low, high]),
            self.n_changes + other.n_changes,
            {j: each.merged(other.levels[j]) for j, each in self.levels.items()},
        )


def _factorised(partition: "pd.DataFrame", position: int) -> Factorised:
    try:
        return Factorised(*partition.iloc[:, position].factorize())
    except (TypeError, NotImplementedError):  # lists can be no levels
        raise ColumnError(position, NOT_NUMERIC) from None
