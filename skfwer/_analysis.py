"""The whole analysis, from data to decision, for the selectors, the bound and the audit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.feature_selection import chi2

from skfwer._cache import Cache, NoCache, open_cache
from skfwer._design.diagnostics import (
    caveats_of_few_rows,
    caveats_of_groups,
    caveats_of_permutations,
    caveats_of_row_order,
    has_repeated_measures,
    is_misspecified,
)
from skfwer._input.matrix import columns_known_as
from skfwer._input.target import RawTarget
from skfwer._permutation.control import PermutationTest, Rate
from skfwer._permutation.prepivot import prepivoted
from skfwer._permutation.schemes import draw_seed
from skfwer._score import ColumnGroup, ScoreResult
from skfwer._validation import RandomStateLike
from skfwer._validity.check import (
    Check,
    Thresholds,
    check_pvalues,
    check_selected,
    corrected_pvalues,
    has_too_few_rows,
)
from skfwer._validity.samples import USUAL_ALPHA
from skfwer._warnings import Caveat, sentence_start, warnings_ignored
from skfwer.procedures._bounds import PostHoc, closed_testing_steps, last_step
from skfwer.procedures._control import Decision, step_down
from skfwer.scores import f_classif
from skfwer.scores._family import Data, Family, make_family
from skfwer.scores._user import UserScore

# Of s p-values, those up to 250 / s or a half are always corrected. That keeps `pvalues_` the
# same over the usual range of k, gamma and alpha.
_MIN_CORRECTED = 250
_MAX_USUAL_CUTOFF = 0.5
# Times the highest threshold, since a nominal p-value may be too large.
_CUTOFF_MARGIN = 3


@dataclass(frozen=True)
class Settings:
    """An estimator's parameters, checked."""

    rate: Rate
    method: str
    pvalue_method: str
    n_permutations: int
    random_state: RandomStateLike
    n_jobs: int | None
    memory: object
    verbose: bool


@dataclass(frozen=True)
class Analysis:
    family: Family
    results: list[ScoreResult]  # by group, with the nominal p-values
    check: Check
    pvalues: NDArray  # by test, as the procedure got them
    decision: Decision  # by feature
    permutation_test: PermutationTest | None = None
    tested: list[ColumnGroup] = field(default_factory=list)  # as that permutes them
    caveats: tuple[Caveat, ...] = ()

    @cached_property
    def nominal(self) -> ScoreResult:
        """The results, by test."""
        return self.family.join(self.results)

    @cached_property
    def best(self) -> NDArray:
        """The number of each feature's best test. A larger statistic breaks ties."""
        s = self.family.n_features
        if len(self.pvalues) == s:
            return np.arange(s)
        pvalues = self.pvalues.reshape(-1, s)
        is_smallest = pvalues == pvalues.min(axis=0)
        statistics = np.where(is_smallest, self.nominal.statistic.reshape(-1, s), -1)
        return statistics.argmax(axis=0) * s + np.arange(s)


def analyse(family: Family, settings: Settings, known: Cache | None = None) -> Analysis:
    """Score the features, check their p-values, and decide. It changes nothing.

    `known` may hold what the check has found already, for another order of the same y.
    """
    cache = _open_cache(family, settings)
    weights = family.data.weights
    if known is None:
        known = cache

    # Score.
    results = cache.get("scores")
    if results is None:
        results = cache["scores"] = family.compute()
    if not len(results[0].pvalue):
        family, results = _with_pooled_pvalues(family, results[0], settings, cache)
    pvalues = family.joined([result.pvalue for result in results])
    check = Check(passed=settings.pvalue_method != "corrected")

    if settings.method == "permutation":
        # Prepivot if that is asked for, and permute.
        tested = family
        test = _permutation_test(family, settings, cache)
        if not check.passed:
            tested = _prepivoted(_correctable(family))
            pvalues = cache.get("prepivoted")
            if pvalues is None:
                pvalues = cache["prepivoted"] = tested.join(tested.compute()).pvalue
        observed = by_feature(pvalues, family)
        decision = test.decide(tested.by_feature, observed, weights, settings.rate)
        analysis = Analysis(
            family, results, check, pvalues, decision, test, tested.groups
        )
    else:
        # See how far the nominal p-values would go, and check them there.
        decision = decide(by_feature(pvalues, family), settings, weights)
        if settings.pvalue_method == "auto":
            thresholds = _thresholds(decision, settings.rate)
            check = check_pvalues(family, results, thresholds, known)
            if family.data.score_func is chi2 and not isinstance(
                settings.rate, PostHoc
            ):
                check = check_selected(_correctable(family), decision, check)
        elif not check.passed:
            check = check._replace(too_few_rows=has_too_few_rows(family, results))
        # Correct them if they fail and that can be done, and decide again.
        tested = family if check.passed else _correctable(family)
        if tested.info.target_type is RawTarget:
            check = check._replace(passed=True)  # a caveat says so if they failed
        elif not check.passed:
            cutoff = _cutoff(pvalues, family, decision, settings.rate)
            key = "corrected", cutoff, family.data.weights_key
            pvalues = cache.get(key)
            if pvalues is None:
                nominal = results if tested is family else tested.compute()
                pvalues = cache[key] = corrected_pvalues(tested, nominal, cutoff)
            check = check._replace(failures=None, caveats=())
            decision = decide(by_feature(pvalues, family), settings, weights)
        analysis = Analysis(family, results, check, pvalues, decision)

    # Start again if the model of the covariates has missed something that matters.
    if _is_misspecified(analysis):
        return analyse(_amended(family, interactions=True), settings)
    return replace(analysis, caveats=_caveats(analysis, settings))


def choose_family(data: Data) -> Family:
    """Choose the tests, and look in X whether the rows of a group are exchangeable."""
    family = make_family(data)
    for group in family.groups if data.design else []:
        with columns_known_as(group.tests % family.n_features):
            if data.design and has_repeated_measures(group, data.design):
                return _amended(family, repeated_measures=True)
    return family


def decide(pvalues: NDArray, settings: Settings, weights: NDArray | None) -> Decision:
    if isinstance(settings.rate, PostHoc):
        steps = closed_testing_steps(pvalues, settings.rate.alpha, settings.method)
        return Decision.from_steps(steps)
    return step_down(pvalues, settings.rate, settings.method, weights)


def by_feature(pvalues: NDArray, family: Family) -> NDArray:
    """Give each feature the smallest p-value of its tests, times their number."""
    by_target = pvalues.reshape(-1, family.n_features)
    if len(by_target) == 1:
        return pvalues
    return np.minimum(by_target.min(axis=0) * len(by_target), 1)


def _open_cache(family: Family, settings: Settings) -> Cache:
    if settings.memory is None:
        return {}
    data = family.data
    design = family.data.design
    groups = family.by_feature
    if design and not design.adjusts:  # its purpose then changes no score
        design = replace(design, purpose="checked")
    rest = replace(
        data, score_func=f_classif, X=np.empty(0), design=design, weights=None
    )
    matrices = [each.X for each in groups]
    tests = [each.tests for each in groups]
    return open_cache(settings.memory, data.score_func, matrices, (tests, rest))


def _with_pooled_pvalues(
    family: Family, result: ScoreResult, settings: Settings, cache: Cache
) -> tuple[Family, list[ScoreResult]]:
    """Give p-values to a user-defined score that returns statistics alone."""
    (X, score, tests) = family.groups[0]
    info = family.info
    if settings.method != "permutation" or not isinstance(score, UserScore):
        raise ValueError(
            f"{sentence_start(info.name)} returned no p-values, which"
            f" method={settings.method!r} needs. Use method='permutation', which can do"
            " with statistics alone, or a score from skfwer.scores: binned_classif and"
            " binned_regression find dependence of any shape."
        )
    tail = cache.get("pooled tail")
    if tail is None:
        tail = cache["pooled tail"] = score.pooled_tail(X, family.scheme.blocks)
    score = replace(score, tail=tail)
    family = replace(family, scores=[score], groups=[ColumnGroup(X, score, tests)])
    return family, [result._replace(pvalue=tail(result.statistic))]


def _correctable(family: Family) -> Family:
    """Return tests that order the permutations of each column as these do, and have a formula.

    scikit-learn's chi2 is the sum of squares between classes over the column's mean. So
    within a column it rises with F, and its permutation p-value is that of F.
    """
    data = family.data
    if data.score_func is not chi2:
        return family
    try:
        with warnings_ignored():
            substitute = make_family(replace(data, score_func=f_classif))
    except ValueError:  # chi2 takes some y that the F test does not
        return family
    return substitute if len(substitute.targets) == 1 else family


def _prepivoted(family: Family) -> Family:
    threshold = USUAL_ALPHA / family.n_tests
    groups = [g._replace(score=prepivoted(g.score, threshold)) for g in family.groups]
    return replace(family, groups=groups)


def _permutation_test(
    family: Family, settings: Settings, cache: Cache
) -> PermutationTest:
    if family.data.y is None:
        raise ValueError(
            "method='permutation' permutes y, so it requires y to be passed, but the target y "
            "is None."
        )
    seed = draw_seed(settings.random_state)
    drawn = family.scheme.draw(settings.n_permutations, seed)
    # Only an integer gives the same permutations again.
    if settings.memory is None or not isinstance(settings.random_state, Integral):
        cache = NoCache()
    prepivots = settings.pvalue_method == "corrected"
    return PermutationTest(drawn, prepivots, cache, settings.n_jobs, settings.verbose)


def _thresholds(nominal: Decision, rate: Rate) -> Thresholds:
    """Say what the guarantee asks of null p-values, given how far the nominal ones would go."""
    n_rejected = int(nominal.rejected.sum())
    s = len(nominal.rejected)
    if isinstance(rate, PostHoc):
        last = last_step(nominal.steps)
        return Thresholds(rate.alpha, 1, last, (n_rejected - last + 1) / s)
    last = rate.failure_among(n_rejected + 1)
    return Thresholds(rate.alpha, rate.smallest_failure, last, n_rejected / s)


def _cutoff(nominal: NDArray, family: Family, decision: Decision, rate: Rate) -> float:
    """Return a nominal p-value beyond which no correction could make the procedure select.

    If r features are at or below it, a stepdown ends by rank r + 1, unless it takes a p-value
    above it there. So it must exceed that critical value. It doubles, so that a cache can
    serve a grid.
    """
    cutoff = min(_MIN_CORRECTED / family.n_tests, _MAX_USUAL_CUTOFF)
    if isinstance(rate, PostHoc):  # no p-value above alpha lowers a bound
        return max(cutoff, rate.alpha)
    smallest = nominal.reshape(-1, family.n_features).min(axis=0)
    if family.data.weights is not None:
        smallest = smallest / np.maximum(family.data.weights, 1)
    while True:
        reached = decision.critical_values[: np.sum(smallest <= cutoff) + 1].max()
        if cutoff >= min(_CUTOFF_MARGIN * reached, decision.critical_values.max()):
            return cutoff
        cutoff *= 2


def _is_misspecified(analysis: Analysis) -> bool:
    family = analysis.family
    design = analysis.family.data.design
    if design is None or design.interactions:
        return False
    selected = np.zeros(family.n_tests, dtype=bool)
    selected[analysis.best] = analysis.decision.rejected
    return any(is_misspecified(g, design, selected[g.tests]) for g in family.groups)


def _amended(family: Family, **findings: Any) -> Family:
    design = family.data.design and replace(family.data.design, **findings)
    with warnings_ignored():  # they have been given
        return make_family(replace(family.data, design=design))


def _caveats(analysis: Analysis, settings: Settings) -> tuple[Caveat, ...]:
    family = analysis.family
    check = analysis.check
    results = analysis.results
    caveats = [*check.caveats, *caveats_of_row_order(family)]
    is_textbook = settings.pvalue_method == "nominal"
    if settings.method == "permutation":
        caveats += caveats_of_permutations(family, results)
    elif is_textbook or (check.passed and family.info.pools_columns):
        # A score's own caveats are about its nominal p-values. The check covers those, but for
        # what the columns borrow from each other.
        caveats += [caveat for result in results for caveat in result.caveats]
    if family.data.design:
        caveats += caveats_of_groups(family, family.data.design)
    if analysis.decision.rejected.any() and not is_textbook:
        is_nominal = check.passed and settings.method != "permutation"
        caveats += caveats_of_few_rows(family, is_nominal)
    return tuple(dict.fromkeys(caveats))
