"""Read a censored time as its log-rank scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skfwer._data.columns import unboxed
from skfwer._data.target import Numbers, as_target, refuse_none
from skfwer._utils.warnings import warn

_FORMS = (
    "logrank_survival needs y as a structured array, or as two columns (event, time): "
    "first the event, 1 or True if it was observed and 0 or False if the row is censored, "
    "and then the time"
)


@dataclass(frozen=True)
class Survival(Numbers):
    event: np.ndarray
    time: np.ndarray

    @classmethod
    def read(cls, y: Any, n_rows: int) -> "Survival":
        """Take the martingale residuals of the Nelson-Aalen estimate."""
        refuse_none(y)
        event, time = _event_and_time(as_target(y, n_rows))
        if not event.any():
            raise ValueError("y has no events: every row is censored.")
        if time.dtype.kind in "iufm" and (time < time.dtype.type(0)).any():
            warn(
                "y has negative times. Only their order is used; if one stands for a missing "
                "time, or for a censored row, recode it."
            )
        _, when, leaving = np.unique(time, return_inverse=True, return_counts=True)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        return cls(
            event - np.cumsum(np.bincount(when, event) / at_risk)[when], event, time
        )


def _event_and_time(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = [y[name] for name in y.dtype.names] if y.dtype.names else list(y.T)
    if len(columns) != 2 or columns[0].shape != (len(y),):
        raise ValueError(f"{_FORMS}. It has shape {y.shape} and dtype {y.dtype}.")
    columns = list(map(unboxed, columns))
    if any(
        column.dtype.kind in "US" or isinstance(column[0], str) for column in columns
    ):
        raise ValueError(f"{_FORMS}. It holds text.")
    is_event = [column.dtype == bool for column in columns]
    if not any(is_event):
        is_event = [
            c.dtype.kind not in "mM" and set(c.tolist()) <= {0, 1} for c in columns
        ]
    if not any(is_event) and any(
        c.dtype.kind in "iuf" and set(c.tolist()) == {1, 2} for c in columns
    ):
        raise ValueError(
            f"{_FORMS}. Neither column holds only 0 and 1, but one holds 1 and 2. If those "
            "are censored and dead, as in R, recode it as status == 2."
        )
    if sum(is_event) != 1:
        which = "Both columns hold" if any(is_event) else "Neither column holds"
        raise ValueError(
            f"{_FORMS}. {which} only 0 and 1, so which is which is unclear."
        )
    event, time = columns if is_event[0] else columns[::-1]
    return event.astype(float), time
