"""The steps that the routes are made of. Each decides on one kind of p-values."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import cast

import numpy as np
from numpy.typing import NDArray

from skfwer._analysis.record import (
    Analysis,
    LeastEffectTest,
    PValues,
    Settings,
    feature_pvalues,
)
from skfwer._analysis.remedies import permutations_needed
from skfwer._cache import Cache, NoCache, cached, open_cache
from skfwer._family.absence import with_absence_prepivoted
from skfwer._family.choice import correctable, remade
from skfwer._family.family import Family, family_of_one
from skfwer._family.scoring import compute, floor_of, held_fixed
from skfwer._permutation.control import PermutationTest
from skfwer._permutation.schemes import draw_seed
from skfwer._score import USUAL_ALPHA, LeastEffect, ScoreResult
from skfwer._validity.correction import corrected_pvalues, cutoff_for
from skfwer._validity.outliers import with_unseen_outliers
from skfwer._warnings import sentence_start
from skfwer.procedures._bounds import PostHoc, closed_testing_steps
from skfwer.procedures._control import Decision, step_down
from skfwer.scores._prepivot import prepivoted
from skfwer.scores._user import UserScore


def scored(
    family: Family, settings: Settings, cache: Cache
) -> tuple[Family, list[ScoreResult]]:
    """Score the columns. A function that returns statistics alone is given p-values."""
    results = cached(cache, "scores", partial(compute, family))
    gives_pvalues = len(results[0].pvalue) > 0
    if gives_pvalues:
        return family, results
    X, score, _ = family.column_sets[0]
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
    family = family_of_one(family.data, replace(user, tail=tail))
    return family, [results[0]._replace(pvalue=tail(results[0].statistic))]


def by_nominal_pvalues(
    family: Family, results: list[ScoreResult], settings: Settings, cache: Cache
) -> Analysis:
    nominal = family.joined([result.pvalue for result in results])
    asked = settings.least
    if asked is None:
        pvalues, decision = _by_procedure(family, nominal, None, settings)
        return Analysis(family, results, pvalues, decision)

    def floor_for(least: LeastEffect) -> NDArray | None:
        find = partial(floor_of, family, results, least)
        return cached(cache, ("floor", *least), find)

    _, without_outliers = _by_procedure(family, nominal, floor_for(asked), settings)
    least = cached(
        cache, ("outliers", *asked), partial(with_unseen_outliers, asked, family)
    )
    floor = floor_for(least)
    pvalues, decision = _by_procedure(family, nominal, floor, settings)
    test = LeastEffectTest(
        least, floor_for(asked.textbook), int(without_outliers.rejected.sum())
    )
    return Analysis(
        family, results, pvalues, decision, floor=floor, least_effect_test=test
    )


def by_corrected_pvalues(
    nominal: Analysis, settings: Settings, cache: Cache
) -> Analysis:
    family = nominal.family
    tested = _with_formula(family)
    results = nominal.results
    if tested is not family:
        results = cached(cache, "scores of the stand-in", partial(compute, tested))
    uncorrected = tested.joined([result.pvalue for result in results])
    cutoff = cutoff_for(uncorrected, family, nominal.decision, settings.rate)
    correct = partial(corrected_pvalues, tested, results, cutoff)
    corrected = cached(cache, ("corrected", cutoff, family.data.weights_key), correct)
    pvalues, decision = _by_procedure(family, corrected, nominal.floor, settings)
    return replace(
        nominal,
        results=_as_corrected(family, nominal.results, cache),
        pvalues=pvalues,
        decision=decision,
        kind=PValues.CORRECTED,
        n_nominal=int(nominal.decision.rejected.sum()),
    )


def by_permutations(
    family: Family, results: list[ScoreResult], settings: Settings, cache: Cache
) -> Analysis:
    permuted = _permuted(family, results, settings, cache)
    return _with_second_method(permuted, None, settings.without_permutations())


def _permuted(
    family: Family, results: list[ScoreResult], settings: Settings, cache: Cache
) -> Analysis:
    test = _permutation_test(family, settings, cache)
    tested = held_fixed(family, results)
    if tested is not family:
        results = cached(cache, "scores held fixed", partial(compute, tested))
    kind = PValues.NOMINAL
    pvalues = tested.joined([result.pvalue for result in results])
    if test.prepivoted:
        kind = PValues.PREPIVOTED
        results = _as_corrected(tested, results, cache)
        tested = _prepivoted(_with_formula(tested))
        pvalues = cached(
            cache, "prepivoted", lambda: tested.join(compute(tested)).pvalue
        )
    observed = feature_pvalues(pvalues, family)
    decision = test.decide(
        tested.joined_sets, observed, family.data.weights, settings.rate
    )
    return Analysis(
        family,
        results,
        pvalues,
        decision,
        kind,
        permutation_test=test,
        permuted_family=tested,
    )


def by_fallback(nominal: Analysis, settings: Settings) -> Analysis:
    """Run the permutation test in place of the procedure, and keep the nominal results.

    These permutations were not asked for, so they are quiet and have a fixed seed.
    """
    family = _permutable(correctable(nominal.family))
    permuting = replace(
        settings,
        method="permutation",
        n_permutations=max(
            settings.n_permutations, permutations_needed(settings.rate.alpha)
        ),
        random_state=0 if settings.random_state is None else settings.random_state,
        verbose=False,
    )
    cache = cache_for(family, permuting, "fallback")
    results = nominal.results
    if family is not nominal.family:
        results = cached(cache, "scores", partial(compute, family))
    permuted = _permuted(family, results, permuting, cache)
    floor = floor_of(cast(Family, permuted.permuted_family), permuted.results, None)
    return replace(
        _with_second_method(permuted, floor, settings),
        family=nominal.family,
        results=nominal.results,
        diagnosis=nominal.diagnosis,
        n_nominal=int(nominal.decision.rejected.sum()),
    )


def decide(pvalues: NDArray, settings: Settings, weights: NDArray | None) -> Decision:
    if isinstance(settings.rate, PostHoc):
        steps = closed_testing_steps(pvalues, settings.rate.alpha, settings.method)
        return Decision.from_steps(steps)
    return step_down(pvalues, settings.rate, settings.method, weights)


def cache_for(family: Family, settings: Settings, role: str = "") -> Cache:
    """`role` sets apart tests of the same data that have been changed since."""
    if settings.memory is None:
        return {}
    data = family.data
    design = data.design
    if design and not design.adjusts:  # there is then only one model
        design = replace(design, as_written=False)
    # The function and X have digests of their own, and the weights change no score.
    rest = replace(
        data, score_func=len, X=np.empty(0), design=design, weights=None, absence=None
    )
    matrices = [each.X for each in family.joined_sets]
    tests = [each.tests for each in family.joined_sets]
    key = role, tests, rest, family.tests_absence
    return open_cache(settings.memory, data.score_func, family.info.name, matrices, key)


def _by_procedure(
    family: Family, pvalues: NDArray, floor: NDArray | None, settings: Settings
) -> tuple[NDArray, Decision]:
    """Raise the p-values to their floor, if they have one, and run the procedure on them."""
    if floor is not None:
        pvalues = np.maximum(pvalues, floor)
    return pvalues, decide(
        feature_pvalues(pvalues, family), settings, family.data.weights
    )


def _with_second_method(
    permuted: Analysis, floor: NDArray | None, settings: Settings
) -> Analysis:
    """If some null features are not independent of y, a procedure must agree too.

    So it is where there is a floor, and in a series, whose features may be made of y's past.
    """
    family = cast(Family, permuted.permuted_family)
    if floor is None and not family.data.timeline:
        return permuted
    pvalues, by_procedure = _by_procedure(family, permuted.pvalues, floor, settings)
    decision = permuted.decision
    if floor is not None:
        test = cast(PermutationTest, permuted.permutation_test)
        observed = feature_pvalues(pvalues, family)
        decision = test.decide(
            family.joined_sets, observed, family.data.weights, settings.rate
        )
    return replace(
        permuted,
        pvalues=pvalues,
        decision=decision.and_also(by_procedure),
        floor=floor,
        second_method=settings.method,
        n_by_permutations=int(permuted.decision.rejected.sum()),
    )


def _with_formula(family: Family) -> Family:
    tested = correctable(family)
    if tested.info.user_defined:
        raise ValueError(
            f"pvalue_method='corrected' does not work with {family.info.name} and this y, which"
            " is not one class for each row. Use method='permutation' with"
            " pvalue_method='auto', or skfwer.scores.f_classif."
        )
    return tested


def _as_corrected(
    family: Family, results: list[ScoreResult], cache: Cache
) -> list[ScoreResult]:
    """Where a column has several tests, a correction can change which of them wins."""
    if not any(score.info.joins_tests for _, score, _ in family.column_sets):
        return results
    pairs = list(zip(family.column_sets, results, strict=True))
    return cached(
        cache,
        "winners",
        lambda: [score.as_corrected(X, result) for (X, score, _), result in pairs],
    )


def _permutable(family: Family) -> Family:
    """Give every feature a column of its own."""
    if family.data.source is not None:
        family = remade(family.data.with_empty_columns())
    return with_absence_prepivoted(family)


def _prepivoted(family: Family) -> Family:
    threshold = USUAL_ALPHA / family.n_tests
    column_sets = [
        each._replace(score=prepivoted(each.score, threshold))
        for each in family.column_sets
    ]
    return replace(family, column_sets=column_sets)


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
