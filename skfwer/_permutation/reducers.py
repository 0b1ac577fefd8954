"""The permutation procedures: what each keeps of a permutation, and how it decides from that.

Let p(1) <= p(2) <= ... be the observed p-values, and p*(t) the t-th smallest under a
permutation.

- k = 1 is the stepdown of Westfall and Young. Rank i is compared with the smallest permuted
  p-value among the features of rank i and after.
- k > 1 compares every p-value with p*(k) (Korn et al.).
- The FDP and the post hoc bound use psi = min over t of p*(t) / w(t), with w(t) = t - 3/4. If
  lambda is its alpha quantile, then with probability 1 - alpha fewer than t null p-values are
  below lambda w(t), for every t at once (Blanchard et al.; Hemerik et al.).

References
----------
Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing: Examples and Methods
for p-Value Adjustment. Wiley.

Korn, E. L., Troendle, J. F., McShane, L. M. and Simon, R. (2004). Controlling the number of
false discoveries: application to high-dimensional genomic data. Journal of Statistical
Planning and Inference 124, 379-398.

Blanchard, G., Neuvial, P. and Roquain, E. (2020). Post hoc confidence bounds on false positives
using reference families. The Annals of Statistics 48, 1281-1303.

Hemerik, J., Solari, A. and Goeman, J. J. (2019). Permutation-based simultaneous confidence
bounds for the false discovery proportion. Biometrika 106, 635-649.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._permutation.loop import Kept, Smallest, largest
from skfwer._permutation.statistics import OnOneScale, Scale

# These change results.

# Permuted p-values are lowered by this factor, so that ties count in spite of rounding.
_TIES = 1 - 1e-9
# Later order statistics would cost time and memory, and all but never decide psi.
MAX_ORDER_STATISTICS = 1000
# Fixed in advance, since a shape chosen after seeing y would void the guarantee. Near 1 it
# spends little on the first few t, where strongly correlated features make p*(t) vary most.
WEIGHT_OFFSET = 0.75
_MAX_STEPS = 2**23  # of all permutations together: 100 MB

# These change only speed or memory.

_GRID = 1024  # p-values in a table that bounds many more


@dataclass(frozen=True)
class KthSmallest(Smallest):
    def result(self, kept: Kept) -> NDArray:
        return kept.scale(kept.statistic.min(axis=1)) * _TIES


@dataclass(frozen=True)
class SmallestRatio(Smallest):
    """Gives psi."""

    n_tests: int

    def candidates(self, low: NDArray, high: NDArray) -> NDArray:
        """Stop at the last t that could give psi, even if all other columns came before."""
        lows = np.sort(largest(low, self.count))[:, ::-1]
        highs = np.sort(largest(high.copy(), self.count))[:, ::-1]
        t = np.arange(lows.shape[1]) + 1
        attained = (lows + np.log(t - WEIGHT_OFFSET)).max(axis=1, keepdims=True)
        latest = np.minimum(t + self.n_tests - high.shape[1], self.count)
        could = highs + np.log(latest - WEIGHT_OFFSET) >= attained - 1e-3
        return high >= np.where(could, lows, np.inf).min(axis=1, keepdims=True)

    def result(self, kept: Kept) -> NDArray:
        ascending = np.sort(kept.statistic, axis=1)
        weights = np.arange(self.count, 0, -1) - WEIGHT_OFFSET
        permutation, t = np.nonzero(_may_be_least(ascending, weights, kept.scale))
        psi = np.full(len(ascending), np.inf)
        ratios = kept.scale(ascending[permutation, t]) / weights[t]
        np.minimum.at(psi, permutation, ratios)
        return psi * _TIES


def _may_be_least(ascending: NDArray, weights: NDArray, scale: Scale) -> NDArray:
    """Bound each p-value from a table, since exact ones are slow to compute."""
    low = ascending[:, 0].min()
    high = ascending[:, -1].max()
    if ascending.size < 4 * _GRID or not 1e-6 < high - low < np.inf:
        return np.ones(ascending.shape, dtype=bool)
    table = scale(np.linspace(low, high, _GRID + 1))
    cell = ((ascending - low) * (_GRID / (high - low))).astype(np.intp)
    at_most = (table.take(cell) / weights).min(axis=1, keepdims=True)
    return np.r_[table[1:], table[-1]].take(cell) / weights <= at_most * (1 + 1e-6)


class Steps(NamedTuple):
    """Each permutation's smallest p-value among ranks i and after: a step function of i."""

    n_as_extreme: NDArray  # by rank: the permutations in which that is at most p(i)
    starts: NDArray  # the rank at which each step starts, permutation after permutation
    values: NDArray

    @classmethod
    def joined(cls, parts: Iterable["Steps"]) -> "Steps":
        total = np.zeros(1, np.int64)
        starts = []
        values = []
        for part in parts:
            total = total + part.n_as_extreme
            starts.append(part.starts)
            values.append(part.values)
        return cls(total, np.concatenate(starts), np.concatenate(values))

    def order_statistic(self, n: int) -> NDArray:
        """Return, by rank, the n-th smallest of all the step functions. It can only rise."""
        by_value = np.argsort(self.values, kind="stable")
        place = np.empty_like(by_value)
        place[by_value] = np.arange(len(by_value))
        firsts = np.flatnonzero(self.starts == 0)
        later = np.argsort(self.starts, kind="stable")[len(firsts) :]

        # One flag for each step, in the order of their values: is it in force at this rank?
        in_force = bytearray((self.starts == 0)[by_value].tobytes())
        cut = int(np.sort(place[firsts])[n - 1])
        cuts = np.full(len(self.n_as_extreme), cut)
        changes = place[later - 1].data, place[later].data, self.starts[later].data
        for old, new, rank in zip(*changes, strict=True):
            in_force[old] = 0
            in_force[new] = 1
            if old <= cut < new:
                cuts[rank] = cut = in_force.index(1, cut + 1)
        return self.values[by_value[np.maximum.accumulate(cuts)]]


@dataclass(frozen=True)
class WestfallYoung:
    """Keeps the records: the features that are more extreme than all those ranked after them.

    They fix the minimum over every suffix of the ranking, and a permutation has about log(s).
    """

    sorted_pvalues: NDArray
    n_permutations: int
    count: ClassVar[int] = 32  # about how many it keeps

    def candidates(self, low: NDArray, high: NDArray) -> NDArray:
        """Compare runs that double in length with all before them. About one in each passes."""
        marked = np.ones(high.shape, dtype=bool)
        width = high.shape[1]
        to_beat = low[:, :1]
        for start, stop in pairwise(2 ** np.arange(width.bit_length() + 1)):
            if start < width:
                np.greater(high[:, start:stop], to_beat, out=marked[:, start:stop])
                peak = low[:, start:stop].max(axis=1, keepdims=True)
                to_beat = np.maximum(to_beat, peak)
        return marked

    def update(self, statistics: OnOneScale, ranks: NDArray) -> Kept:
        values = statistics.statistic
        at = np.flatnonzero(self.candidates(values, values))
        permutation, column = np.divmod(at, len(ranks))
        return Kept(values.take(at), statistics.scale, permutation, ranks[column])

    def merge(self, *parts: Kept) -> Kept:
        """Return the records, by permutation and then from the last rank to the first."""
        statistic = np.concatenate([part.statistic for part in parts])
        permutation = np.concatenate([part.permutation for part in parts])
        rank = np.concatenate([part.rank for part in parts])
        order = np.lexsort((-rank, permutation))
        # Each permutation's values are lifted above the last's, so one running maximum serves.
        place = np.unique(statistic, return_inverse=True)[1]
        lifted = (place + permutation.astype(np.int64) * len(rank))[order]
        kept = order[np.diff(np.maximum.accumulate(lifted), prepend=-1) > 0]
        return Kept(statistic[kept], parts[0].scale, permutation[kept], rank[kept])

    def result(self, kept: Kept) -> Steps:
        s = len(self.sorted_pvalues)
        records = self.merge(kept.as_minus_pvalues())
        ends = records.rank[::-1] + 1
        values = -records.statistic[::-1] * _TIES
        starts = np.roll(ends, 1) % s  # each permutation's last step ends at s
        first = np.searchsorted(self.sorted_pvalues, values).clip(starts, ends)
        changes = np.bincount(first, minlength=s + 1) - np.bincount(
            ends, minlength=s + 1
        )
        affordable = self._thinned(starts)
        starts = starts[affordable].astype(np.uint32)
        values = values[affordable]
        return Steps(changes.cumsum()[:s], starts, values)

    def _thinned(self, starts: NDArray) -> NDArray:
        """Mark fewer steps of a permutation that ranks the features much as y does.

        Those could number s. The counts are made already, so this can only make some critical
        values a little too small.
        """
        firsts = np.flatnonzero(starts == 0)
        n_steps = np.diff(firsts, append=len(starts))
        stride = -(-n_steps // max(_MAX_STEPS // self.n_permutations, 2 * self.count))
        position = np.arange(len(starts)) - np.repeat(firsts, n_steps)
        return position % np.repeat(stride, n_steps) == 0
