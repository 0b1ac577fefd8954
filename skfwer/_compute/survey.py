"""Read a Dask DataFrame as X: one pass finds the partitions' lengths, and the levels of text.

That pass reads only the columns that are not plainly numeric. The columns are then told apart,
and their rare levels pooled, just as those of a pandas frame are.
"""

from collections import Counter
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute import lazy
from skfwer._compute.partitions import Coding, Partitions
from skfwer._input.columns import Column, Kind, read_column
from skfwer._input.features import Features, MixedColumns, pooled_levels
from skfwer._input.frames import refuse_dates
from skfwer._input.matrix import ColumnError
from skfwer._input.misread.index import compare_indexes, indexes_of
from skfwer._input.misread.text import warn_of_misread_levels

# These change results.

# From which the number of rows no longer changes what text looks like.
_MIN_SHOWN_ROWS = 240


class _Levels(NamedTuple):
    kinds: set[Kind]
    counts: Counter | None  # of each value; None for numbers, which are no levels
    n_missing: int
    categorical: bool
    order: list[Hashable] | None

    def merged(self, other: "_Levels") -> "_Levels":
        counts = None
        if self.counts is not None and other.counts is not None:
            counts = self.counts + other.counts
        order = self.order
        if order is not None:
            order = list(dict.fromkeys(order + (other.order or [])))
        n_missing = self.n_missing + other.n_missing
        return _Levels(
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


_KINDS: list[Kind] = [
    "text",
    "date",
    "other",
    "numeric",
]  # the first that occurs counts


class _Survey(NamedTuple):
    indexes: list[
        Any
    ]  # of each partition; unless they are wanted, only of the right length
    levels: dict[Hashable, _Levels]


def read_dask_frame(
    frame: Any,
    by_row: dict[str, object],
    *,
    takes_text: bool,
    binary_as_numeric: bool = False,
) -> Features:
    """`by_row` holds the other arguments, whose indexes are compared with the frame's."""
    labels = list(frame.columns)
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            "X is a Dask DataFrame, which needs columns, each with its own name."
        )
    wants_index = bool(indexes_of(by_row))
    lengths, index, levels = _surveyed(frame, wants_index)
    n_rows = int(lengths.sum())
    if not n_rows:
        raise ValueError("X has no rows: every partition is empty.")
    for name, other in indexes_of(by_row).items():
        compare_indexes("X", index, name, other)

    columns = {
        labels.index(label): each.as_column(n_rows) for label, each in levels.items()
    }
    labelled = {
        j: column for j, column in columns.items() if column.holds_labels and takes_text
    }
    refuse_dates(frame, columns)
    for j, column in columns.items():
        if j not in labelled and column.kind != "numeric":
            raise ColumnError(j, "is not numeric. Encode it as numbers, or drop it.")
    X = Partitions(frame, labels, {}, lengths)
    if not labelled:
        return X
    warn_of_misread_levels({labels[j]: column for j, column in labelled.items()})
    categorical = np.zeros(len(labels), dtype=bool)
    for j in labelled:
        own = levels[labels[j]]
        is_binary = (
            binary_as_numeric and len(own.counts or ()) <= 2 and not own.n_missing
        )
        X.codings[labels[j]] = _binary_coding(own) if is_binary else _pooled_coding(own)
        categorical[j] = not is_binary
    return MixedColumns(
        categorical, X[:, ~categorical], X[:, categorical], labels[categorical.argmax()]
    )


def _surveyed(
    frame: Any, wants_index: bool
) -> tuple[NDArray, Any, dict[Hashable, _Levels]]:
    others = [
        label
        for label, dtype in frame.dtypes.items()
        if dtype.kind not in "biuf" or dtype == "category"
    ]
    found = _survey(frame, others, wants_index, counts_numbers=False)
    # One word in a column of objects makes levels of the numbers in its other partitions.
    mixed = [
        label
        for label, each in found.levels.items()
        if each.counts is None and "text" in each.kinds
    ]
    if mixed:
        found.levels.update(_survey(frame, mixed, False, counts_numbers=True).levels)
    lengths = np.array([len(index) for index in found.indexes])
    index = found.indexes[0].append(found.indexes[1:]) if wants_index else None
    return lengths, index, found.levels


def _survey(
    frame: Any, labels: list[Hashable], wants_index: bool, counts_numbers: bool
) -> _Survey:
    task = partial(_of_partition, labels, wants_index, counts_numbers)
    partitions = lazy.partitions_of(frame[labels or [frame.columns[0]]])
    return lazy.reduce_parts(
        _merged, [[lazy.later(task, each) for each in partitions]]
    )[0]


def _of_partition(
    labels: list[Hashable], wants_index: bool, counts_numbers: bool, partition: Any
) -> _Survey:
    levels = {}
    for label in labels:
        series = partition[label]
        counts = series.value_counts(sort=False)
        counts = counts[counts > 0]
        distinct = read_column(counts.index.to_series())
        has_levels = distinct.holds_labels or counts_numbers or not len(counts)
        levels[label] = _Levels(
            {distinct.kind} if len(counts) else set(),
            Counter(dict(zip(counts.index.tolist(), counts.tolist(), strict=True)))
            if has_levels
            else None,
            len(series) - int(counts.sum()),
            distinct.categorical,
            distinct.order,
        )
    return _Survey([partition.index if wants_index else range(len(partition))], levels)


def _merged(a: _Survey, b: _Survey) -> _Survey:
    return _Survey(
        a.indexes + b.indexes,
        {label: a.levels[label].merged(b.levels[label]) for label in a.levels},
    )


def _pooled_coding(levels: _Levels) -> Coding:
    counts = levels.counts or Counter()
    of_missing, *codes = pooled_levels(
        np.array([levels.n_missing, *counts.values()])
    ).tolist()
    of_values = {value: code for value, code in zip(counts, codes, strict=True) if code}
    return Coding(of_values, of_missing, of_others=0)


def _binary_coding(levels: _Levels) -> Coding:
    """The later level, in the declared order or else as text, is 1."""
    last = max(levels.counts or (), key=levels.order.index if levels.order else str)
    return Coding({last: 1}, 0, 0)
