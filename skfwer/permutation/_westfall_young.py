"""Westfall and Young's stepdown, for k = 1.

Rank i needs each shuffle's smallest p-value among the ranks i..s. As i grows, that is
a rising step function, kept as its steps: the rank where each starts, and its value.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skfwer._families.paths import Tail
from skfwer._kernel.extremes import (
    Records,
    arrange_for_records,
    find_records,
    may_be_records,
    merge_records,
)
from skfwer.permutation._calibration import Kept, tolerant

_MOST_STEPS = 2**23


@dataclass(frozen=True)
class WestfallYoung:
    """Its null is (events by rank, starts of steps, values of steps)."""

    sorted_pvalues: np.ndarray
    n_shuffles: int
    n_kept: ClassVar[int] = 32
    key: ClassVar[tuple[Any, ...]] = ("WestfallYoung",)

    def arrange(self, ranks: np.ndarray) -> np.ndarray:
        return arrange_for_records(ranks)

    def may_matter(self, low: np.ndarray, high: np.ndarray, alone: bool) -> np.ndarray:
        return may_be_records(low, high)

    def summarise(self, statistics: np.ndarray, ranks: np.ndarray) -> Records:
        return find_records(statistics, ranks)

    def merge(self, a: Records, b: Records) -> Records:
        return merge_records(a, b)

    def on_pvalue_scale(self, summary: Records, tail: Tail) -> Records:
        return summary._replace(statistic=-tail(summary.statistic))

    def finish(self, summary: Records, tail: Tail) -> Kept:
        s = len(self.sorted_pvalues)
        records = merge_records(self.on_pvalue_scale(summary, tail))
        ends, values = records.rank[::-1] + 1, tolerant(-records.statistic[::-1])
        starts = np.roll(ends, 1) % s  # each shuffle's last step ends at s
        first_event = np.searchsorted(self.sorted_pvalues, values).clip(starts, ends)
        changes = np.bincount(first_event, minlength=s + 1)
        changes -= np.bincount(ends, minlength=s + 1)
        kept = self._affordable(starts)
        return changes.cumsum()[:s], starts[kept].astype(np.uint32), values[kept]

    def _affordable(self, starts: np.ndarray) -> np.ndarray:
        """Thin the steps of a shuffle that ranks the features much as y does.

        Those could number s. Events are counted already, so this can only make some
        critical values a little too small.
        """
        firsts = np.flatnonzero(starts == 0)
        n_steps = np.diff(firsts, append=len(starts))
        stride = -(-n_steps // max(_MOST_STEPS // self.n_shuffles, 64))
        position = np.arange(len(starts)) - np.repeat(firsts, n_steps)
        return position % np.repeat(stride, n_steps) == 0

    def collect(self, nulls: Iterable[Kept]) -> Kept:
        total = np.zeros(len(self.sorted_pvalues), dtype=np.int64)
        steps = []
        for events, *more_steps in nulls:
            total += events
            steps.append(more_steps)
        return total, *map(np.concatenate, zip(*steps, strict=True))

    def count_events(self, null: Kept) -> np.ndarray:
        return null[0]

    def thresholds(self, null: Kept, n_events: int) -> np.ndarray:
        """Follow the n-th smallest of all the step functions, which can only rise."""
        _, starts, values = null
        by_value = np.argsort(values, kind="stable")
        place = np.empty_like(by_value)
        place[by_value] = np.arange(len(values))
        firsts = np.flatnonzero(starts == 0)
        later = np.argsort(starts, kind="stable")[len(firsts) :]

        current = bytearray((starts == 0)[by_value].tobytes())
        cut = int(np.sort(place[firsts])[n_events - 1])
        cuts = np.full(len(self.sorted_pvalues), cut)
        steps = zip(
            place[later - 1].data, place[later].data, starts[later].data, strict=True
        )
        for old, new, rank in steps:
            current[old], current[new] = 0, 1
            if old <= cut < new:
                cuts[rank] = cut = current.index(1, cut + 1)
        return values[by_value[np.maximum.accumulate(cuts)]]

    def monotone(self, levels: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate(levels)
