"""Learn from a pandas index which series each row belongs to, and when it was observed.

The rows of each series must come oldest first. An index that shows otherwise is refused.
"""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._design.series.levels import MIN_ROWS
from skfwer._input.columns import number_rows
from skfwer._input.dates import Times, read_dates
from skfwer._warnings import ValidityWarning, warn

if TYPE_CHECKING:
    import pandas as pd

# A level with such a name is a part of the time, as in (year, month), and so no ID.
_PART_OF_TIME = re.compile(
    r"(.*[ _])?(year|quarter|month|week|weekday|day|hour|minute|second|time|date|period|step)s?"
    r"|t|ds|timepoints?|dayof.*",
    re.IGNORECASE,
)

# These change results.

# Shuffled rows rise for two steps on average, and a stacked series for all its length.
_MIN_RUN = 4
_MIN_SHARED_DATES = (
    0.1  # of the rows; with fewer, the parts of one series are misplaced
)
_SHUFFLED_SHARE = 0.25  # of the steps go each way; after a shuffle, a half do
# Bursts: steps of over so many times the usual one take up this share of the time.
_LONG_GAP = 10
_SHARE_IN_GAPS = 1 / 3


class Layout(NamedTuple):
    series: NDArray | None = None  # the code of each row's, if there may be several
    ticks: NDArray | None = None  # the time of each row, if that is known


def read_layout(name: str, index: "pd.Index", groups: NDArray | None) -> Layout:
    """`name` is that of the argument with this index. `groups` overrules any IDs in it."""
    times, ids = _split(index)
    series = ids if groups is None else groups
    if times is None:
        if index.dtype.kind in "iu":
            _warn_if_shuffled(name, np.asarray(index, float), series)
        return Layout(series)
    if times.missing.any():
        raise ValueError(
            f"The index of {name} has a missing date (NaT), first in row"
            f" {times.missing.argmax()}. Give such rows their dates, or drop them."
        )
    if series is None:
        series = _stacked(times)
    steps = _steps(times.ticks, series)
    _refuse_disorder(name, steps, times.hour)
    _warn_of_bursts(name, steps)
    return Layout(series, times.ticks)


def _split(index: "pd.Index") -> tuple[Times | None, NDArray | None]:
    """Return the time that an index holds, and the series that its other levels name."""
    if index.nlevels == 1:
        return read_dates(index), None
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    are_times = [bool(_PART_OF_TIME.fullmatch(str(each.name))) for each in levels]
    position, times = _level_of_time(levels, are_times)
    others = [number for number in range(len(levels)) if number != position]
    codes = [index.codes[number] for number in others if not are_times[number]]
    ids = number_rows(np.column_stack(codes)) if codes and position >= 0 else None
    if times is None:
        return None, ids
    is_in_parts = len(codes) < len(others)
    if is_in_parts and (_steps(times.ticks, ids) <= 0).any():
        return None, ids
    # Beside dates that never repeat, a level with so many values only labels the rows.
    is_one_series = (np.diff(times.ticks) > 0).all()
    if ids is not None and is_one_series and len(ids) < MIN_ROWS * (ids.max() + 1):
        return times, None
    return times, ids


def _level_of_time(
    levels: "list[pd.Index]", are_times: list[bool]
) -> tuple[int, Times | None]:
    """Take the finest dates or, as sktime has it, the last whole numbers. -1 is no level."""
    dated = {number: read_dates(level) for number, level in enumerate(levels)}
    numbers = [number for number, dates in dated.items() if dates is not None]
    if numbers:
        finest = max(reversed(numbers), key=lambda number: levels[number].nunique())
        return finest, dated[finest]
    numbers = [number for number in dated if levels[number].dtype.kind in "iu"]
    if not numbers:
        return -1, None
    last = max(numbers, key=lambda number: (are_times[number], number))
    level = levels[last]
    if level.name is None and level.min() == 0:  # as `pandas.concat` counts the rows
        return last, None
    ticks = level.fillna(0).to_numpy(np.int64)
    return last, Times(ticks, np.asarray(level.isna()))


def _stacked(times: Times) -> NDArray | None:
    """Number the series, if the dates start over for each."""
    steps = np.diff(times.ticks)
    starts_over = (steps < 0) & ~_is_set_back(steps, times.hour)
    if not starts_over.any():
        return None
    series = np.r_[0, starts_over.cumsum()]
    n_shared = len(series) - len(np.unique(times.ticks))
    is_plain = n_shared >= _MIN_SHARED_DATES * len(series)
    return series if is_plain and np.bincount(series).mean() >= _MIN_RUN else None


def _steps(ticks: NDArray, series: NDArray | None) -> NDArray:
    """Return the differences between successive rows of the same series."""
    if series is None:
        return np.diff(ticks)
    order = np.argsort(series, kind="stable")
    return np.diff(ticks[order])[np.diff(series[order]) == 0]


def _is_set_back(steps: NDArray, hour: int) -> NDArray:
    """Mark the steps by which a clock goes back an hour, less its usual step."""
    if not hour or not len(steps):
        return np.zeros(len(steps), dtype=bool)
    usual = np.median(steps)
    return (steps < 0) & (np.abs(steps + hour - usual) < usual / 2)


def _refuse_disorder(name: str, steps: NDArray, hour: int) -> None:
    goes_back = steps < 0
    if goes_back.any() and _is_set_back(steps, hour)[goes_back].all():
        raise ValueError(
            f"The clock in the index of {name} repeats an hour, as it does when daylight"
            " saving time ends. Sorting would mix the two hours. Give the index its time zone,"
            " with tz_localize(zone, ambiguous='infer')."
        )
    if goes_back.any():
        raise ValueError(
            f"The dates in the index of {name} are out of order, but this score needs the"
            " rows of each series oldest first. Call sort_index() on X and y, and split them"
            " with TimeSeriesSplit or with shuffle=False."
        )
    if np.sum(steps == 0) >= (len(steps) + 1) / 2:
        raise ValueError(
            f"Most dates in the index of {name} are repeated within a series, but this score"
            " needs a row for each time. If the table holds several series, name each row's as"
            " groups, or as a level of the index. If not, aggregate by date."
        )


def _warn_of_bursts(name: str, steps: NDArray) -> None:
    """Over a long gap all series move far at once, which the tests take for one step."""
    steps = steps[steps > 0].astype(float)
    if not len(steps):
        return
    gaps = steps[steps > _LONG_GAP * np.median(steps)]
    if gaps.sum() > _SHARE_IN_GAPS * steps.sum():
        warn(
            f"The guarantee may not hold: the rows of {name} come in bursts, and long gaps take"
            f" up {gaps.sum() / steps.sum():.0%} of the time. The tests take the rows as evenly"
            " spaced, which can give false positives. Name each burst as a series of its own in"
            f" groups or, if bursts have under {MIN_ROWS} rows, average each into one row.",
            ValidityWarning,
        )


def _warn_if_shuffled(name: str, numbers: NDArray, series: NDArray | None) -> None:
    """Numbers that only fall are those of a file that was newest first, and was sorted."""
    steps = _steps(numbers, series)
    if min(np.sum(steps < 0), np.sum(steps > 0)) > _SHUFFLED_SHARE * len(steps):
        warn(
            f"The guarantee may not hold: the index of {name} looks shuffled, as by"
            " train_test_split, but this score needs the rows of each series oldest first. Call"
            " sort_index() on X and y, and split them with TimeSeriesSplit or with"
            " shuffle=False. If they are in order, call reset_index(drop=True).",
            ValidityWarning,
        )
