"""`pvalue_method`: keep a score's own p-values, or put permutation p-values in their place.

"auto" keeps them only if neither a formula nor real shuffles of y speak against them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._families.base import Observed, PValues
from skfwer._scoring.inflation import (
    USUAL_ALPHA,
    Sample,
    inflation,
    sample_of,
)
from skfwer._scoring.study import Part, Study
from skfwer._scoring.trials import N_ROUNDS, Trials, Tried, columns_to_try
from skfwer._tails.shuffled import Null

# `cached(key, compute)` may return what an earlier `compute()` returned.
Cached = Callable[[Any, Callable[[], Any]], Any]

# Normal data give 1, which the formula finds to within about a fifth.
MOST_INFLATION = 1.5
# At a second level, the limit is looser, so that two looks do not double the false alarms.
_MOST_ELSEWHERE = 2
# Real studies of 3 to 5 rows a class err in 11 to 16% of runs, and a correction would leave
# them nothing. Up to this rate they keep their p-values, and are told the rate.
_MOST_ON_FEW_ROWS = 0.2
# A count of failures is implausible below this binomial tail. Few rows give few shuffles.
_IMPLAUSIBLE, _IMPLAUSIBLE_ON_FEW_ROWS = 0.002, 0.01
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

    def failures(self, smallest: np.ndarray, s: int) -> int:
        t = np.arange(self.first, self.last + 1)
        return int((smallest[:, t - 1] <= t * self.alpha / s).any(axis=1).sum())


class _Count(NamedTuple):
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


@dataclass(frozen=True)
class Check:
    study: Study
    observed: Observed
    cached: Cached

    def pvalues(
        self, pvalue_method: str, demand: Callable[[np.ndarray], Demand]
    ) -> PValues:
        nominal = self.observed.pvalues
        if pvalue_method == "nominal":
            return PValues(nominal)
        if not any(part.test.null for part in self.study.parts):
            # They are exact already, or else they cannot be checked.
            return PValues(
                nominal, "nominal" if pvalue_method == "auto" else "corrected"
            )
        if pvalue_method == "corrected":
            return self._corrected(np.nan)
        if self._rests_on_normality():
            return self._on_few_rows(demand(nominal))
        estimate = self._inflation(self._level)
        if estimate <= MOST_INFLATION:  # which NaN is not
            if (worse := self._second_opinion(demand(nominal))) is None:
                return PValues(nominal, inflation=estimate)
            estimate = worse
        return self._corrected(estimate)

    @property
    def _level(self) -> float:
        return USUAL_ALPHA / self.study.n_features

    def _rests_on_normality(self) -> bool:
        """Whether nothing but a normal model could select from so few rows."""
        test = self.study.parts[0].test
        if not (test.null and test.assumes_normality and self._too_few_rows):
            return False
        return test.null.calibrated(0, self._level) <= MOST_INFLATION

    @cached_property
    def _too_few_rows(self) -> bool:
        """Whether no shuffle of a typical column is as rare as the threshold."""
        test = self.study.parts[0].test
        if test.null is None:
            return False
        # The log of the number of orders falls about in step with the rows.
        share = np.median(self.observed.n_rows()) / len(test.target.values) or 1
        return bool(test.null.least_pvalue() ** share > self._level)

    def _on_few_rows(self, demand: Demand) -> PValues:
        counts = self._counts(demand)
        excessive = [c for c in counts if c.is_excessive(_IMPLAUSIBLE_ON_FEW_ROWS)]
        if gross := [count for count in excessive if count.rate > _MOST_ON_FEW_ROWS]:
            return self._corrected(max(count.inflation for count in gross))
        own = counts[-1]
        measured = (
            f"on {own.shuffles} shuffles of y they broke the promise in {own.rate:.0%}"
        )
        doubt = (
            "The promise is in doubt: there are too few rows, or too few in a class, to "
            f"correct the p-values, and {measured} of runs, where alpha is {own.alpha:g}. "
            "Collect more rows, or put skewed features on a log scale. method='permutation' "
            "is exact, but on so few rows it may select nothing."
        )
        return PValues(
            self.observed.pvalues,
            measured=measured,
            doubt=doubt if own in excessive else None,
        )

    def _second_opinion(self, demand: Demand) -> float | None:
        """Return a higher inflation, if there is evidence of one."""
        s = self.study.n_features
        level = demand.alpha / max(s * (1 - demand.rejected_share), 1)
        is_near = 1 / MOST_INFLATION < level / self._level < MOST_INFLATION
        estimate = 1 if is_near else self._inflation(level)
        if np.isnan(estimate) or estimate > _MOST_ELSEWHERE:
            return estimate
        counts = [c for c in self._counts(demand) if c.is_excessive(_IMPLAUSIBLE)]
        return max((count.inflation for count in counts), default=None)

    def _inflation(self, level: float) -> float:
        def of_part(part: Part) -> float:
            if (null := part.test.null) is None:
                return 1
            return inflation(part.X, null, level, self._samples[part.columns[0]])

        def overall() -> float:
            sizes = [len(part.columns) for part in self.study.parts]
            return float(np.average(self.study.each_part(of_part), weights=sizes))

        return self.cached(("inflation", level), overall)

    @cached_property
    def _samples(self) -> dict[int, Sample]:
        """The sample of each part that has a null distribution, by its first column."""
        return {
            columns[0]: sample_of(X, test.null, self._level, self.observed.moments)
            for X, test, columns in self.study.parts
            if test.null
        }

    def _counts(self, demand: Demand) -> list[_Count]:
        """Count the shuffles that break the usual promise, and those that break this one."""
        s, m = self.study.n_features, self._trials.n_columns
        demands = [Demand(USUAL_ALPHA), demand.among(m / s, m)]
        n_kept = 2 ** ceil(np.log2(demands[1].last))  # so that a cache can serve
        smallest = np.ones((0, n_kept))
        for round_ in range(N_ROUNDS):
            more = partial(self._trials.smallest_pvalues, round_, n_kept)
            smallest = np.vstack(
                [smallest, self.cached(("trials", round_, n_kept), more)]
            )
            counts = [
                _Count(each.failures(smallest, max(m, 1)), len(smallest), each.alpha)
                for each in demands
            ]
            if (
                0 < m < s / 2
            ):  # a sample can also fail at the threshold of all the columns
                failures = demands[0].failures(smallest, s)
                counts.insert(1, _Count(failures, len(smallest), USUAL_ALPHA * m / s))
            cleared = all(count.inflation <= MOST_INFLATION for count in counts)
            gross = any(c.rate > 0.5 and c.is_excessive(_IMPLAUSIBLE) for c in counts)
            if cleared or gross:
                break
        return counts

    @cached_property
    def _trials(self) -> Trials:
        tried: list[Tried] = []
        each = zip(
            self.study.parts, self.observed.parts or [self.observed], strict=True
        )
        for (X, test, columns), observed in each:
            plan = test.plan_trials(observed)
            if self._too_few_rows:  # then nothing else vouches for the p-values
                plan = plan._replace(values=8 * plan.values)
            tried += columns_to_try(
                X, plan, observed, partial(self._extreme, columns[0])
            )
        return Trials(tried, self.study.parts[0].test)

    def _extreme(self, first_column: int) -> np.ndarray:
        sample = self._samples.get(first_column)
        return sample.columns if sample else np.empty(0, np.intp)

    def _corrected(self, estimate: float) -> PValues:
        def of_parts() -> np.ndarray:
            corrected = partial(_corrected, self.observed.pvalues)
            return self.study.joined(self.study.each_part(corrected))

        values = self.cached("corrected", of_parts)
        return PValues(values, "corrected", estimate, out_of_reach=self._too_few_rows)


def _corrected(nominal: np.ndarray, part: Part) -> np.ndarray:
    pvalues, null, test = nominal[part.columns], part.test.null, part.test
    # Among thousands of features no threshold comes near 0.05. Among a few, one can.
    small = np.flatnonzero(pvalues <= np.clip(250 / len(nominal), 0.05, 0.5))
    if null and len(small):
        (found,) = map_column_blocks(
            _pvalues_of, part.X, null, columns=small, cells=null.cells
        )
        pvalues[small] = test.corrected(found, pvalues[small])
    return pvalues


def _pvalues_of(block: Matrix, null: Null) -> tuple[np.ndarray]:
    return (null.pvalues(block),)
