"""Some columns of a Dask DataFrame as a lazy matrix, which reads no other columns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute import lazy
from skfwer._input.frames import frame_values, other_columns
from skfwer._input.matrix import Block, dense, slices

# These change only speed or memory.

_CHUNK_VALUES = 2**22  # 32 MB

# Stacks of chunks, the heights of their chunks, and their widths.
Stacks = tuple[list[list[Any]], list[int], list[int]]


class Coding(NamedTuple):
    """The number that stands for each value of a column of text or categories."""

    of_values: dict[Hashable, int]
    of_missing: int
    of_others: int  # the rare levels, which are not listed

    def __call__(self, column: Any) -> NDArray:
        places, values = column.factorize()
        codes = [self.of_values.get(value, self.of_others) for value in values.tolist()]
        return np.array([*codes, self.of_missing], np.int32)[
            places
        ]  # missing has the place -1


@dataclass(frozen=True)
class Partitions:
    frame: Any
    labels: list[Hashable]  # of the columns
    codings: dict[Hashable, Coding]  # of those that hold no numbers
    lengths: NDArray  # of the partitions
    rows: NDArray | None = None  # ascending, if only some are wanted
    marks_missing: bool = False  # whether it holds 1 for NaN and 0 otherwise

    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        n_rows = self.lengths.sum() if self.rows is None else len(self.rows)
        return int(n_rows), len(self.labels)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __getitem__(self, key: Any) -> "Partitions":
        """Take `[rows]` or `[:, columns]`."""
        if isinstance(key, tuple):
            positions = np.arange(len(self.labels))[key[1]]
            return replace(self, labels=[self.labels[j] for j in positions.tolist()])
        rows = np.arange(*key.indices(self.shape[0])) if isinstance(key, slice) else key
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def chunks_of_rows(self) -> list[tuple[Any, int]]:
        codings = {
            label: self.codings[label] for label in self.labels if label in self.codings
        }
        read = partial(_values, codings, self.marks_missing)
        ends = self.lengths.cumsum()
        chunks = []
        partitions = lazy.partitions_of(self.frame[self.labels])
        for partition, length, end in zip(
            partitions, self.lengths.tolist(), ends, strict=True
        ):
            rows = None
            if self.rows is not None:
                first, last = np.searchsorted(self.rows, [end - length, end])
                rows = self.rows[first:last] - (end - length)
            n_rows = length if rows is None else len(rows)
            if n_rows:
                chunks.append((lazy.later(read, partition, length, rows), n_rows))
        return chunks

    def stacks(self) -> Stacks:
        """A wide partition is read a few columns at a time, since each read makes copies."""
        pieces = slices(self.shape[1], _CHUNK_VALUES // self.lengths.max())
        stacks = [self[:, at].chunks_of_rows() for at in pieces]
        heights = [height for _, height in stacks[0]]
        widths = [at.stop - at.start for at in pieces]
        return [[chunk for chunk, _ in stack] for stack in stacks], heights, widths

    def whole_columns(self) -> list[tuple[Any, slice]]:
        blocks = []
        # Some rows of a column take the reading of all its rows.
        for at in lazy.narrow_slices(
            max(self.shape[0], 2 * self.lengths.max()), self.shape[1]
        ):
            chunks = [chunk for chunk, _ in self[:, at].chunks_of_rows()]
            blocks.append((lazy.later(np.concatenate, chunks), at))
        return blocks

    def compute(self) -> NDArray:
        chunks = [chunk for chunk, _ in self.chunks_of_rows()]
        return lazy.reduce_parts(partial(np.append, axis=0), [chunks])[0]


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
        return self.n_rows if self.rows is None else len(self.rows), self.source.shape[
            1
        ]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __getitem__(self, key: Any) -> "Transformed":
        if isinstance(key, tuple):
            return replace(self, source=self.source[key])
        rows = np.arange(self.n_rows) if self.rows is None else self.rows
        return replace(self, rows=rows[key])

    def stacks(self) -> Stacks:
        blocks = self.whole_columns()
        widths = [at.stop - at.start for _, at in blocks]
        return [[block] for block, _ in blocks], [self.shape[0]], widths

    def whole_columns(self) -> list[tuple[Any, slice]]:
        rows = slice(None) if self.rows is None else self.rows
        return [
            (lazy.later(self.task, block, at, at)[rows], at)
            for block, at in self.source.whole_columns()
        ]

    def compute(self) -> NDArray:
        blocks = [block for block, _ in self.whole_columns()]
        return lazy.reduce_parts(partial(np.append, axis=1), [blocks])[0]


def _values(
    codings: dict[Hashable, Coding],
    marks_missing: bool,
    partition: Any,
    length: int,
    rows: NDArray | None,
) -> NDArray:
    if len(partition) != length:
        raise ValueError(
            f"A partition of X had {length} rows, and now has {len(partition)}. X is read"
            " several times, so it must not change or be drawn at random. Save it first."
        )
    if rows is not None:
        partition = partition.take(rows)
    if len(codings) == partition.shape[1]:
        values = np.array(
            [coding(partition[label]) for label, coding in codings.items()]
        ).T
    else:
        partition = partition.copy(deep=False)
        for label, coding in codings.items():
            partition[label] = coding(partition[label])
        values = dense(frame_values(partition, other_columns(partition)))
    return np.isnan(values).view(np.int8) if marks_missing else values
