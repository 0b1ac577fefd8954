"""`pvalue_method="auto"`: can the nominal p-values be trusted on this X?

The inflation is P(p <= t) / t for a null feature's nominal p-value, averaged over the features,
where t is a threshold and y is permuted. Valid p-values have an inflation of at most 1. The
nominal p-values are kept unless one of three tests fails:

1. The formula. The inflation, by saddlepoint on a sample of the columns, must lie between 0.5
   and 1.5 at Bonferroni's threshold 0.05 / s, and be at most 2 at the procedure's own
   threshold, or with weights. Below 0.5 the p-values are valid, but corrected ones find more.
2. Real permutations. The number of them on which the guarantee fails must be plausible for an
   error rate of 1.5 alpha. That sees what the formula cannot, so plain columns skip it.
3. Few observed rows. A selected column that is mostly NaN must have a corrected p-value within
   ten times its threshold.

On so few rows that no permutation p-value could pass the threshold, the formula errs even on
normal data. If the score has a normal model, test 1 then asks whether the columns look normal.

A user-defined score has no formula, and gets test 2 on up to 20 permutations. That sees only
a gross excess. If it has a stand-in, as scikit-learn's chi2 has, it first gets test 1, and all
that it selects gets test 3.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import cached_property, partial
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._cache import Cache, cached
from skfwer._input.matrix import columns_known_as
from skfwer._input.target import Classes
from skfwer._null.columns import tail_corrected
from skfwer._score import USUAL_ALPHA, ColumnGroup, NullApproximation, ScoreResult
from skfwer._validity.inflation import Sample, leverage_of
from skfwer._validity.normality import looks_normal
from skfwer._validity.permuted import N_ROUNDS, PermutedSample
from skfwer._validity.small import has_too_few_rows
from skfwer._warnings import Caveat
from skfwer.procedures._control import weighted
from skfwer.scores._family import Family

# These change results.

# Normal data have an inflation of 1, which the formula finds to within about a fifth.
_MIN_INFLATION = 0.5
_MAX_INFLATION = 1.5
# A second look at 1.5 would double the false alarms, and weights make the estimate noisy.
_MAX_NOISY_INFLATION = 2
# A binomial tail: valid p-values are corrected in vain this rarely.
_IMPLAUSIBLE = 0.002
# The same at alpha itself. With two counts, that gives under 1% of false alarms.
_IMPLAUSIBLE_FOR_USERS = 0.004
_MIN_FORMULA_ROWS = 20  # on fewer, the formula errs severalfold even on normal data
# A column with so few observed rows can rank just as y does by luck, and get p = 0.
_FEW_OBSERVED = 30
_MAX_INFLATION_OF_FEW = 10
_MAX_PLAIN_ROWS = 2**12  # on more, no permutations are run anyway
_MAX_KEPT = 1024  # p-values of a permutation: beyond them, the bulk is as it should be


class FailureCount(NamedTuple):
    n_failures: int
    n_permutations: int
    alpha: float

    @property
    def rate(self) -> float:
        return self.n_failures / max(self.n_permutations, 1)

    @property
    def inflation(self) -> float:
        return self.rate / self.alpha

    def pvalue(self, inflation: float = _MAX_INFLATION) -> float:
        """Return the binomial probability of so many failures, at this inflation."""
        rate = min(inflation * self.alpha, 1)
        return special.bdtrc(self.n_failures - 1, self.n_permutations, rate)

    @property
    def is_excessive(self) -> bool:
        return self.pvalue() < _IMPLAUSIBLE


class Thresholds(NamedTuple):
    """The rejection thresholds: what a guarantee asks of null p-values.

    Only with probability alpha may the t-th smallest be at most t alpha / s, for some t from
    `first` to `last`.
    """

    alpha: float
    first: int = 1
    last: int = 1
    rejected_share: float = 0  # after which a stepdown's thresholds are higher

    def failures(self, smallest: NDArray, s: float) -> FailureCount:
        t = np.arange(self.first, self.last + 1)
        n_failures = (smallest[:, t - 1] <= t * self.alpha / s).any(axis=1).sum()
        return FailureCount(int(n_failures), len(smallest), self.alpha)


class PValues(Enum):
    """The kind of the p-values that a procedure gets."""

    UNCHECKED = auto()  # nominal
    PASSED = auto()  # nominal, and the check found no fault
    FAILED = auto()  # nominal, and found at fault
    CORRECTED = auto()  # tail-corrected
    PREPIVOTED = auto()

    @property
    def are_nominal(self) -> bool:
        return self not in (PValues.CORRECTED, PValues.PREPIVOTED)


class Check(NamedTuple):
    kind: PValues = PValues.UNCHECKED
    inflation: float = np.nan
    too_few_rows: bool = False  # for any corrected p-value to pass
    failures: FailureCount | None = None  # if that is all that vouches for the p-values
    caveats: tuple[Caveat, ...] = ()


def check_pvalues(
    family: Family,
    results: list[ScoreResult],
    thresholds: Thresholds,
    cache: Cache,
    can_permute: bool,
) -> Check:
    """`can_permute` says that the permutation test would take the place of a correction."""
    checker = _Checker(family, results, cache)
    if family.info.user_defined:
        return checker.check_user_score(thresholds)
    if family.has_exact_pvalues:
        # In a small study they take so few values that they are always far too large.
        return Check(PValues.FAILED if can_permute else PValues.UNCHECKED)
    if checker.rests_on_normality():
        return checker.check_on_few_rows(thresholds, can_permute)
    for inflation in checker.faults(
        thresholds, can_permute
    ):  # the first one settles it
        return Check(PValues.FAILED, inflation, checker.few_rows)
    return Check(PValues.PASSED, checker.inflation(checker.usual_threshold))


def check_by_stand_in(
    family: Family, stand_in: Family, selected: NDArray, threshold: float, cache: Cache
) -> Check:
    """Run test 1, and test 3 on all that is selected, for a function with a stand-in."""
    X, score, _ = stand_in.groups[0]
    if family.info.nominal_null is None or score.null is None:
        return Check()
    null = family.info.nominal_null(score.target)
    usual = USUAL_ALPHA / family.n_tests
    inflation = cached(
        cache, "inflation", lambda: Sample.of(X, null, usual).inflation(X, null, usual)
    )
    if not _MIN_INFLATION <= inflation <= _MAX_INFLATION:
        return Check(PValues.FAILED, inflation)
    if len(selected):
        weights = None if family.weights is None else family.weights[selected]
        worst = (
            weighted(tail_corrected(X, score.null, selected), weights).max() / threshold
        )
        if worst > _MAX_INFLATION_OF_FEW:
            return Check(PValues.FAILED, worst)
    return Check(PValues.PASSED, inflation)


class _Checker:
    """Runs the tests. What does not depend on how y pairs with X is kept in the cache."""

    def __init__(
        self, family: Family, results: list[ScoreResult], cache: Cache
    ) -> None:
        self.family = family
        self.cache = cache
        self.groups = list(zip(family.groups, results, strict=True))
        self.usual_threshold = USUAL_ALPHA / family.n_tests
        self.few_rows = has_too_few_rows(family, results)
        self.weights = np.broadcast_to(1.0, family.n_tests)
        if family.weights is not None:
            self.weights = family.weights
        # The rest of the weight is that of empty columns, which were left out of X.
        stored = sum(self.weights[group.tests].sum() for group in family.groups)
        self.stored_share = stored / family.n_tests or 1
        self.samples: dict[int, Sample] = {}  # by the id of X, which the targets share

    def faults(self, thresholds: Thresholds, can_permute: bool) -> Iterator[float]:
        """Run the three tests in turn, and yield the inflation of each that fails."""
        usual = self.usual_threshold
        inflation = self.inflation(usual)
        lowest, highest = self._allowed_inflations(can_permute)
        if not lowest <= inflation <= highest:  # NaN fails too
            yield inflation

        n_left = max(self.family.n_tests * (1 - thresholds.rejected_share), 1)
        own = thresholds.alpha / n_left
        if not 1 / _MAX_INFLATION < own / usual < _MAX_INFLATION:
            inflation = self.inflation(own)
            if not inflation <= _MAX_NOISY_INFLATION:
                yield inflation

        # Among plain columns, real permutations could show nothing but chance.
        counts = [] if self.is_plain else self.count_failures(thresholds)
        excessive = [each.inflation for each in counts if each.is_excessive]
        if excessive:
            yield max(excessive)

        inflation = self.inflation_of_few_observed(own)
        if inflation > _MAX_INFLATION_OF_FEW:
            yield inflation

    def _allowed_inflations(self, can_permute: bool) -> tuple[float, float]:
        # A correction gains nothing on few rows, and never lowers a moderated p-value.
        cannot_gain = self.few_rows or self.family.info.pools_columns
        lowest = 0 if cannot_gain and not can_permute else _MIN_INFLATION
        weights = self.family.weights
        if weights is not None and np.ptp(weights) > 0:
            return lowest, _MAX_NOISY_INFLATION
        return lowest, _MAX_INFLATION

    def rests_on_normality(self) -> bool:
        """Whether only a normal model can give a p-value that passes the threshold."""
        score = self.family.by_feature[0].score
        if not (self.few_rows and score.null and score.info.assumes_normality):
            return False
        # Inexact permutations miss a small class that lies where a covariate makes X wild.
        if not self.family.scheme.exact and self.family.n_rows >= _MIN_FORMULA_ROWS:
            return False
        return score.null.calibrated(0, self.usual_threshold) <= _MAX_INFLATION

    def check_on_few_rows(self, thresholds: Thresholds, can_permute: bool) -> Check:
        if all((result.pvalue == 1).all() for _, result in self.groups):
            return Check()  # nothing was tested
        usual, own = self.count_failures(thresholds)
        if not can_permute and self.has_too_few_arrangements(thresholds.alpha):
            caveat = Caveat(
                "too_few_arrangements", (own.n_failures, own.n_permutations)
            )
            return Check(failures=own, caveats=(caveat,))
        worst = max(usual.inflation, own.inflation)
        if usual.is_excessive or own.is_excessive:
            return Check(PValues.FAILED, worst, too_few_rows=True)
        if looks_normal(self.family):
            return Check(failures=own)
        if can_permute:
            return Check(PValues.FAILED, worst, too_few_rows=True)
        return Check(failures=own, caveats=(Caveat("not_normal_on_few_rows"),))

    def has_too_few_arrangements(self, alpha: float) -> bool:
        return self.family.scheme.min_adjusted_pvalue() > alpha

    def check_user_score(self, thresholds: Thresholds) -> Check:
        name = self.family.info.name
        if not thresholds.rejected_share or self.family.data.y is None:
            return Check()
        try:
            usual, own = self.count_failures(thresholds)
        except Exception as error:  # the user's code may raise anything
            return Check(caveats=(Caveat("user_score_unchecked", (name, error)),))
        worst = min(own, usual, key=lambda count: count.pvalue(1))
        if worst.pvalue(1) >= _IMPLAUSIBLE_FOR_USERS:
            return Check(failures=own)
        values = worst.n_failures, worst.n_permutations, name, worst.alpha
        caveats = (Caveat("user_score_fails", values),)
        return Check(PValues.FAILED, worst.inflation, failures=worst, caveats=caveats)

    def inflation(self, threshold: float) -> float:
        """Test 1."""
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
        group, result = self.groups[0]
        X, score, _ = group
        is_simple = len(self.groups) == 1 and self.family.weights is None
        is_complete = result.n_observed.min() == X.shape[0] <= _MAX_PLAIN_ROWS
        if not (is_simple and is_complete and score.null and self.stored_share == 1):
            return np.nan
        null = score.null

        def compute() -> float:
            sample = self._sample(group, null, result)
            return float(sample.plain_inflation(X, null, self.usual_threshold))

        return cached(self.cache, "plain inflation", compute)

    def _mean_inflation(self, threshold: float) -> float:
        total = 0.0
        for group, result in self.groups:
            X = group.X
            tests = group.tests
            null = group.score.null
            estimate = 1.0
            if null:
                sample = self._sample(group, null, result)
                may_thin = _is_mostly_observed(group, result)
                with columns_known_as(tests % self.family.n_features):
                    estimate = sample.inflation(
                        X, null, threshold, self.stored_share, may_thin=may_thin
                    )
            share = self.weights[tests].sum() / self.family.n_tests / self.stored_share
            total += estimate * share
        return float(total)

    def _sample(
        self, group: ColumnGroup, null: NullApproximation, result: ScoreResult
    ) -> Sample:
        X = group.X
        family = self.family
        if id(X) not in self.samples:
            # The most lopsided target has the most to fear.
            scores = [each.score for each in family.groups if each.X is X]
            null = max(scores, key=lambda score: leverage_of(score.target)).null or null
            sample = Sample.of(
                X, null, self.usual_threshold, result.moments, len(scores)
            )
            if family.weights is not None:
                sample = sample.weighted(family.weights[group.tests])
            self.samples[id(X)] = sample
        return self.samples[id(X)]

    def count_failures(self, thresholds: Thresholds) -> list[FailureCount]:
        """Test 2: count the failures of Bonferroni's usual guarantee, and of the user's."""
        family = self.family
        sample = self._permuted_sample()
        # The sample is asked as much as all the columns are.
        weight = sample.weight / self.stored_share
        share = weight / family.n_tests
        most = min(sample.n_columns, _MAX_KEPT)
        ranks = np.ceil([thresholds.first * share, thresholds.last * share])
        first, last = ranks.clip(1, max(most, 1)).astype(int)
        both = Thresholds(USUAL_ALPHA), Thresholds(thresholds.alpha, first, last)
        # Rounded up, so that a cache can serve a grid of k.
        n_kept = _MAX_KEPT if family.info.user_defined else 2 ** ceil(np.log2(last))
        smallest = np.ones((0, n_kept))
        for number in range(N_ROUNDS):
            key = "permutations", number, n_kept, family.data.weights_key
            more = cached(
                self.cache, key, partial(sample.smallest_pvalues, number, n_kept)
            )
            smallest = np.vstack([smallest, more])
            counts = [each.failures(smallest, weight or 1) for each in both]
            if self._is_settled(counts, number + 1):
                break
        return counts

    def _permuted_sample(self) -> PermutedSample:
        sample = PermutedSample(self.family, self.few_rows)
        for group, result in self.groups:
            extreme = np.empty(0, int)
            if group.score.null:
                extreme = self._sample(group, group.score.null, result).columns
            sample.add(group, result, extreme)
        return sample

    def _is_settled(self, counts: list[FailureCount], n_rounds: int) -> bool:
        """Whether more permutations are unlikely to change the verdict."""
        if all(each.inflation <= _MAX_INFLATION for each in counts):
            return True
        if self.family.info.user_defined:
            # One failure in ten calls is no reason to make more.
            return max(each.n_failures for each in counts) < n_rounds
        return any(each.rate > 0.5 and each.is_excessive for each in counts)

    def inflation_of_few_observed(self, threshold: float) -> float:
        """Test 3. Ranks and counts have no model that could justify less than a permutation."""
        worst = 0.0
        for (X, score, tests), result in self.groups:
            own = threshold * self.weights[tests]
            is_short = result.n_observed < min(X.shape[0], _FEW_OBSERVED)
            columns = np.flatnonzero(is_short & (result.pvalue < own))
            if len(columns) and score.null and not score.info.assumes_normality:
                ratios = tail_corrected(X, score.null, columns) / own[columns]
                worst = max(worst, ratios.max())
        return float(worst)


def _is_mostly_observed(group: ColumnGroup, result: ScoreResult) -> bool:
    """Whether no column lacks much of any class, so that some rows can stand for all."""
    n_missing = group.X.shape[0] - result.n_observed.min()
    target = group.score.target
    if isinstance(target, Classes):
        return bool(2 * n_missing <= target.sizes.min())
    return bool(2 * n_missing <= group.X.shape[0])
