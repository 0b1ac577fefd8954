"""`pvalue_method`: keep a score's own p-values, or put permutation p-values in their place.

"auto" keeps them only if neither a formula nor real shuffles of y speak against them.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._families.base import HypothesisTest, Observed, PValues
from skfwer._kernel.moments import unit_vector
from skfwer._scoring.demand import MOST_INFLATION, Count, Demand
from skfwer._scoring.inflation import (
    USUAL_ALPHA,
    VERY_TALL,
    Sample,
    inflation,
    sample_of,
)
from skfwer._scoring.study import Part, Study
from skfwer._scoring.trials import N_ROUNDS, Trials, Tried, columns_to_try
from skfwer._tails.shuffled import Null

# `cached(key, compute)` may return what an earlier `compute()` returned.
Cached = Callable[[Any, Callable[[], Any]], Any]

# A second level would double the false alarms, and weights make the estimate rougher. There
# the limit is looser, and real shuffles judge the rest.
_MOST_IF_ROUGH = 2
# Real studies of 3 to 5 rows a class err in 11 to 16% of runs, and a correction would leave
# them nothing. Up to this rate they keep their p-values, and are told the rate.
_MOST_ON_FEW_ROWS = 0.2
# A count of failures is implausible below this binomial tail. Few rows give few shuffles.
_IMPLAUSIBLE, _IMPLAUSIBLE_ON_FEW_ROWS = 0.002, 0.01
# A column that gaps leave with so few rows can rank just as y does by chance, and get p = 0.
_SHORT, _MOST_IF_SHORT = 30, 10
_ENOUGH_ROWS = 20  # below which the formula errs severalfold even on normal data


@dataclass(frozen=True)
class Check:
    study: Study
    observed: Observed
    cached: Cached
    _samples: dict[int, Sample] = field(default_factory=dict)  # by their first columns

    def pvalues(
        self, pvalue_method: str, demand: Callable[[np.ndarray], Demand]
    ) -> PValues:
        nominal = self.observed.pvalues
        if pvalue_method == "balanced":
            return PValues(
                self.cached("balanced", partial(self.study.balanced, nominal)),
                "corrected",
            )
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
        estimate = self._inflation(self.study.level)
        weights = self.study.weights
        is_rough = weights is not None and np.ptp(weights) > 0
        # NaN passes no limit, and so fails the check.
        if estimate <= (_MOST_IF_ROUGH if is_rough else MOST_INFLATION):
            if (worse := self._second_opinion(demand(nominal))) is None:
                return PValues(nominal, inflation=estimate)
            estimate = worse
        return self._corrected(estimate)

    def _rests_on_normality(self) -> bool:
        """Whether nothing but a normal model could select from so few rows."""
        test = self._lead
        if not (test.null and test.assumes_normality and self._too_few_rows):
            return False
        return test.null.calibrated(0, self.study.level) <= MOST_INFLATION

    @property
    def _lead(self) -> HypothesisTest:
        """The test that says how y may be shuffled."""
        return self.study.by_feature[0].test

    @cached_property
    def _too_few_rows(self) -> bool:
        """Whether no shuffle of a typical column is as rare as the threshold."""
        test = self._lead
        if test.null is None:
            return False
        # The log of the number of orders falls about in step with the rows.
        share = np.median(self.observed.n_rows()) / len(test.target.values) or 1
        return bool(test.null.least_pvalue() ** share > self.study.level)

    def _on_few_rows(self, demand: Demand) -> PValues:
        counts = self._counts(demand)
        excessive = [c for c in counts if c.is_excessive(_IMPLAUSIBLE_ON_FEW_ROWS)]
        if gross := [count for count in excessive if count.rate > _MOST_ON_FEW_ROWS]:
            return self._corrected(max(count.inflation for count in gross))
        # Inexact shuffles miss a small class that lies where a covariate makes X wild.
        if not self._lead.shuffles_exactly and self.study.design.n_rows >= _ENOUGH_ROWS:
            estimate = self._inflation(self.study.level)
            if not estimate <= _MOST_IF_ROUGH:
                return self._corrected(estimate)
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
        s = self.study.n_tests
        level = demand.alpha / max(s * (1 - demand.rejected_share), 1)
        is_near = 1 / MOST_INFLATION < level / self.study.level < MOST_INFLATION
        estimate = 1 if is_near else self._inflation(level)
        if np.isnan(estimate) or estimate > _MOST_IF_ROUGH:
            return estimate
        counts = [c for c in self._counts(demand) if c.is_excessive(_IMPLAUSIBLE)]
        if counts:
            return max(count.inflation for count in counts)
        worst = max(self.study.each_part(partial(self._inflation_of_short, level)))
        return worst if worst > _MOST_IF_SHORT else None

    def _inflation_of_short(self, level: float, part: Part) -> float:
        """Return the worst among the columns that would be selected on a few of the rows.

        Ranks and counts have no model that could justify less than a shuffle gives.
        """
        null, n_rows = part.test.null, part.X.shape[0]
        if null is None or part.test.assumes_normality:
            return 0
        n = np.broadcast_to(self.observed.n_rows(), self.study.n_tests)[part.columns]
        levels = level * self._weights(part)
        selected = self.observed.pvalues[part.columns] < levels
        columns = np.flatnonzero(selected & (n < min(n_rows, _SHORT)))
        if not len(columns):
            return 0
        (found,) = map_column_blocks(
            _pvalues_of, part.X, null, columns=columns, cells=null.cells
        )
        return float((found / levels[columns]).max())

    def _inflation(self, level: float) -> float:
        def of_part(part: Part) -> float:
            if (null := part.test.null) is None:
                return 1
            X, step = part.X, self._thinning_step(part)
            if step > 1 and (thin := part.test.thinned_null(step)):
                X, null = X[: X.shape[0] // step * step : step], thin
            return inflation(X, null, level, self._sample(part))

        def overall() -> float:
            sizes = [self._weights(part).sum() for part in self.study.parts]
            return float(np.average(self.study.each_part(of_part), weights=sizes))

        return self.cached(("inflation", level, self._weights_key), overall)

    def _thinning_step(self, part: Part) -> int:
        """On very tall X the formula would take longer than the scores, so it skips rows."""
        n_rows = part.X.shape[0]
        can_thin = (
            n_rows >= VERY_TALL
            and self.observed.n_rows().min() == n_rows
            and self._sample(part).is_tame
            and _farthest_share(part.test) < 1e-3
        )
        return 8 * n_rows // VERY_TALL if can_thin else 1

    def _sample(self, part: Part) -> Sample:
        """The targets share one, which is chosen with no regard to y."""
        X, test, columns = part
        if (first := columns[0] % self.study.X.shape[1]) not in self._samples:
            n_targets = len(self.study.tests)
            if n_targets > 1:  # the most lopsided target has the most to fear
                test = max(
                    (p.test for p in self.study.parts if p.X is X), key=_farthest_share
                )
            assert test.null
            sample = sample_of(
                X, test.null, self.study.level, self.observed.moments, n_targets
            )
            has_weights = self.study.weights is not None
            self._samples[first] = (
                sample.weighted(self._weights(part)) if has_weights else sample
            )
        return self._samples[first]

    def _weights(self, part: Part) -> np.ndarray:
        weights = self.study.weights
        return (
            np.ones(len(part.columns))
            if weights is None
            else weights[part.columns % len(weights)]
        )

    @cached_property
    def _weights_key(self) -> bytes | None:
        weights = self.study.weights
        return None if weights is None else hashlib.sha256(weights.tobytes()).digest()

    def _counts(self, demand: Demand) -> list[Count]:
        """Count the shuffles that break the usual promise, and those that break this one."""
        s, m = self.study.n_tests, self._trials.weight
        demands = [Demand(USUAL_ALPHA), demand.among(m / s, self._trials.n_columns)]
        n_kept = 2 ** ceil(np.log2(demands[1].last))  # so that a cache can serve
        smallest = np.ones((0, n_kept))
        for round_ in range(N_ROUNDS):
            more = partial(self._trials.smallest_pvalues, round_, n_kept)
            smallest = np.vstack(
                [
                    smallest,
                    self.cached(("trials", round_, n_kept, self._weights_key), more),
                ]
            )
            counts = [
                Count(each.failures(smallest, m or 1), len(smallest), each.alpha)
                for each in demands
            ]
            if 0 < m < s / 2:  # a sample can also fail at the threshold of all
                failures = demands[0].failures(smallest, s)
                counts.insert(1, Count(failures, len(smallest), USUAL_ALPHA * m / s))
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
        for part, observed in each:
            plan = part.test.plan_trials(observed)
            # On few rows nothing else vouches for the p-values.
            values = (
                plan.values * (8 if self._too_few_rows else 1) // len(self.study.tests)
            )
            weights = None if self.study.weights is None else self._weights(part)
            extreme = partial(self._extreme, part)
            tried += columns_to_try(
                part.X, plan._replace(values=values), observed, weights, extreme
            )
        return Trials(tried, self._lead)

    def _extreme(self, part: Part) -> np.ndarray:
        return self._sample(part).columns if part.test.null else np.empty(0, np.intp)

    def _corrected(self, estimate: float) -> PValues:
        def of_parts() -> np.ndarray:
            nominal, study = self.observed.pvalues, self.study
            return study.joined(
                study.each_part(
                    lambda part: _corrected(nominal, part, self._weights(part))
                )
            )

        values = self.cached(("corrected", self._weights_key), of_parts)
        return PValues(values, "corrected", estimate, out_of_reach=self._too_few_rows)


def _corrected(nominal: np.ndarray, part: Part, weights: np.ndarray) -> np.ndarray:
    pvalues, null, test = nominal[part.columns], part.test.null, part.test
    # Among thousands of features no threshold comes near 0.05. Among a few, one can.
    small = np.flatnonzero(
        pvalues <= np.clip(250 * np.maximum(weights, 1) / len(nominal), 0.05, 0.5)
    )
    if null and len(small):
        (found,) = map_column_blocks(
            _pvalues_of, part.X, null, columns=small, cells=null.cells
        )
        pvalues[small] = test.corrected(found, pvalues[small])
    return pvalues


def _farthest_share(test: HypothesisTest) -> float:
    """Return the largest share of the variance of y that one row holds."""
    target = test.target
    if target.labels is not None:
        return 1 / target.sizes.min()
    return float((unit_vector(target.values)[1] ** 2).max())


def _pvalues_of(block: Matrix, null: Null) -> tuple[np.ndarray]:
    return (null.pvalues(block),)
