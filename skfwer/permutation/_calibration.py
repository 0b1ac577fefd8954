"""What a permutation method has to provide."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from skfwer._families.paths import Tail

Kept = tuple[np.ndarray, ...]  # all that is kept of the shuffles; it serves any alpha


def tolerant(shuffled_pvalues: np.ndarray) -> np.ndarray:
    """Lower shuffled p-values a little, so that ties count in spite of rounding."""
    return shuffled_pvalues * (1 - 1e-9)


class Calibration(Protocol):
    """A summary covers some columns under a few shuffles; a null covers all columns."""

    @property
    def n_kept(self) -> int:
        """About how many values a summary holds for each shuffle."""

    @property
    def key(self) -> tuple[Any, ...]:
        """What the null depends on, besides the data, the score and the shuffles."""

    def arrange(self, ranks: np.ndarray) -> np.ndarray:
        """Return the order in which `summarise` wants the columns with these ranks."""

    def may_matter(self, low: np.ndarray, high: np.ndarray, alone: bool) -> np.ndarray:
        """Do as `Sieve.may_matter`."""

    def summarise(self, statistics: np.ndarray, ranks: np.ndarray) -> Any: ...

    def merge(self, a: Any, b: Any) -> Any:
        """Join the summaries of different columns under the same shuffles."""

    def on_pvalue_scale(self, summary: Any, tail: Tail) -> Any:
        """Replace each statistic by minus its p-value."""

    def finish(self, summary: Any, tail: Tail) -> Kept: ...

    def collect(self, nulls: Iterable[Kept]) -> Kept:
        """Join the nulls of successive shuffles."""

    def count_events(self, null: Kept) -> np.ndarray:
        """Return, by rank, the number of shuffles that are at least as extreme."""

    def thresholds(self, null: Kept, n_events: int) -> np.ndarray:
        """Return, by rank, the smallest p-value that has `n_events` events."""

    def monotone(self, levels: np.ndarray) -> np.ndarray:
        """Turn levels by rank into adjusted p-values."""
