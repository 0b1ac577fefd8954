"""Where the partitions of a Dask frame come from: the frame itself, or copies that are kept.

Some options read a column many times. So that the cost stays bounded, whatever is asked for a
fifth time is kept, and read from the copy from then on.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from skfwer._compute import lazy
from skfwer._compute.spill import Piece, Spill, columns_of_pieces, loaded

if TYPE_CHECKING:
    import pandas as pd
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed

# These change only speed or memory.

_MAX_READS = 5  # of any value of the frame. A default fit seldom needs as many

_NOT_KEPT = -1


class Source:
    """Partitions and columns go by their positions. The survey has read each of them once."""

    def __init__(self, frame: "DataFrame", n_partitions: int, spill: Spill) -> None:
        self.frame = frame
        self._spill = spill
        shape = n_partitions, len(frame.columns)
        self._n_reads = np.ones(shape, np.uint8)
        self._pieces: list[Piece] = []
        self._piece_numbers = np.full(shape, _NOT_KEPT, np.int32)

    def read(self, partitions: NDArray, columns: NDArray) -> "list[Delayed]":
        """Return these columns of these partitions. Each call is to be computed once."""
        cells = np.ix_(partitions, columns)
        is_unkept = self._piece_numbers[cells] == _NOT_KEPT
        self._n_reads[cells] += is_unkept
        is_last_read = is_unkept & (self._n_reads[cells] >= _MAX_READS)
        parts: list[list[Piece]] = [[] for _ in partitions]
        patterns, pattern_numbers = np.unique(is_unkept, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            if not pattern.any():
                continue
            fresh = lazy.partitions_of(self.frame[self._labels(columns[pattern])])
            alike = pattern_numbers.ravel() == number
            is_due = alike & is_last_read.any(axis=1)
            if is_due.any():
                self._keep(fresh, partitions[is_due], columns[pattern])
            for place in np.flatnonzero(alike & ~is_due):
                parts[place].append(fresh[partitions[place]])
        for own, numbers in zip(parts, self._piece_numbers[cells], strict=True):
            own += [self._pieces[n] for n in np.unique(numbers[numbers != _NOT_KEPT])]
        join = partial(_joined, self._labels(columns))
        return [lazy.later(join, *own) for own in parts]

    def add_pieces(
        self, partitions: Sequence[int], columns: NDArray, pieces: list[list[Piece]]
    ) -> None:
        """Take note of what `Spill.keep` has returned."""
        cuts = columns_of_pieces(len(columns))
        for partition, own in zip(partitions, pieces, strict=True):
            for at, piece in zip(cuts, own, strict=True):
                self._piece_numbers[partition, columns[at]] = len(self._pieces)
                self._pieces.append(piece)

    def _keep(
        self, fresh: "list[Delayed]", partitions: NDArray, columns: NDArray
    ) -> None:
        wanted = [fresh[number] for number in partitions]
        lengths = [lazy.later(len, each) for each in wanted]
        pieces, lengths = self._spill.keep(wanted, len(columns), lengths)
        lazy.reduce_parts(operator.add, [lengths])
        self.add_pieces(partitions.tolist(), columns, pieces)

    def _labels(self, columns: NDArray) -> list:
        return self.frame.columns[columns].tolist()


def _joined(labels: list, *parts: "Piece | pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    tables = list(map(loaded, parts))
    if len(tables) > 1:
        tables = [table.reset_index(drop=True) for table in tables]
        return pd.concat(tables, axis=1)[labels]
    return tables[0] if tables[0].columns.tolist() == labels else tables[0][labels]
