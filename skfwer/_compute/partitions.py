"""Some columns of a Dask DataFrame as a lazy matrix, which reads no other columns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from skfwer._compute import lazy
from skfwer._compute.checksums import Checksums
from skfwer._compute.source import Source
from skfwer._input.columns import read_column
from skfwer._input.frames import frame_values, other_columns
from skfwer._input.matrix import Block, columns_known_as, dense, slices

if TYPE_CHECKING:
    import pandas as pd
    from dask.delayed import Delayed

# These change only speed or memory.

_CHUNK_VALUES = 2**22  # 32 MB
# Opening a file costs more than reading one column, so several tasks share a read of 256 MB.
_SHARED_VALUES = 2**25

# Stacks of chunks, the heights of their chunks, and their widths.
Stacks: TypeAlias = "tuple[list[list[Delayed]], list[int], list[int]]"
# `[rows]` or `[:, columns]`.
Key: TypeAlias = slice | NDArray | tuple[slice, slice | NDArray]
# Gives a number for each distinct value of a column and, last, one for a missing value.
Numbering: TypeAlias = "Callable[[pd.Index], NDArray]"


class Coding(NamedTuple):
    """The number that stands for each value of a column of text or categories."""

    of_values: dict[Hashable, int]
    of_missing: int
    of_others: int  # the rare levels, which are not listed

    def codes(self, distinct: "pd.Index") -> NDArray:
        codes = [
            self.of_values.get(value, self.of_others) for value in distinct.tolist()
        ]
        return np.array([*codes, self.of_missing], np.int32)


def as_floats(distinct: "pd.Index") -> NDArray:
    """The numbering of a column of numbers that are objects, or ordered categories."""
    return np.append(read_column(distinct.to_series()).floats(), np.nan)


def as_hashes(distinct: "pd.Index") -> NDArray:
    """The numbering for checksums, in which a number depends on its value alone."""
    import pandas as pd

    hashes = pd.util.hash_array(np.asarray(distinct, object), categorize=False)
    return np.append(hashes % 2**20, np.nan)


class Factorised(NamedTuple):
    """A column that NumPy cannot take as it is."""

    places: NDArray  # among the distinct values, or -1 for a missing one
    distinct: "pd.Index"

    def numbered(self, numbering: Numbering) -> NDArray:
        return numbering(self.distinct)[self.places]


def as_numbers(partition: "pd.DataFrame", others: dict[int, NDArray]) -> NDArray:
    """Return the values of a partition. Those of the `others` of its columns are given."""
    if not others:
        return dense(frame_values(partition, other_columns(partition)))
    if len(others) == partition.shape[1]:
        return np.array([others[j] for j in sorted(others)]).T
    values = np.empty(partition.shape, order="F")
    plain = np.setdiff1d(np.arange(partition.shape[1]), list(others))
    with columns_known_as(plain):
        values[:, plain] = as_numbers(partition.iloc[:, plain], {})
    for j, column in others.items():
        values[:, j] = column
    return values


def floats_of(partition: "pd.DataFrame") -> NDArray:
    if partition.empty:
        return np.empty(partition.shape)
    return as_numbers(partition, {}).astype(float)


@dataclass(frozen=True)
class Partitions:
    source: Source
    columns: NDArray  # their positions in the frame
    numberings: (
        "dict[int, Numbering]"  # of the frame's columns that are not plain numbers
    )
    # What the survey has found of all the frame's columns:
    checksums: list[Checksums]  # by partition
    ranges: NDArray  # a row of minima and a row of maxima
    rows: NDArray | None = None  # ascending, if only some are wanted
    marks_missing: bool = False  # whether it holds 1 for NaN and 0 otherwise

    dtype = np.dtype(float)

    @property
    def lengths(self) -> NDArray:
        return np.array([each.n_rows for each in self.checksums])

    @property
    def shape(self) -> tuple[int, int]:
        n_rows = self.lengths.sum() if self.rows is None else len(self.rows)
        return int(n_rows), len(self.columns)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def known_ranges(self) -> NDArray | None:
        """Those of its columns, if it holds just what the survey has seen."""
        is_recoded = self.marks_missing or self._own_numberings()
        if self.rows is not None or is_recoded:
            return None
        return self.ranges[:, self.columns]

    def __getitem__(self, key: Key) -> "Partitions":
        if isinstance(key, tuple):
            return replace(self, columns=self.columns[key[1]])
        rows = np.arange(*key.indices(self.shape[0])) if isinstance(key, slice) else key
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def stacks(self) -> Stacks:
        """A wide partition is read a few columns at a time, since each read makes copies."""
        pieces = slices(self.shape[1], _CHUNK_VALUES // self.lengths.max())
        stacks = [self[:, at]._chunks() for at in pieces]
        heights = self._heights()
        widths = [at.stop - at.start for at in pieces]
        return stacks, heights[heights > 0].tolist(), widths

    def whole_columns(self) -> "list[tuple[Delayed, slice]]":
        # Some rows of a column take the reading of all its rows.
        height = max(self.shape[0], 2 * self.lengths.max())
        per_read = min(_SHARED_VALUES // height, _CHUNK_VALUES // self.lengths.max())
        blocks = []
        for shared in slices(self.shape[1], per_read):
            chunks = self[:, shared]._chunks()
            pieces = lazy.narrow_slices(height, shared.stop - shared.start)
            for at in pieces:
                own = chunks
                if len(pieces) > 1:
                    own = [lazy.later(partial(_copy_of, at), chunk) for chunk in chunks]
                columns = slice(shared.start + at.start, shared.start + at.stop)
                blocks.append((lazy.later(np.concatenate, own), columns))
        return blocks

    def compute(self) -> NDArray:
        return lazy.reduce_parts(partial(np.append, axis=0), [self._chunks()])[0]

    def _heights(self) -> NDArray:
        """Count the wanted rows of each partition."""
        if self.rows is None:
            return self.lengths
        return np.diff(np.searchsorted(self.rows, self.lengths.cumsum()), prepend=0)

    def _own_numberings(self) -> "dict[int, Numbering]":
        columns = enumerate(self.columns.tolist())
        return {j: self.numberings[at] for j, at in columns if at in self.numberings}

    def _chunks(self) -> "list[Delayed]":
        """Return the values of each partition that has some of the rows."""
        heights = self._heights()
        ends = heights.cumsum()
        first_rows = self.lengths.cumsum() - self.lengths
        wanted = np.flatnonzero(heights)
        numberings = self._own_numberings()
        chunks = []
        partitions = self.source.read(wanted, self.columns)
        for number, partition in zip(wanted, partitions, strict=True):
            rows: slice | NDArray = slice(None)
            if self.rows is not None:
                own = slice(ends[number] - heights[number], ends[number])
                rows = self.rows[own] - first_rows[number]
            expected = self.checksums[number].of_columns(self.columns)
            read = partial(_values, numberings, self.marks_missing, expected, rows)
            chunks.append(lazy.later(read, partition))
        return chunks


@dataclass(frozen=True)
class Transformed:
    """A function of whole columns, such as their bins, which is computed when they are read."""

    source: "Partitions | Transformed"
    task: lazy.Task[Block]
    n_rows: int
    rows: NDArray | None = None

    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        n_rows = self.n_rows if self.rows is None else len(self.rows)
        return n_rows, self.source.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __getitem__(self, key: Key) -> "Transformed":
        if isinstance(key, tuple):
            return replace(self, source=self.source[key])
        rows = np.arange(self.n_rows) if self.rows is None else self.rows
        return replace(self, rows=rows[key])

    def stacks(self) -> Stacks:
        blocks = self.whole_columns()
        widths = [at.stop - at.start for _, at in blocks]
        return [[block] for block, _ in blocks], [self.shape[0]], widths

    def whole_columns(self) -> "list[tuple[Delayed, slice]]":
        rows = slice(None) if self.rows is None else self.rows
        return [
            (lazy.later(self.task, block, at, at)[rows], at)
            for block, at in self.source.whole_columns()
        ]

    def compute(self) -> NDArray:
        blocks = [block for block, _ in self.whole_columns()]
        return lazy.reduce_parts(partial(np.append, axis=1), [blocks])[0]


def _copy_of(columns: slice, chunk: NDArray) -> NDArray:
    """A view would hold all the chunk in memory."""
    return chunk[:, columns].copy()


def _values(
    numberings: "dict[int, Numbering]",
    marks_missing: bool,
    expected: Checksums,
    rows: slice | NDArray,
    partition: "pd.DataFrame",
) -> NDArray:
    others = {j: Factorised(*partition.iloc[:, j].factorize()) for j in numberings}
    hashes = {j: column.numbered(as_hashes) for j, column in others.items()}
    values = as_numbers(partition, hashes)
    expected.refuse_change(values)
    if others:
        numbers = {j: column.numbered(numberings[j]) for j, column in others.items()}
        values = as_numbers(partition, numbers)
    return np.isnan(values[rows]).view(np.int8) if marks_missing else values[rows]
