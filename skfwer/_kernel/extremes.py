"""Keep the few statistics of each shuffle that a method needs.

A line of statistics is one shuffle. Looking at the peak of each short run first spares
nearly every value a comparison of its own. A run takes evenly spaced columns, since
NumPy finds the peaks of such runs four times faster than those of neighbours.
"""

from typing import NamedTuple

import numpy as np

_RUN = 32


def _run_columns(width: int) -> np.ndarray:
    """Return the columns of each run. The last of a run may be past the end."""
    n_runs = -(-width // _RUN)
    return np.arange(n_runs)[:, None] + n_runs * np.arange(-(-width // n_runs))


def _peaks(statistics: np.ndarray) -> np.ndarray:
    n_shuffles, width = statistics.shape
    n_runs = -(-width // _RUN)
    left = width % n_runs
    peaks = statistics[:, : width - left].reshape(n_shuffles, -1, n_runs).max(axis=1)
    np.maximum(peaks[:, :left], statistics[:, width - left :], out=peaks[:, :left])
    return peaks


def _runs(
    statistics: np.ndarray, shuffle: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the values in the given runs, padding a short one with -inf."""
    width = statistics.shape[1]
    values = statistics.take(shuffle[..., None] * width + columns, mode="clip")
    values[columns >= width] = -np.inf
    return values


def largest(statistics: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` largest of each line, in no order. The input is reordered."""
    n_shuffles, width = statistics.shape
    if width <= count:
        return statistics
    if 4 * count * _RUN < width:
        best = np.argpartition(_peaks(statistics), -count, axis=1)[:, -count:]
        each = np.arange(n_shuffles)[:, None]
        statistics = _runs(statistics, each, _run_columns(width)[best]).reshape(
            n_shuffles, -1
        )
    statistics.partition(-count, axis=1)
    return statistics[:, -count:].copy()


class Records(NamedTuple):
    """The features that, in a shuffle, are stronger than all those ranked after them.

    They fix the maximum over every suffix of the ranking, and a shuffle has about
    log(s) of them. They are sorted by shuffle, then from the last rank to the first.
    """

    shuffle: np.ndarray
    rank: np.ndarray
    statistic: np.ndarray


def arrange_for_records(ranks: np.ndarray) -> np.ndarray:
    """Order the columns so that ranks fall along each run, and from run to run."""
    places = _run_columns(len(ranks)).ravel()
    order = np.empty(len(ranks), dtype=np.intp)
    order[places[places < len(ranks)]] = np.argsort(ranks)[::-1]
    return order


def _peak_of_earlier_runs(peaks: np.ndarray) -> np.ndarray:
    earlier = np.full_like(peaks, -np.inf)
    np.maximum.accumulate(peaks[:, :-1], axis=1, out=earlier[:, 1:])
    return earlier


def may_be_records(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Mark the possible records among statistics that lie between these bounds."""
    to_beat = np.tile(_peak_of_earlier_runs(_peaks(low)), _RUN)
    return high >= to_beat[:, : high.shape[1]]


def find_records(statistics: np.ndarray, ranks: np.ndarray) -> Records:
    """The columns must be in the order of `arrange_for_records`."""
    peaks = _peaks(statistics)
    to_beat = _peak_of_earlier_runs(peaks)
    shuffle, run = np.nonzero(peaks > to_beat)
    columns = _run_columns(len(ranks))[run]
    values = _runs(statistics, shuffle, columns)
    so_far = np.column_stack([to_beat[shuffle, run], values[:, :-1]])
    hit, offset = np.nonzero(values > np.maximum.accumulate(so_far, axis=1))
    return Records(shuffle[hit], ranks[columns[hit, offset]], values[hit, offset])


def merge_records(*parts: Records) -> Records:
    """Return the records among all the parts' features together."""
    shuffle, rank, statistic = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((-rank, shuffle))
    # Each shuffle's values are lifted above the last's, so one running maximum serves.
    lifted = (np.unique(statistic, return_inverse=True)[1] + shuffle * len(rank))[order]
    kept = order[np.diff(np.maximum.accumulate(lifted), prepend=-1) > 0]
    return Records(shuffle[kept], rank[kept], statistic[kept])
