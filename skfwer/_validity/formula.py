"""The check's first test: the inflation of a whole family of tests, by formula."""

from functools import cached_property, partial

import numpy as np

from skfwer._cache import Cache, cached
from skfwer._family.family import Family
from skfwer._input.matrix import columns_known_as
from skfwer._input.target import Classes
from skfwer._score import USUAL_ALPHA, ColumnSet, NullApproximation, ScoreResult
from skfwer._validity.inflation import Sample, leverage_of

# These change results.

_MAX_PLAIN_ROWS = 2**12  # on more, no permutations are run anyway


class Formula:
    """It does not depend on how y pairs with X, so what it finds is kept in the cache."""

    def __init__(
        self, family: Family, results: list[ScoreResult], cache: Cache
    ) -> None:
        self.family = family
        self.cache = cache
        self.scored = list(zip(family.column_sets, results, strict=True))
        self.usual_threshold = USUAL_ALPHA / family.n_tests
        self.weights = np.broadcast_to(1.0, family.n_tests)
        if family.weights is not None:
            self.weights = family.weights
        # The rest of the weight is that of empty columns, which were left out of X.
        stored = sum(
            self.weights[column_set.tests].sum() for column_set in family.column_sets
        )
        self.stored_share = stored / family.n_tests or 1
        self.samples: dict[int, Sample] = {}  # by the id of X, which the targets share

    def inflation(self, threshold: float) -> float:
        if self.is_plain and threshold == self.usual_threshold:
            return self._plain_inflation
        key = "inflation", threshold, self.family.data.weights_key
        return cached(self.cache, key, partial(self._mean_inflation, threshold))

    @property
    def is_plain(self) -> bool:
        """Whether the columns are complete, and all so near to normal that a series will do."""
        return not np.isnan(self._plain_inflation)

    @cached_property
    def _plain_inflation(self) -> float:
        column_set, result = self.scored[0]
        X, score, _ = column_set
        is_simple = len(self.scored) == 1 and self.family.weights is None
        is_complete = result.n_observed.min() == X.shape[0] <= _MAX_PLAIN_ROWS
        if not (is_simple and is_complete and score.null and self.stored_share == 1):
            return np.nan
        null = score.null

        def compute() -> float:
            sample = self.sample(column_set, null, result)
            return float(sample.plain_inflation(X, null, self.usual_threshold))

        return cached(self.cache, "plain inflation", compute)

    def _mean_inflation(self, threshold: float) -> float:
        total = 0.0
        for column_set, result in self.scored:
            X = column_set.X
            tests = column_set.tests
            null = column_set.score.null
            estimate = 1.0
            if null:
                sample = self.sample(column_set, null, result)
                may_thin = _is_mostly_observed(column_set, result)
                with columns_known_as(tests % self.family.n_features):
                    estimate = sample.inflation(
                        X, null, threshold, self.stored_share, may_thin=may_thin
                    )
            share = self.weights[tests].sum() / self.family.n_tests / self.stored_share
            total += estimate * share
        return float(total)

    def sample(
        self, column_set: ColumnSet, null: NullApproximation, result: ScoreResult
    ) -> Sample:
        X = column_set.X
        family = self.family
        if id(X) not in self.samples:
            # The most lopsided target has the most to fear.
            scores = [each.score for each in family.column_sets if each.X is X]
            null = max(scores, key=lambda score: leverage_of(score.target)).null or null
            sample = Sample.of(
                X, null, self.usual_threshold, result.moments, len(scores)
            )
            if family.weights is not None:
                sample = sample.weighted(family.weights[column_set.tests])
            self.samples[id(X)] = sample
        return self.samples[id(X)]


def _is_mostly_observed(column_set: ColumnSet, result: ScoreResult) -> bool:
    """Whether no column lacks much of any class, so that some rows can stand for all."""
    n_missing = column_set.X.shape[0] - result.n_observed.min()
    target = column_set.score.target
    if isinstance(target, Classes):
        return bool(2 * n_missing <= target.sizes.min())
    return bool(2 * n_missing <= column_set.X.shape[0])
