"""Keep the few strengths of each shuffle that a method needs.

A line of strengths is one shuffle. Looking at the peak of each short run first spares
nearly every value a comparison of its own.
"""

from typing import NamedTuple

import numpy as np

_RUN = 64


def _peaks(strengths: np.ndarray) -> np.ndarray:
    return np.maximum.reduceat(
        strengths, np.arange(0, strengths.shape[1], _RUN), axis=1
    )


def _runs(strengths: np.ndarray, shuffle: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Return the values in the given runs, padding a short last run with -inf."""
    width = strengths.shape[1]
    columns = run[..., None] * _RUN + np.arange(_RUN)
    values = strengths.take(shuffle[..., None] * width + columns, mode="clip")
    values[columns >= width] = -np.inf
    return values


def largest(strengths: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` largest of each line, in no order. The input is reordered."""
    n_shuffles, width = strengths.shape
    if width <= count:
        return strengths
    if 4 * count * _RUN < width:
        best = np.argpartition(_peaks(strengths), -count, axis=1)[:, -count:]
        each = np.arange(n_shuffles)[:, None]
        strengths = _runs(strengths, each, best).reshape(n_shuffles, -1)
    strengths.partition(-count, axis=1)
    return strengths[:, -count:].copy()


class Records(NamedTuple):
    """The features that, in a shuffle, are stronger than all those ranked after them.

    They fix the maximum over every suffix of the ranking, and a shuffle has about
    log(s) of them. They are sorted by shuffle, then from the last rank to the first.
    """

    shuffle: np.ndarray
    rank: np.ndarray
    strength: np.ndarray


def find_records(strengths: np.ndarray, descending_ranks: np.ndarray) -> Records:
    peaks = _peaks(strengths)
    to_beat = np.full_like(peaks, -np.inf)
    np.maximum.accumulate(peaks[:, :-1], axis=1, out=to_beat[:, 1:])
    shuffle, run = np.nonzero(peaks > to_beat)
    values = _runs(strengths, shuffle, run)
    so_far = np.column_stack([to_beat[shuffle, run], values[:, :-1]])
    hit, offset = np.nonzero(values > np.maximum.accumulate(so_far, axis=1))
    ranks = descending_ranks[run[hit] * _RUN + offset]
    return Records(shuffle[hit], ranks, values[hit, offset])


def merge_records(*parts: Records) -> Records:
    """Return the records among all the parts' features together."""
    shuffle, rank, strength = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((-rank, shuffle))
    # Each shuffle's values are lifted above the last's, so one running maximum serves.
    lifted = (np.unique(strength, return_inverse=True)[1] + shuffle * len(rank))[order]
    kept = order[np.diff(np.maximum.accumulate(lifted), prepend=-1) > 0]
    return Records(shuffle[kept], rank[kept], strength[kept])
