"""Read the dates of a pandas index, in whichever form it holds them."""

import re
import sys
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._validation import is_instance

if TYPE_CHECKING:
    import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")
_QUARTER = re.compile(r"\d{4}[- ]?Q[1-4]")
_KINDS = "DatetimeIndex", "PeriodIndex", "TimedeltaIndex"


class Times(NamedTuple):
    """When each row was observed."""

    ticks: NDArray  # whole numbers, in any unit
    missing: NDArray
    hour: int = 0  # in ticks, if they are read off a clock with no time zone


def read_dates(index: "pd.Index") -> Times | None:
    dates = as_dates(index)
    if dates is None:
        return None
    return Times(dates.asi8, np.asarray(dates.isna()), _hour_of(dates))


def as_dates(index: "pd.Index") -> "pd.Index | None":
    """Return None unless it has one level, of dates, periods or durations."""
    pandas = sys.modules["pandas"]
    if any(is_instance(index, "pandas", kind) for kind in _KINDS):
        return index
    if index.nlevels > 1 or index.dtype.kind in "biuf":
        return None
    index = index.get_level_values(0)
    # One value spares a look at a million labels that are no dates.
    if _parsed(pandas.Index(index[:1000].dropna()[:1].tolist())) is None:
        return None
    codes, distinct = index.factorize()
    dates = _parsed(pandas.Index(distinct.tolist()))
    return None if dates is None else dates.take(codes, fill_value=pandas.NaT)


def _parsed(labels: "pd.Index") -> "pd.Index | None":
    """Convert objects and text to one of the kinds of index that hold dates."""
    pandas = sys.modules["pandas"]
    if any(is_instance(labels, "pandas", kind) for kind in _KINDS):
        return labels
    kind = labels.inferred_type
    try:
        if kind == "date":
            return pandas.DatetimeIndex(np.array(labels, "datetime64[s]"))
        if kind == "datetime":  # in several time zones
            return pandas.to_datetime(labels, utc=True)
        if kind == "string" and _QUARTER.fullmatch(labels[0]):
            return pandas.PeriodIndex(
                labels.str.replace("[- ]", "", regex=True), freq="Q"
            )
        if kind == "string" and _ISO_DATE.fullmatch(labels[0]):
            dates = pandas.to_datetime(labels, format="ISO8601", utc=True)
            has_zone = pandas.Timestamp(labels[0]).tz is not None
            return dates if has_zone else dates.tz_localize(None)
    except (TypeError, ValueError):  # only some of them are dates
        return None
    return None


def _hour_of(dates: "pd.Index") -> int:
    if not is_instance(dates, "pandas", "DatetimeIndex") or dates.tz is not None:
        return 0
    return int(np.timedelta64(1, "h") / np.timedelta64(1, dates.unit))
