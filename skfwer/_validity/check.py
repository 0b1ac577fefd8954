"""`pvalue_method="auto"`: what is wrong with the nominal p-values on this X, if anything?

The inflation is P(p <= t) / t for a null feature's nominal p-value, averaged over the features,
where t is a threshold and y is permuted. Valid p-values have an inflation of at most 1. The
check names a fault, and knows of no remedy. It has three tests:

1. The formula. The inflation, by saddlepoint on a sample of the columns, must lie between 0.5
   and 1.5 at Bonferroni's threshold 0.05 / s, and be at most 2 at the procedure's own
   threshold, or with weights. Below 0.5 the p-values are valid, but too large.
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

from enum import Enum, auto
from functools import cached_property, partial
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._cache import Cache, cached
from skfwer._family.family import Family
from skfwer._null.columns import tail_corrected
from skfwer._score import USUAL_ALPHA, ScoreResult
from skfwer._validity.formula import Formula
from skfwer._validity.inflation import Sample
from skfwer._validity.normality import looks_normal, looks_skewed
from skfwer._validity.permuted import N_ROUNDS, PermutedSample
from skfwer._validity.small import has_too_few_rows
from skfwer._warnings import Caveat
from skfwer.procedures._control import weighted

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
_FEW_FOR_A_COVARIATE = (
    30  # rows; on these, p-values that passed the tests erred at 3 alpha
)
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


class Fault(Enum):
    TOO_SMALL = auto()  # they give false positives
    TOO_LARGE = auto()  # they are valid, and lose true features
    NOT_VOUCHED_FOR = auto()  # nothing shows that they are valid


class Diagnosis(NamedTuple):
    fault: Fault | None = None
    inflation: float = np.nan  # as the test that settled it has found
    failures: FailureCount | None = None  # if that is all that speaks for the p-values
    caveat: Caveat | None = None  # what to say, if they are used in spite of it
    reason: str = "the nominal p-values failed the check"  # for any other route


def diagnose(
    family: Family, results: list[ScoreResult], thresholds: Thresholds, cache: Cache
) -> Diagnosis:
    checker = _Checker(family, results, cache)
    if family.info.user_defined:
        return checker.diagnose_user_score(thresholds)
    # Exact p-values take few values, and so are larger than need be.
    if family.has_exact_pvalues:
        reason = "exact p-values take too few values to come near the threshold"
        return Diagnosis(Fault.TOO_LARGE, reason=reason)
    if not any(score.null for _, score, _ in family.column_sets):
        return Diagnosis()  # there is nothing to check them against
    known = _known_failure(family)
    # With too few arrangements, nothing would do better than a test that rests on normality.
    if known and (
        not checker.rests_on_normality()
        or family.scheme.min_adjusted_pvalue() <= thresholds.alpha
    ):
        return Diagnosis(Fault.TOO_SMALL, reason=known)
    if checker.rests_on_normality():
        return checker.diagnose_on_few_rows(thresholds)
    excess = checker.first_excess(thresholds)
    if excess is not None:
        return Diagnosis(Fault.TOO_SMALL, excess)
    inflation = checker.formula.inflation(checker.formula.usual_threshold)
    return Diagnosis(Fault.TOO_LARGE if inflation < _MIN_INFLATION else None, inflation)


def _known_failure(family: Family) -> str | None:
    """Name a case in which nominal p-values are known to err, more than the tests can show."""
    reasons = [score.known_failure() for _, score, _ in family.value_sets]
    is_modelled = family.models and not family.models[0].exact
    # A discrete or skewed column that follows a covariate can match a short y by luck.
    if (
        is_modelled
        and family.n_rows <= _FEW_FOR_A_COVARIATE
        and not looks_normal(family)
    ):
        reasons.append(
            "on so few rows a covariate needs normal features for nominal p-values"
        )
    return next(filter(None, reasons), None)


def diagnose_by_stand_in(
    family: Family,
    substitute: Family,
    selected: NDArray,
    threshold: float,
    cache: Cache,
) -> Diagnosis:
    """Run test 1, and test 3 on all that is selected, for a function with a stand-in."""
    X, score, _ = substitute.column_sets[0]
    stand_in = family.data.maker.stand_in
    if stand_in is None or score.null is None:
        return Diagnosis()
    null = stand_in.nominal_null(substitute.typed_targets[0])
    usual = USUAL_ALPHA / family.n_tests
    inflation = cached(
        cache, "inflation", lambda: Sample.of(X, null, usual).inflation(X, null, usual)
    )
    if not _MIN_INFLATION <= inflation <= _MAX_INFLATION:
        fault = Fault.TOO_LARGE if inflation < _MIN_INFLATION else Fault.TOO_SMALL
        return Diagnosis(fault, inflation)
    if len(selected):
        weights = None if family.weights is None else family.weights[selected]
        corrected = weighted(tail_corrected(X, score.null, selected), weights)
        if corrected.max() > _MAX_INFLATION_OF_FEW * threshold:
            return Diagnosis(Fault.TOO_SMALL, corrected.max() / threshold)
    return Diagnosis(None, inflation)


class _Checker:
    """Runs the tests. What does not depend on how y pairs with X is kept in the cache."""

    def __init__(
        self, family: Family, results: list[ScoreResult], cache: Cache
    ) -> None:
        self.family = family
        self.cache = cache
        self.results = results
        self.formula = Formula(family, results, cache)
        self.scored = self.formula.scored

    @cached_property
    def few_rows(self) -> bool:
        return has_too_few_rows(self.family, self.results)

    def first_excess(self, thresholds: Thresholds) -> float | None:
        """Run the three tests in turn, and return the inflation of the first that fails."""
        usual = self.formula.usual_threshold
        inflation = self.formula.inflation(usual)
        weights = self.family.weights
        is_weighted = weights is not None and np.ptp(weights) > 0
        if not inflation <= (_MAX_NOISY_INFLATION if is_weighted else _MAX_INFLATION):
            return inflation  # NaN fails too

        n_left = max(self.family.n_tests * (1 - thresholds.rejected_share), 1)
        own = thresholds.alpha / n_left
        if not 1 / _MAX_INFLATION < own / usual < _MAX_INFLATION:
            inflation = self.formula.inflation(own)
            if not inflation <= _MAX_NOISY_INFLATION:
                return inflation

        # Among plain columns, real permutations could show nothing but chance.
        counts = [] if self.formula.is_plain else self.count_failures(thresholds)
        excessive = [each.inflation for each in counts if each.is_excessive]
        if excessive:
            return max(excessive)

        inflation = self.inflation_of_few_observed(own)
        return inflation if inflation > _MAX_INFLATION_OF_FEW else None

    def rests_on_normality(self) -> bool:
        """Whether only a normal model can give a p-value that passes the threshold."""
        score = self.family.joined_sets[0].score
        if not (self.few_rows and score.null and score.info.assumes_normality):
            return False
        # Inexact permutations miss a small class that lies where a covariate makes X wild.
        if not self.family.scheme.exact and self.family.n_rows >= _MIN_FORMULA_ROWS:
            return False
        return score.null.calibrated(0, self.formula.usual_threshold) <= _MAX_INFLATION

    def diagnose_on_few_rows(self, thresholds: Thresholds) -> Diagnosis:
        if all((result.pvalue == 1).all() for _, result in self.scored):
            return Diagnosis()  # nothing was tested
        usual, own = self.count_failures(thresholds)
        worst = max(usual.inflation, own.inflation)
        if self.family.scheme.min_adjusted_pvalue() > thresholds.alpha:
            caveat = Caveat("too_few_arrangements", seen=self._seen(own))
            return Diagnosis(Fault.NOT_VOUCHED_FOR, failures=own, caveat=caveat)
        if usual.is_excessive or own.is_excessive:
            return Diagnosis(Fault.TOO_SMALL, worst)
        if looks_normal(self.family):
            return Diagnosis(failures=own)
        return Diagnosis(
            Fault.NOT_VOUCHED_FOR,
            worst,
            own,
            Caveat("not_normal_on_few_rows", seen=self._seen(own)),
            "the features do not look normal, as nominal p-values assume",
        )

    def _seen(self, count: FailureCount) -> tuple[Caveat, ...]:
        seen = []
        if count.pvalue(1) < USUAL_ALPHA:  # valid p-values fail now and then too
            seen.append(Caveat("failures", (count.n_failures, count.n_permutations)))
        if looks_skewed(self.family):
            seen.append(Caveat("skewed"))
        return tuple(seen)

    def diagnose_user_score(self, thresholds: Thresholds) -> Diagnosis:
        name = self.family.info.name
        if not thresholds.rejected_share or self.family.data.y is None:
            return Diagnosis()
        try:
            usual, own = self.count_failures(thresholds)
        except Exception as error:  # the user's code may raise anything
            return Diagnosis(caveat=Caveat("user_score_unchecked", (name, error)))
        worst = min(own, usual, key=lambda count: count.pvalue(1))
        if worst.pvalue(1) >= _IMPLAUSIBLE_FOR_USERS:
            return Diagnosis(failures=own)
        values = worst.n_failures, worst.n_permutations, name, worst.alpha
        caveat = Caveat("user_score_fails", values)
        return Diagnosis(Fault.TOO_SMALL, worst.inflation, worst, caveat)

    def count_failures(self, thresholds: Thresholds) -> list[FailureCount]:
        """Test 2: count the failures of Bonferroni's usual guarantee, and of the user's."""
        family = self.family
        sample = self._permuted_sample()
        # The sample is asked as much as all the columns are.
        weight = sample.weight / self.formula.stored_share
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
        for column_set, result in self.scored:
            extreme = np.empty(0, int)
            if column_set.score.null:
                extreme = self.formula.sample(
                    column_set, column_set.score.null, result
                ).columns
            sample.add(column_set, result, extreme)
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
        for (X, score, tests), result in self.scored:
            own = threshold * self.formula.weights[tests]
            is_short = result.n_observed < min(X.shape[0], _FEW_OBSERVED)
            columns = np.flatnonzero(is_short & (result.pvalue < own))
            if len(columns) and score.null and not score.info.assumes_normality:
                ratios = tail_corrected(X, score.null, columns) / own[columns]
                worst = max(worst, ratios.max())
        return float(worst)
