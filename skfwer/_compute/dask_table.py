"""A Dask DataFrame as X, for the length of a fit.

A frame that can be read column by column, as Parquet can, is read where it is. Any other is
computed once, together with the arguments that come from it, and is kept. Its columns are told
apart, and their rare levels pooled, just as those of a pandas frame are.
"""

import operator
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from skfwer._compute import graphs, lazy
from skfwer._compute.checksums import NOT_REPEATABLE
from skfwer._compute.partitions import (
    Coding,
    Factorised,
    Numbering,
    Partitions,
    as_floats,
    as_hashes,
)
from skfwer._compute.source import Source
from skfwer._compute.spill import Spill
from skfwer._compute.survey import NOT_NUMERIC, Levels, Survey
from skfwer._input.columns import read_column
from skfwer._input.features import Features, MixedColumns, pooled_levels
from skfwer._input.frames import refuse_dates
from skfwer._input.matrix import ColumnError
from skfwer._input.misread.text import warn_of_misread_levels

if TYPE_CHECKING:
    import pandas as pd
    from dask.dataframe import DataFrame, Series

# These change results.

# Of a column's range. A mean in single precision changes so much with the order of its terms.
_ROUNDING = 1e-5

Computed: TypeAlias = "pd.DataFrame | pd.Series"


@dataclass(frozen=True)
class DaskTable:
    source: Source
    survey: Survey

    @classmethod
    def in_place(cls, frame: "DataFrame", spill: Spill) -> "DaskTable":
        describe = partial(Survey.of, _other_columns(frame))
        surveys = [lazy.later(describe, each) for each in lazy.partitions_of(frame)]
        survey = lazy.reduce_parts(Survey.merged, [surveys])[0]
        return cls(Source(frame, len(surveys), spill), survey)

    @classmethod
    def kept(
        cls, frame: "DataFrame", tied: "Sequence[DataFrame | Series]", spill: Spill
    ) -> "tuple[DaskTable, list[Computed]]":
        """Also return what is `tied` to the frame, from the same computation."""
        describe = partial(_with_survey, _other_columns(frame))
        together = graphs.partitions_together([frame, *tied])
        partitions = [lazy.later(operator.itemgetter(0), each) for each in together]
        results = [lazy.later(describe, each) for each in together]
        columns = np.arange(len(frame.columns))
        pieces, results = spill.keep(partitions, len(columns), results)
        survey, by_partition = lazy.reduce_parts(_merged, [results])[0]
        source = Source(frame, len(partitions), spill)
        source.add_pieces(range(len(partitions)), columns, pieces)
        computed = [_concatenated(parts) for parts in zip(*by_partition, strict=True)]
        return cls(source, survey), computed

    def __post_init__(self) -> None:
        if not self.n_rows:
            raise ValueError("X has no rows: every partition is empty.")

    @property
    def n_rows(self) -> int:
        return sum(each.n_rows for each in self.survey.checksums)

    @property
    def index(self) -> "pd.Index":
        first, *others = [each for each in self.survey.indexes if len(each)]
        return first.append(others)

    def features(
        self, *, takes_text: bool, binary_as_numeric: bool = False
    ) -> Features:
        frame = self.source.frame
        labels = list(frame.columns)
        levels = self._levels()
        columns = {j: each.as_column(self.n_rows) for j, each in levels.items()}
        labelled = {j: c for j, c in columns.items() if c.holds_labels and takes_text}
        refuse_dates(frame, columns)
        for j, column in columns.items():
            if j not in labelled and column.kind != "numeric":
                raise ColumnError(j, NOT_NUMERIC)
        numberings: dict[int, Numbering] = dict.fromkeys(levels, as_floats)
        categorical = np.zeros(len(labels), dtype=bool)
        for j in labelled:
            own = levels[j]
            has_two = len(own.counts or ()) <= 2 and not own.n_missing
            categorical[j] = not (binary_as_numeric and has_two)
            coding = _pooled_coding(own) if categorical[j] else _binary_coding(own)
            numberings[j] = coding.codes
        X = self._matrix(numberings)
        if not labelled:
            return X
        warn_of_misread_levels({labels[j]: column for j, column in labelled.items()})
        first_name = labels[categorical.argmax()]
        return MixedColumns(
            categorical, X[:, ~categorical], X[:, categorical], first_name
        )

    def refuse_unless_repeatable(self) -> None:
        """Compute its most varied column as a user would compute y, and compare."""
        position = int(self.survey.n_changes.argmax())
        X = self._matrix(dict.fromkeys(self.survey.levels, as_hashes))
        kept = X[:, position : position + 1].compute()[:, 0].astype(float)
        column = _computed_alone(self.source.frame, position)
        if position in self.survey.levels:
            again = Factorised(*column.factorize()).numbered(as_hashes)
        else:
            again = read_column(column).floats()
        if not _are_close(kept, again):
            raise ValueError(NOT_REPEATABLE)

    def _matrix(self, numberings: dict[int, Numbering]) -> Partitions:
        survey = self.survey
        columns = np.arange(len(survey.n_changes))
        return Partitions(
            self.source, columns, numberings, survey.checksums, survey.ranges
        )

    def _levels(self) -> dict[int, Levels]:
        """One word in a column of objects makes levels of the numbers in other partitions."""
        levels = dict(self.survey.levels)
        every = np.arange(len(self.survey.checksums))
        for j, found in self.survey.levels.items():
            if found.counts is None and "text" in found.kinds:
                partitions = self.source.read(every, np.array([j]))
                counted = [lazy.later(_all_counted, each) for each in partitions]
                levels[j] = lazy.reduce_parts(Levels.merged, [counted])[0]
        return levels


def _other_columns(frame: "DataFrame") -> list[int]:
    return [j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]


def _with_survey(others: list[int], together: tuple) -> tuple[Survey, list]:
    partition, *tied = together
    return Survey.of(others, partition), [tied]


def _merged(a: tuple[Survey, list], b: tuple[Survey, list]) -> tuple[Survey, list]:
    return a[0].merged(b[0]), a[1] + b[1]


def _concatenated(parts: Sequence[Computed]) -> Computed:
    """Join them as `compute` does, which unites the categories of the partitions."""
    import dask.dataframe.dispatch

    filled = [part for part in parts if len(part)] or [parts[0]]
    return dask.dataframe.dispatch.concat(filled, uniform=True)


def _all_counted(partition: "pd.DataFrame") -> Levels:
    return Levels.of(Factorised(*partition.iloc[:, 0].factorize()), counts_numbers=True)


def _computed_alone(frame: "DataFrame", position: int) -> "pd.Series":
    label = frame.columns[position]
    # Dask cannot pick a column of some frames, such as a categorized one, before computing.
    with suppress(KeyError, ValueError):
        return frame[label].compute()
    return frame.map_partitions(operator.itemgetter(label)).compute()


def _are_close(a: NDArray, b: NDArray) -> bool:
    finite = a[np.isfinite(a)]
    extent = np.ptp(finite) if len(finite) else 0
    return len(a) == len(b) and np.allclose(
        a, b, 1e-12, _ROUNDING * extent, equal_nan=True
    )


def _pooled_coding(levels: Levels) -> Coding:
    counts = levels.counts or Counter()
    of_missing, *codes = pooled_levels(
        np.array([levels.n_missing, *counts.values()])
    ).tolist()
    of_values = {value: code for value, code in zip(counts, codes, strict=True) if code}
    return Coding(of_values, of_missing, of_others=0)


def _binary_coding(levels: Levels) -> Coding:
    """The later level, in the declared order or else as text, is 1."""
    last = max(levels.counts or (), key=levels.order.index if levels.order else str)
    return Coding({last: 1}, 0, 0)
