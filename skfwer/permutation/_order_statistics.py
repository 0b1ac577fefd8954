"""The methods that need only the smallest p-values of each shuffle: k > 1, and FDP."""

from collections.abc import Iterable
from fractions import Fraction
from math import floor
from typing import Any

import numpy as np

from skfwer._families.paths import Tail
from skfwer._kernel.extremes import largest
from skfwer.permutation._calibration import Kept, tolerant
from skfwer.procedures._fractions import false_rejections_to_fail

_MOST_ORDER_STATISTICS = 1000
# Fixed in advance: a shape chosen after seeing y would void the guarantee.
_WEIGHT_OFFSET = 0.75
_GRID = 1024


class _OnePivot:
    """Each shuffle gives one number, which rank i compares with p(i) / weight(i)."""

    def __init__(self, sorted_pvalues: np.ndarray, n_kept: int, weights: np.ndarray):
        self.sorted_pvalues, self.n_kept, self.weights = sorted_pvalues, n_kept, weights

    @property
    def key(self) -> tuple[Any, ...]:
        return type(self).__name__, self.n_kept

    def arrange(self, ranks: np.ndarray) -> np.ndarray:
        return np.arange(len(ranks))

    def may_matter(self, low: np.ndarray, high: np.ndarray, alone: bool) -> np.ndarray:
        return high >= largest(low, self.n_kept).min(axis=1, keepdims=True)

    def summarise(self, statistics: np.ndarray, ranks: np.ndarray) -> Any:
        return largest(statistics, self.n_kept)

    def merge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return largest(np.hstack([a, b]), self.n_kept)

    def on_pvalue_scale(self, summary: np.ndarray, tail: Tail) -> np.ndarray:
        return -tail(summary)

    def collect(self, nulls: Iterable[Kept]) -> Kept:
        return (np.sort(np.concatenate([pivots for (pivots,) in nulls])),)

    def count_events(self, null: Kept) -> np.ndarray:
        return np.searchsorted(
            null[0], self.sorted_pvalues / self.weights, side="right"
        )

    def thresholds(self, null: Kept, n_events: int) -> np.ndarray:
        return null[0][n_events - 1] * self.weights

    def monotone(self, levels: np.ndarray) -> np.ndarray:
        return np.minimum.accumulate(levels[::-1])[::-1]


class KthSmallest(_OnePivot):
    """The pivot is the k-th smallest p-value."""

    def __init__(self, sorted_pvalues: np.ndarray, k: int):
        super().__init__(sorted_pvalues, k, np.ones(len(sorted_pvalues)))

    def finish(self, summary: np.ndarray, tail: Tail) -> Kept:
        return (tolerant(tail(summary.min(axis=1))),)


class CalibratedBound(_OnePivot):
    """The pivot is psi, the least over t of the t-th smallest p-value / w(t)."""

    @classmethod
    def for_fdp(cls, sorted_pvalues: np.ndarray, gamma: Fraction) -> "CalibratedBound":
        s = len(sorted_pvalues)
        n_kept = min(floor(gamma * s) + 1, _MOST_ORDER_STATISTICS)
        m = np.minimum(false_rejections_to_fail(gamma, s), n_kept)
        return cls(sorted_pvalues, n_kept, m - _WEIGHT_OFFSET)

    @classmethod
    def for_every_set(cls, sorted_pvalues: np.ndarray) -> "CalibratedBound":
        t = np.minimum(np.arange(len(sorted_pvalues)) + 1, _MOST_ORDER_STATISTICS)
        return cls(sorted_pvalues, int(t[-1]), t - _WEIGHT_OFFSET)

    def may_matter(self, low: np.ndarray, high: np.ndarray, alone: bool) -> np.ndarray:
        """Stop at the last t that could give psi, even if all other columns came before."""
        n_others = len(self.sorted_pvalues) - high.shape[1] * alone
        lows, highs = (
            np.sort(largest(a, self.n_kept))[:, ::-1] for a in (low, high.copy())
        )
        t = np.arange(lows.shape[1]) + 1
        surely = (lows + np.log(t - _WEIGHT_OFFSET)).max(axis=1, keepdims=True)
        latest = np.minimum(t + n_others, self.n_kept)
        could = highs + np.log(latest - _WEIGHT_OFFSET) >= surely - 1e-3
        return high >= np.where(could, lows, np.inf).min(axis=1, keepdims=True)

    def finish(self, summary: np.ndarray, tail: Tail) -> Kept:
        ascending = np.sort(summary, axis=1)
        weights = np.arange(self.n_kept, 0, -1) - _WEIGHT_OFFSET
        shuffle, t = np.nonzero(_may_be_least(ascending, weights, tail))
        psi = np.full(len(summary), np.inf)
        np.minimum.at(psi, shuffle, tail(ascending[shuffle, t]) / weights[t])
        return (tolerant(psi),)


def _may_be_least(ascending: np.ndarray, weights: np.ndarray, tail: Tail) -> np.ndarray:
    """Bound each p-value from a coarse table, since exact ones are slow to compute."""
    low, high = ascending[:, 0].min(), ascending[:, -1].max()
    if ascending.size < 4 * _GRID or high - low < 1e-6:
        return np.ones(ascending.shape, dtype=bool)
    table = tail(np.linspace(low, high, _GRID + 1))
    cell = ((ascending - low) * (_GRID / (high - low))).astype(np.intp)
    at_most = (table.take(cell) / weights).min(axis=1, keepdims=True)
    return np.r_[table[1:], table[-1]].take(cell) / weights <= at_most * (1 + 1e-6)
