"""What a promise asks of p-values, and how often shuffles break it."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

# Normal data give 1, which the formula finds to within about a fifth.
MOST_INFLATION = 1.5
_MOST_KEPT = 1024  # p-values of a shuffle


class Demand(NamedTuple):
    """What a promise asks of the p-values of useless features.

    Only with a chance of alpha may the t-th smallest be at most t alpha / s, for some t from
    `first` to `last`.
    """

    alpha: float
    first: int = 1
    last: int = 1
    rejected_share: float = 0  # of the features, after which a stepdown looks higher

    def among(self, share: float, m: int) -> "Demand":
        """Ask as much of m columns, which are this share of all."""
        first, last = (max(min(ceil(t * share), m, _MOST_KEPT), 1) for t in self[1:3])
        return self._replace(first=first, last=last)

    def failures(self, smallest: np.ndarray, s: float) -> int:
        t = np.arange(self.first, self.last + 1)
        return int((smallest[:, t - 1] <= t * self.alpha / s).any(axis=1).sum())


class Count(NamedTuple):
    failures: int
    shuffles: int
    alpha: float

    @property
    def rate(self) -> float:
        return self.failures / max(self.shuffles, 1)

    @property
    def inflation(self) -> float:
        return self.rate / self.alpha

    def is_excessive(self, implausible: float) -> bool:
        allowed = min(MOST_INFLATION * self.alpha, 1)
        return bool(
            special.bdtrc(self.failures - 1, self.shuffles, allowed) < implausible
        )
