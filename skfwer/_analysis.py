"""The whole analysis, from data to decision, for the selectors, the bound and the audit."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil
from numbers import Integral
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from skfwer._cache import Cache, NoCache, cached, open_cache
from skfwer._input.matrix import Matrix, columns_known_as, gather_columns
from skfwer._input.target import as_labels
from skfwer._permutation.control import PermutationTest, Rate
from skfwer._permutation.schemes import draw_seed
from skfwer._score import USUAL_ALPHA, ColumnGroup, LeastEffect, ScoreResult
from skfwer._validation import RandomStateLike
from skfwer._validity.check import (
    Check,
    PValues,
    Thresholds,
    check_by_stand_in,
    check_pvalues,
)
from skfwer._validity.correction import corrected_pvalues, cutoff_for
from skfwer._validity.diagnostics import (
    caveats_of_few_rows,
    caveats_of_groups,
    caveats_of_heavy_tails,
    caveats_of_permutations,
)
from skfwer._validity.misspecification import has_repeated_measures, is_misspecified
from skfwer._validity.row_order import caveats_of_row_order
from skfwer._validity.small import has_too_few_rows, is_small
from skfwer._warnings import Caveat, sentence_start, warnings_ignored
from skfwer.procedures._bounds import PostHoc, closed_testing_steps, last_step
from skfwer.procedures._control import Decision, step_down
from skfwer.scores._choice import make_family
from skfwer.scores._data import Data
from skfwer.scores._family import Family
from skfwer.scores._prepivot import prepivoted
from skfwer.scores._user import UserScore

# These change results.

_MIN_PERMUTED_ALPHA = 1e-4  # a smaller one would need too many permutations
MANY_LOST = 10  # features; half of fewer is mostly noise
# A pilot of so many permutations, on up to so many values, takes about ten milliseconds.
_PILOT = 199
_MAX_PILOT_VALUES = 2**18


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
    least: LeastEffect | None = None


@dataclass(frozen=True)
class Analysis:
    family: Family
    results: list[ScoreResult]  # by group, with the nominal p-values
    check: Check
    pvalues: NDArray  # by test, as the procedure got them
    decision: Decision  # by feature
    permutation_test: PermutationTest | None = None
    permuted: Family | None = None  # the tests as that permutes them
    # What method="permutation" would reject, if that is known and is not the decision.
    n_permuted: int | None = None
    n_nominal: int = 0  # the features that nominal p-values reject, if they failed
    # By test, for a least effect: the textbook p-values, and those below which none may go.
    textbook_floor: NDArray | float = 0
    floor: NDArray | float = 0
    caveats: tuple[Caveat, ...] = ()

    @cached_property
    def nominal(self) -> ScoreResult:
        """The results, for the tests that were run."""
        joined = self.family.join(self.results)
        if np.ndim(self.floor):
            floor = self.family.condensed(np.asarray(self.textbook_floor))
            return joined._replace(pvalue=np.maximum(joined.pvalue, floor))
        return joined

    def method(self, settings: Settings) -> str:
        """Return the one that ran."""
        return "permutation" if self.permutation_test else settings.method

    @cached_property
    def best(self) -> NDArray:
        """The place in `nominal` of each feature's best test. The statistic breaks ties."""
        family = self.family
        s = len(family.data.features)
        if len(family.targets) == 1:
            return family.expanded(np.arange(s))
        pvalues = family.condensed(self.pvalues).reshape(-1, s)
        is_smallest = pvalues == pvalues.min(axis=0)
        statistics = np.where(is_smallest, self.nominal.statistic.reshape(-1, s), -1)
        return family.expanded(statistics.argmax(axis=0) * s + np.arange(s))

    @property
    def best_tests(self) -> NDArray:
        """Their numbers, among the tests of all the features."""
        s = self.family.n_features
        best_target = self.best // len(self.family.data.features)
        return best_target * s + np.arange(s)


def analyse(family: Family, settings: Settings, known: Cache | None = None) -> Analysis:
    """Score the features, check their p-values, and decide. It changes nothing.

    `known` may hold what the check has found already, for another order of the same y.
    """
    analysis = _analyse_once(family, settings, known)
    if _is_misspecified(analysis):
        analysis = _analyse_once(_amended(family, interactions=True), settings, None)
    return replace(analysis, caveats=_caveats(analysis, settings))


def _analyse_once(family: Family, settings: Settings, known: Cache | None) -> Analysis:
    cache = _open_cache(family, settings)
    family, results = _scored(family, settings, cache)
    if settings.pvalue_method == "corrected" and _correctable(family).info.user_defined:
        raise ValueError(
            f"pvalue_method='corrected' does not work with {family.info.name} and this y, which"
            " is not one class for each row. Use method='permutation' with"
            " pvalue_method='auto', or skfwer.scores.f_classif."
        )
    if settings.method == "permutation":
        return _by_permutations(family, results, settings, cache)
    nominal = _by_nominal_pvalues(family, results, settings, cache)
    if settings.pvalue_method == "nominal":
        return nominal
    if settings.pvalue_method == "corrected":
        check = Check(too_few_rows=has_too_few_rows(family, results))
        return _by_corrected_pvalues(replace(nominal, check=check), settings, cache)
    exact = _exact_tests(nominal, settings)
    check = _check(
        nominal, settings, cache if known is None else known, exact is not None
    )
    checked = replace(nominal, check=check)
    if check.kind is not PValues.FAILED:
        return checked
    if exact:
        return _as_small_study(checked, exact, settings)
    return _with_pilot(_by_corrected_pvalues(checked, settings, cache), settings)


def _scored(
    family: Family, settings: Settings, cache: Cache
) -> tuple[Family, list[ScoreResult]]:
    """Score the columns. A function that returns statistics alone is given p-values."""
    results = cached(cache, "scores", family.compute)
    if len(results[0].pvalue):
        return family, results
    X, score, tests = family.groups[0]
    if settings.method != "permutation":
        raise ValueError(
            f"{sentence_start(score.info.name)} returned no p-values, which"
            f" method={settings.method!r} needs. Use method='permutation', which can do"
            " with statistics alone if only large ones count: for a signed statistic, such"
            " as that of r_regression, return its absolute value. Or use a score from"
            " skfwer.scores: binned_classif and"
            " binned_regression find dependence of any shape."
        )
    user = cast(UserScore, score)  # no other lacks p-values
    tail = cached(
        cache, "pooled tail", partial(user.pooled_tail, X, family.scheme.blocks)
    )
    score = replace(user, tail=tail)
    family = replace(family, scores=[score], groups=[ColumnGroup(X, score, tests)])
    return family, [results[0]._replace(pvalue=tail(results[0].statistic))]


def _by_nominal_pvalues(
    family: Family, results: list[ScoreResult], settings: Settings, cache: Cache
) -> Analysis:
    pvalues = family.joined([result.pvalue for result in results])
    textbook_floor: NDArray | float = 0
    floor = textbook_floor
    if settings.least:
        textbook = settings.least._replace(robust=False)
        beyond = partial(family.beyond, results)
        textbook_floor = cached(cache, ("beyond", *textbook), partial(beyond, textbook))
        floor = cached(
            cache, ("beyond", *settings.least), partial(beyond, settings.least)
        )
        pvalues = np.maximum(pvalues, floor)
    decision = decide(by_feature(pvalues, family), settings, family.data.weights)
    return Analysis(
        family,
        results,
        Check(),
        pvalues,
        decision,
        textbook_floor=textbook_floor,
        floor=floor,
    )


def _check(
    nominal: Analysis, settings: Settings, cache: Cache, can_permute: bool
) -> Check:
    """Check the nominal p-values as far as the procedure would go with them."""
    family = nominal.family
    decision = nominal.decision
    stand_in = _correctable(family)
    if stand_in is not family:
        # A bound has no threshold to set its features against.
        is_bound = isinstance(settings.rate, PostHoc)
        selected = np.empty(0, int) if is_bound else np.flatnonzero(decision.rejected)
        threshold = decision.critical_values[len(selected) - 1] if len(selected) else 1
        check = check_by_stand_in(family, stand_in, selected, threshold, cache)
        if check.kind is PValues.FAILED:
            return check
    thresholds = _thresholds(decision, settings.rate)
    return check_pvalues(family, nominal.results, thresholds, cache, can_permute)


def _exact_tests(nominal: Analysis, settings: Settings) -> Family | None:
    """Return the tests to permute, if the study is small and permutations are sound in it."""
    alpha = settings.rate.alpha
    if settings.least:  # a permutation has no effect at all, and so cannot test for one
        return None
    family = _correctable(nominal.family)
    if family.info.user_defined or not is_small(family, nominal.results, alpha):
        return None
    if alpha < _MIN_PERMUTED_ALPHA or family.scheme.min_adjusted_pvalue() > alpha:
        return None
    # Permutations that come with a warning are still better than a test that cannot select.
    can_correct = not has_too_few_rows(family, nominal.results)
    if can_correct and caveats_of_permutations(family, nominal.results):
        return None
    return family


def _as_small_study(nominal: Analysis, family: Family, settings: Settings) -> Analysis:
    """Run the permutation test in place of the procedure, and keep the nominal results."""
    family = _permutable(family)
    n_permutations = max(settings.n_permutations, ceil(2 / settings.rate.alpha) - 1)
    seed = 0 if settings.random_state is None else settings.random_state
    permuting = replace(_permuting(settings, n_permutations), random_state=seed)
    cache = _open_cache(family, permuting)
    results = nominal.results
    if family is not nominal.family:
        results = cached(cache, "scores", family.compute)
    if family.info.pools_columns:
        family = family.with_priors(results)
        results = family.compute()
    exact = _by_permutations(family, results, permuting, cache)
    return replace(
        _with_parametric_test(exact, settings),
        family=nominal.family,
        results=nominal.results,
        check=Check(PValues.FAILED, nominal.check.inflation),
        n_nominal=int(nominal.decision.rejected.sum()),
    )


def _permuting(settings: Settings, n_permutations: int) -> Settings:
    """Permutations that the user did not ask for are quiet, and have a fixed seed."""
    return replace(
        settings,
        method="permutation",
        n_permutations=n_permutations,
        random_state=0,
        verbose=False,
    )


def _with_pilot(corrected: Analysis, settings: Settings) -> Analysis:
    """If the correction has cost many features, see cheaply what permutations would select."""
    family = corrected.family
    n_rejected = corrected.decision.rejected.sum()
    has_lost = corrected.n_nominal >= max(MANY_LOST, 1.5 * n_rejected)
    work = family.n_rows * family.n_tests * family.targets[0].df
    is_cheap = work <= _MAX_PILOT_VALUES and settings.rate.alpha >= 2 / (_PILOT + 1)
    if not (has_lost and is_cheap):
        return corrected
    if settings.least or family.info.pools_columns or family.info.user_defined:
        return corrected
    if caveats_of_permutations(family, corrected.results):
        return corrected
    pilot = _permuting(settings, _PILOT)
    decision = _analyse_once(_permutable(family), pilot, None).decision
    return replace(corrected, n_permuted=int(decision.rejected.sum()))


def _with_parametric_test(exact: Analysis, settings: Settings) -> Analysis:
    """If some null features are not independent of y, the procedure must agree too."""
    family = exact.family
    by_group = [group.score.parametric_pvalues(group.X) for group in family.groups]
    if exact.permutation_test is None or all(each is None for each in by_group):
        return exact
    parametric = family.joined(
        [np.zeros(1) if each is None else each for each in by_group]
    )
    pvalues = np.maximum(exact.pvalues, parametric)
    observed = by_feature(pvalues, family)
    weights = family.data.weights
    permuted = exact.permutation_test.decide(
        family.by_feature, observed, weights, settings.rate
    )
    decision = permuted.and_also(decide(observed, settings, weights))
    n_permuted = int(exact.decision.rejected.sum())
    return replace(exact, pvalues=pvalues, decision=decision, n_permuted=n_permuted)


def _by_corrected_pvalues(
    nominal: Analysis, settings: Settings, cache: Cache
) -> Analysis:
    """Correct the p-values, if that can be done, and decide again."""
    family = nominal.family
    tested = _correctable(family)
    if tested.info.user_defined:
        return nominal
    results = nominal.results
    if tested is not family:
        results = cached(cache, "scores of the stand-in", tested.compute)
    uncorrected = nominal.pvalues
    if tested is not family or settings.least:
        uncorrected = tested.joined([result.pvalue for result in results])
    cutoff = cutoff_for(uncorrected, family, nominal.decision, settings.rate)
    correct = partial(corrected_pvalues, tested, results, cutoff)
    pvalues = cached(cache, ("corrected", cutoff, family.data.weights_key), correct)
    if settings.least:
        pvalues = np.maximum(pvalues, nominal.floor)
    decision = decide(by_feature(pvalues, family), settings, family.data.weights)
    check = Check(
        PValues.CORRECTED, nominal.check.inflation, nominal.check.too_few_rows
    )
    n_nominal = int(nominal.decision.rejected.sum())
    return replace(
        nominal,
        results=_as_corrected(family, nominal.results, cache),
        check=check,
        pvalues=pvalues,
        decision=decision,
        n_nominal=n_nominal,
    )


def _as_corrected(
    family: Family, results: list[ScoreResult], cache: Cache
) -> list[ScoreResult]:
    if not family.data.tests_missing:  # no other test has two to choose from
        return results
    pairs = list(zip(family.groups, results, strict=True))
    return cached(
        cache,
        "winners",
        lambda: [g.score.as_corrected(g.X, result) for g, result in pairs],
    )


def _by_permutations(
    family: Family, results: list[ScoreResult], settings: Settings, cache: Cache
) -> Analysis:
    test = _permutation_test(family, settings, cache)
    if test.prepivoted:
        check = Check(PValues.PREPIVOTED)
        results = _as_corrected(family, results, cache)
        tested = _prepivoted(_correctable(family))
        pvalues = cached(
            cache, "prepivoted", lambda: tested.join(tested.compute()).pvalue
        )
    else:
        check = Check()
        tested = family
        pvalues = family.joined([result.pvalue for result in results])
    observed = by_feature(pvalues, family)
    decision = test.decide(
        tested.by_feature, observed, family.data.weights, settings.rate
    )
    return Analysis(family, results, check, pvalues, decision, test, tested)


def choose_family(data: Data) -> Family:
    """Choose the tests, and look in X whether the rows of a group are exchangeable."""
    family = make_family(data)
    if data.design is None:
        return family
    for group in family.groups:
        with columns_known_as(group.tests % family.n_features):
            if has_repeated_measures(group, data.design):
                return _amended(family, repeated_measures=True)
    return family


def decide(pvalues: NDArray, settings: Settings, weights: NDArray | None) -> Decision:
    if isinstance(settings.rate, PostHoc):
        steps = closed_testing_steps(pvalues, settings.rate.alpha, settings.method)
        return Decision.from_steps(steps)
    return step_down(pvalues, settings.rate, settings.method, weights)


def by_feature(pvalues: NDArray, family: Family) -> NDArray:
    """Give each feature the smallest p-value of its tests, times their number."""
    by_target = pvalues.reshape(len(family.targets), -1)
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
    # The function and X have digests of their own, and the weights change no score.
    rest = replace(data, score_func=len, X=np.empty(0), design=design, weights=None)
    matrices = [each.X for each in groups]
    tests = [each.tests for each in groups]
    return open_cache(
        settings.memory, data.score_func, family.info.name, matrices, (tests, rest)
    )


def _correctable(family: Family) -> Family:
    """Return tests that have the permutation p-values of these, and a formula for them."""
    if family.info.stand_in is None:
        return family
    y = family.data.y and as_labels(family.data.y)
    try:
        with warnings_ignored():
            substitute = make_family(
                replace(family.data, score_func=family.info.stand_in, y=y)
            )
    except ValueError:  # the function takes some y that its stand-in does not
        return family
    return substitute if len(substitute.targets) == 1 else family


def _permutable(family: Family) -> Family:
    """Give every feature a column of its own, and y the model that permutations need."""
    data = family.data
    if data.source is not None:
        data = replace(
            data, X=gather_columns(cast(Matrix, data.X), data.source), source=None
        )
    if data.design and not family.scheme.exact:
        data = replace(data, design=replace(data.design, purpose="permutation"))
    if data.tests_missing:
        data = replace(data, permutes=True, prepivots_absence=True)
    if data is family.data:
        return family
    with warnings_ignored():  # they have been given
        return make_family(data)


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


def _is_misspecified(analysis: Analysis) -> bool:
    family = analysis.permuted or analysis.family
    design = family.data.design
    if design is None or design.interactions:
        return False
    selected = np.zeros(family.n_tests, dtype=bool)
    selected[analysis.best_tests] = analysis.decision.rejected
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
    if analysis.permutation_test:
        caveats += caveats_of_permutations(family, results)
    elif is_textbook or (check.kind.are_nominal and family.info.pools_columns):
        # A score's own caveats are about its nominal p-values. The check covers those, but for
        # what the columns borrow from each other.
        caveats += [caveat for result in results for caveat in result.caveats]
    if family.data.design:
        caveats += caveats_of_groups(family, family.data.design)
    if analysis.decision.rejected.any() and not is_textbook:
        if settings.least:
            caveats += caveats_of_heavy_tails(family, settings.least)
        is_nominal = check.kind.are_nominal and not analysis.permutation_test
        caveats += caveats_of_few_rows(analysis.permuted or family, is_nominal)
    return tuple(dict.fromkeys(caveats))
