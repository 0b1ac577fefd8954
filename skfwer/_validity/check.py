"""`pvalue_method="auto"`: can the nominal p-values be trusted on this X?

The inflation is P(p <= t) / t for a null feature's nominal p-value, averaged over the features,
where t is a threshold and y is permuted. Valid p-values have an inflation of at most 1. The
nominal p-values are kept unless one of three tests fails:

1. The formula. The inflation, by saddlepoint on a sample of the columns, must lie between 0.5
   and 1.5 at Bonferroni's threshold 0.05 / s, and be at most 2 at the procedure's own
   threshold, or with weights. Below 0.5 the p-values are valid, but corrected ones find more.
2. Real permutations. The number of them on which the guarantee fails must be plausible for an
   error rate of 1.5 alpha. That sees dependence between columns, and what the formula cannot.
3. Few observed rows. A selected column that is mostly NaN must have a corrected p-value within
   ten times its threshold.

There is one exemption. With so few rows that no permutation p-value could pass the threshold,
only a normal model can select anything. If the score has one, test 1 is skipped, and test 2
fails only above an error rate of 20%. The user is told the rate.

A user-defined score has no formula, and gets test 2 on up to 20 permutations. That sees only
a gross excess. scikit-learn's chi2 can be corrected, so all that it selects gets test 3 too.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._cache import Cache
from skfwer._compute.blocks import map_blocks
from skfwer._input.matrix import Matrix, columns_known_as
from skfwer._input.target import RawTarget
from skfwer._score import ColumnGroup, NullApproximation, ScoreResult
from skfwer._validity.samples import (
    N_ROUNDS,
    USUAL_ALPHA,
    PermutedSample,
    Sample,
    leverage_of,
    thinned,
)
from skfwer._warnings import Caveat
from skfwer.procedures._control import Decision, weighted
from skfwer.scores._family import Family

# Normal data have an inflation of 1, which the formula finds to within about a fifth.
_MIN_INFLATION = 0.5
_MAX_INFLATION = 1.5
# A second look at 1.5 would double the false alarms, and weights make the estimate noisy.
_MAX_NOISY_INFLATION = 2
# A binomial tail: valid p-values are corrected in vain this rarely.
_IMPLAUSIBLE = 0.002
# The same at alpha itself. With two counts, that gives under 1% of false alarms.
_IMPLAUSIBLE_FOR_USERS = 0.004
# Real studies of 3 to 5 rows a class err in 11 to 16% of runs, and a correction would leave
# them nothing. Up to this rate they keep their p-values.
_MAX_RATE_ON_FEW_ROWS = 0.2
_MIN_FORMULA_ROWS = 20  # on fewer, the formula errs severalfold even on normal data
# A column with so few observed rows can rank just as y does by luck, and get p = 0.
_FEW_OBSERVED = 30
_MAX_INFLATION_OF_FEW = 10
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


class Check(NamedTuple):
    passed: bool = True
    inflation: float = np.nan
    too_few_rows: bool = False  # for any corrected p-value to pass
    failures: FailureCount | None = None  # if that is all that vouches for the p-values
    caveats: tuple[Caveat, ...] = ()


def check_pvalues(
    family: Family, results: list[ScoreResult], thresholds: Thresholds, cache: Cache
) -> Check:
    checker = _Checker(family, results, cache)
    if family.info.target_type is RawTarget:
        return checker.check_user_score(thresholds)
    if not any(group.score.null for group in family.groups):
        return Check()  # they are exact
    if checker.is_exempt():
        return checker.check_on_few_rows(thresholds)

    usual = checker.usual_threshold
    few_rows = checker.few_rows
    inflation = checker.inflation(usual)
    is_weighted = family.weights is not None and np.ptp(family.weights) > 0
    # A correction gains nothing on few rows, and never lowers a moderated p-value.
    lowest = 0 if few_rows or family.info.pools_columns else _MIN_INFLATION
    highest = _MAX_NOISY_INFLATION if is_weighted else _MAX_INFLATION
    if not lowest <= inflation <= highest:  # NaN fails too
        return Check(False, inflation, few_rows)
    own = thresholds.alpha / max(family.n_tests * (1 - thresholds.rejected_share), 1)
    is_near = 1 / _MAX_INFLATION < own / usual < _MAX_INFLATION
    if not is_near and not (second := checker.inflation(own)) <= _MAX_NOISY_INFLATION:
        return Check(False, second, few_rows)

    counts = checker.count_failures(thresholds)
    excessive = [each.inflation for each in counts if each.pvalue() < _IMPLAUSIBLE]
    if excessive:
        return Check(False, max(excessive), few_rows)

    worst = checker.inflation_of_few_observed(own)
    if worst > _MAX_INFLATION_OF_FEW:
        return Check(False, worst, few_rows)
    return Check(True, inflation)


def check_selected(family: Family, decision: Decision, check: Check) -> Check:
    """Run test 3 on all that was selected by other p-values, which these tests can correct."""
    (X, score, _) = family.groups[0]
    selected = np.flatnonzero(decision.rejected)
    if not (check.passed and score.null and len(selected)):
        return check
    pvalues = np.ones(family.n_features)
    pvalues[selected] = _corrected(X, score.null, selected)
    largest = weighted(pvalues, family.weights)[selected].max()
    worst = largest / decision.critical_values[len(selected) - 1]
    return Check(False, worst) if worst > _MAX_INFLATION_OF_FEW else check


def has_too_few_rows(family: Family, results: list[ScoreResult]) -> bool:
    """Whether no permutation of a typical column is as rare as Bonferroni's threshold."""
    score = family.by_feature[0].score
    if score.null is None:
        return False
    # The log of the number of arrangements falls about in step with the observed rows.
    n_observed = np.median(family.joined([result.n_observed for result in results]))
    share = n_observed / len(score.target.values) or 1
    return bool(score.null.min_pvalue() ** share > USUAL_ALPHA / family.n_tests)


def corrected_pvalues(
    family: Family, results: list[ScoreResult], cutoff: float
) -> NDArray:
    """Replace the nominal p-values up to the cutoff by tail-corrected ones."""
    by_group = []
    for (X, score, tests), result in zip(family.groups, results, strict=True):
        pvalues = np.array(result.pvalue)
        # A weight raises a feature's threshold, though never above alpha.
        raised = cutoff if family.weights is None else cutoff * family.weights[tests]
        small = np.flatnonzero(pvalues <= np.clip(raised, cutoff, max(cutoff, 0.5)))
        if score.null and len(small):
            # The null of one column cannot see what it has borrowed from the others.
            floor = pvalues[small] if score.info.pools_columns else 0
            pvalues[small] = np.maximum(_corrected(X, score.null, small), floor)
        by_group.append(pvalues)
    return family.joined(by_group)


def _corrected(X: Matrix, null: NullApproximation, columns: NDArray) -> NDArray:
    return np.concatenate(
        map_blocks(null.pvalues, X, columns=columns, cells=null.cells)
    )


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
        self.samples: dict[int, Sample] = {}  # by the id of X, which the targets share

    def is_exempt(self) -> bool:
        score = self.family.by_feature[0].score
        if not (self.few_rows and score.null and score.info.assumes_normality):
            return False
        # Inexact permutations miss a small class that lies where a covariate makes X wild.
        if not self.family.scheme.exact and self.family.n_rows >= _MIN_FORMULA_ROWS:
            return False
        return score.null.calibrated(0, self.usual_threshold) <= _MAX_INFLATION

    def check_on_few_rows(self, thresholds: Thresholds) -> Check:
        usual, own = self.count_failures(thresholds)
        excessive = [count for count in (usual, own) if count.pvalue() < _IMPLAUSIBLE]
        gross = [c.inflation for c in excessive if c.rate > _MAX_RATE_ON_FEW_ROWS]
        if gross:
            return Check(False, max(gross), too_few_rows=True)
        caveat = Caveat("too_few_rows", (own.n_permutations, own.rate, own.alpha))
        return Check(failures=own, caveats=(caveat,) if own in excessive else ())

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
        return Check(False, worst.inflation, failures=worst, caveats=caveats)

    def inflation(self, threshold: float) -> float:
        """Test 1."""
        key = "inflation", threshold, self.family.data.weights_key
        known = self.cache.get(key)
        if known is not None:
            return known
        total = 0.0
        for group, result in self.groups:
            X = group.X
            tests = group.tests
            null = group.score.null
            estimate = 1.0
            if null:
                sample = self._sample(group, null, result)
                if sample.has_low_leverage and result.n_observed.min() == X.shape[0]:
                    X, null = thinned(X, null)
                with columns_known_as(tests % self.family.n_features):
                    estimate = sample.inflation(X, null, threshold)
            total += estimate * self.weights[tests].sum() / self.family.n_tests
        self.cache[key] = float(total)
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
        sample = PermutedSample(self.family, self.few_rows)
        for group, result in self.groups:
            null = group.score.null
            extreme = np.empty(0, int)
            if null:
                extreme = self._sample(group, null, result).columns
            sample.add(group, result, extreme)
        # The sample is asked as much as all the columns are.
        share = sample.weight / family.n_tests
        most = min(sample.n_columns, _MAX_KEPT)
        ranks = np.ceil([thresholds.first * share, thresholds.last * share])
        first, last = ranks.clip(1, max(most, 1)).astype(int)
        both = Thresholds(USUAL_ALPHA), Thresholds(thresholds.alpha, first, last)
        is_user_score = family.info.target_type is RawTarget
        # Rounded up, so that a cache can serve a grid of k.
        n_kept = _MAX_KEPT if is_user_score else 2 ** ceil(np.log2(last))
        smallest = np.ones((0, n_kept))
        for number in range(N_ROUNDS):
            key = "permutations", number, n_kept, family.data.weights_key
            more = self.cache.get(key)
            if more is None:
                more = self.cache[key] = sample.smallest_pvalues(number, n_kept)
            smallest = np.vstack([smallest, more])
            counts = [each.failures(smallest, sample.weight or 1) for each in both]
            if all(each.inflation <= _MAX_INFLATION for each in counts):
                break
            if is_user_score and max(each.n_failures for each in counts) <= number:
                break  # one failure in ten calls is no reason to make more
            is_gross = any(c.rate > 0.5 and c.pvalue() < _IMPLAUSIBLE for c in counts)
            if is_gross and not is_user_score:
                break
        return counts

    def inflation_of_few_observed(self, threshold: float) -> float:
        """Test 3. Ranks and counts have no model that could justify less than a permutation."""
        worst = 0.0
        for (X, score, tests), result in self.groups:
            own = threshold * self.weights[tests]
            is_short = result.n_observed < min(X.shape[0], _FEW_OBSERVED)
            columns = np.flatnonzero(is_short & (result.pvalue < own))
            if len(columns) and score.null and not score.info.assumes_normality:
                ratios = _corrected(X, score.null, columns) / own[columns]
                worst = max(worst, ratios.max())
        return float(worst)
