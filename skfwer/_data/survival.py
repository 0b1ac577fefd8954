"""Read a censored time as its log-rank scores."""

from typing import Any

import numpy as np

from skfwer._data.target import Numbers, as_target, refuse_none

_FORMS = (
    "logrank_survival needs y as a structured array, or as two columns (event, time): "
    "first the event, 1 or True if it was observed and 0 or False if the row is censored, "
    "and then the time"
)


class Survival(Numbers):
    @classmethod
    def read(cls, y: Any, n_rows: int) -> "Survival":
        """Take the martingale residuals of the Nelson-Aalen estimate."""
        refuse_none(y)
        event, time = _event_and_time(as_target(y, n_rows))
        if not event.any():
            raise ValueError("y has no events: every row is censored.")
        _, when, leaving = np.unique(time, return_inverse=True, return_counts=True)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        return cls(event - np.cumsum(np.bincount(when, event) / at_risk)[when])


def _event_and_time(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = [y[name] for name in y.dtype.names] if y.dtype.names else list(y.T)
    if len(columns) != 2 or columns[0].shape != (len(y),):
        raise ValueError(f"{_FORMS}. It has shape {y.shape} and dtype {y.dtype}.")
    if any(
        column.dtype.kind in "US" or isinstance(column[0], str) for column in columns
    ):
        raise ValueError(f"{_FORMS}. It holds text.")
    is_event = [column.dtype == bool for column in columns]
    if not any(is_event):
        is_event = [
            c.dtype.kind not in "mM" and set(c.tolist()) <= {0, 1} for c in columns
        ]
    if sum(is_event) != 1:
        which = "Both columns hold" if any(is_event) else "Neither column holds"
        raise ValueError(
            f"{_FORMS}. {which} only 0 and 1, so which is which is unclear."
        )
    event, time = columns if is_event[0] else columns[::-1]
    return event.astype(float), time
