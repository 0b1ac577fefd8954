"""The series and the time of each row, and the stretches into which time is cut."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from skfwer._design.covariates import Covariates, read_covariates, read_groups
from skfwer._design.series.index import Layout, read_layout
from skfwer._design.series.interleaved import warn_if_interleaved
from skfwer._design.series.levels import MIN_ROWS
from skfwer._input.columns import Column, number_rows
from skfwer._input.misread.index import are_the_same
from skfwer._input.target import RawTarget

if TYPE_CHECKING:
    import pandas as pd

# These change results.

# More stretches give the t test more degrees of freedom, and longer ones see slower movement.
_N_STRETCHES = 48
_MIN_WINDOW = 4
_ROWS_PER_TERM = 2  # of a series, for each term of the covariates


@dataclass(frozen=True)
class Timeline:
    series: NDArray  # the code of each row's, whose rows come oldest first
    times: NDArray  # the rank of each row's, among all that occur
    covariates: Covariates
    linear: bool  # whether numeric covariates act by straight lines, and not by splines

    @cached_property
    def lengths(self) -> NDArray:
        return np.bincount(self.series)

    @property
    def n_series(self) -> int:
        return len(self.lengths)

    @property
    def has_covariates(self) -> bool:
        return any(self.covariates)

    @cached_property
    def usual_length(self) -> int:
        """Half of the rows are in series that are no longer than this."""
        lengths = np.sort(self.lengths)
        return int(lengths[np.searchsorted(lengths.cumsum(), len(self.series) / 2)])

    @property
    def window(self) -> int:
        """How many rows of a series make a local mean, and a stretch."""
        return max(_MIN_WINDOW, self.usual_length // _N_STRETCHES)

    @cached_property
    def stretches(self) -> NDArray:
        """The number of each row's stretch of time."""
        # Where the series have times of their own, each steps over those of the others.
        steps = [np.diff(self.times[rows[:, 0]]) for rows in self.batches]
        step = max(np.median(np.concatenate(steps)), 1)
        return self.times // round(self.window * step)

    @cached_property
    def batches(self) -> list[NDArray]:
        """The rows, with a column for each series. A batch shares its times and covariates."""
        order = np.argsort(self.series, kind="stable")
        shared = [self.times, *self.covariates.factors, *self.covariates.numeric]
        alike: dict[bytes, list[NDArray]] = {}
        for rows in np.split(order, self.lengths.cumsum()[:-1]):
            key = b"".join(values[rows].tobytes() for values in shared)
            alike.setdefault(key, []).append(rows)
        return [np.column_stack(each) for each in alike.values()]


def read_timeline(
    indexes: "dict[str, pd.Index]",
    y: Column | None,
    groups: object,
    covariates: object,
    n_rows: int,
    linear: bool,
) -> Timeline:
    named = None if groups is None else read_groups(groups, n_rows)
    series, ticks = _layout(indexes, named, n_rows)
    is_unlabelled = series is None and ticks is None
    if series is None or not series.any():
        series = np.zeros(n_rows, np.intp)
        times = np.arange(n_rows)
    elif ticks is None:
        times = _aligned_at_the_end(series)
    else:
        times = number_rows(ticks, in_order=True)
    known = Covariates([], [])
    if covariates is not None:
        known = read_covariates(covariates, n_rows)
    timeline = Timeline(series, times, known, linear)
    _refuse_if_short(timeline)
    if is_unlabelled and y is not None:
        warn_if_interleaved(RawTarget(y.values).columns()[:, -1])
    return timeline


def _layout(
    indexes: "dict[str, pd.Index]", groups: NDArray | None, n_rows: int
) -> Layout:
    """Check every index that differs, and take what the first to know of each thing says."""
    seen: list[pd.Index] = []
    series = groups
    ticks = None
    for name, index in indexes.items():
        if len(index) != n_rows or any(are_the_same(index, each) for each in seen):
            continue
        seen.append(index)
        layout = read_layout(name, index, series)
        series = layout.series
        ticks = layout.ticks if ticks is None else ticks
    return Layout(series, ticks)


def _aligned_at_the_end(series: NDArray) -> NDArray:
    lengths = np.bincount(series)
    order = np.argsort(series, kind="stable")
    times = np.empty(len(series), np.intp)
    times[order] = np.arange(len(series)) - lengths.cumsum()[series[order]]
    return times + lengths.max()


def _refuse_if_short(timeline: Timeline) -> None:
    length = timeline.usual_length
    if length < MIN_ROWS and timeline.n_series == 1:
        raise ValueError(
            f"The series is too short: modelling y takes {MIN_ROWS} rows; got"
            f" n_samples={length}."
        )
    if length < MIN_ROWS:
        raise ValueError(
            f"The {timeline.n_series} series are too short: most have {length} rows or fewer,"
            f" and a test takes {MIN_ROWS}. Series may share shocks, so more of them cannot"
            " make up for time. Use a longer history. Or keep one row of each series, all from"
            " the same time, and use a score for independent rows, such as f_regression."
        )
    covariates = timeline.covariates
    longest = np.flatnonzero(timeline.series == timeline.lengths.argmax())
    n_levels = sum(len(np.unique(codes[longest])) - 1 for codes in covariates.factors)
    n_terms = n_levels + len(covariates.numeric)
    if n_terms * _ROWS_PER_TERM > len(longest):
        raise ValueError(
            f"The covariates have {n_terms} terms, and are fitted within each series, so on"
            f" {len(longest)} rows they all but determine y. Use fewer, or coarser factors. A"
            " shock that all series share needs no covariate."
        )
