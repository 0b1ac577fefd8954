"""The routes of an analysis: score, diagnose, take the first possible remedy, and decide."""

from dataclasses import replace

import numpy as np

from skfwer._analysis.caveats import caveats_of
from skfwer._analysis.record import Analysis, Settings
from skfwer._analysis.remedies import (
    can_permute,
    correction_mends,
    prefers_permutations,
)
from skfwer._analysis.steps import (
    by_corrected_pvalues,
    by_fallback,
    by_nominal_pvalues,
    by_permutations,
    cache_for,
    scored,
)
from skfwer._cache import Cache
from skfwer._design.design import Design
from skfwer._family.choice import correctable, make_family, remade
from skfwer._family.data import Data
from skfwer._family.family import Family
from skfwer._input.matrix import columns_known_as
from skfwer._permutation.control import Rate
from skfwer._validity.check import Diagnosis, Thresholds, diagnose, diagnose_by_stand_in
from skfwer._validity.misspecification import has_repeated_measures, is_misspecified
from skfwer.procedures._bounds import PostHoc, last_step
from skfwer.procedures._control import Decision


def analyse(family: Family, settings: Settings, known: Cache | None = None) -> Analysis:
    """Score the features, check their p-values, and decide. It changes nothing.

    `known` may hold what the check has found already, for another order of the same y.
    """
    analysis = _take_route(family, settings, known)
    design = family.data.design
    if design and _is_misspecified(analysis, design):
        richer = replace(family.data, design=replace(design, interactions=True))
        analysis = _take_route(remade(richer), settings, None)
    return replace(analysis, caveats=caveats_of(analysis))


def _take_route(family: Family, settings: Settings, known: Cache | None) -> Analysis:
    cache = cache_for(family, settings)
    family, results = scored(family, settings, cache)

    # What was asked for by name.
    if settings.method == "permutation":
        return by_permutations(family, results, settings, cache)
    nominal = by_nominal_pvalues(family, results, settings, cache)
    if settings.pvalue_method == "nominal":
        return nominal
    if settings.pvalue_method == "corrected":
        return by_corrected_pvalues(nominal, settings, cache)

    # The default: a diagnosis, and then the first remedy that is possible.
    diagnosis = _diagnosis(nominal, settings, cache if known is None else known)
    checked = replace(nominal, diagnosis=diagnosis)
    if diagnosis.fault is None:
        return checked
    if prefers_permutations(checked, settings) and can_permute(checked, settings):
        return by_fallback(checked, settings)
    if correction_mends(diagnosis.fault, checked):
        return by_corrected_pvalues(checked, settings, cache)
    # The diagnosis' warning stands, unless the p-values are only too large.
    return checked


def choose_family(data: Data) -> Family:
    """Choose the tests, and look in X whether the rows of a group are exchangeable."""
    family = make_family(data)
    design = data.design
    if design is None:
        return family
    for column_set in family.column_sets:
        with columns_known_as(column_set.tests % family.n_features):
            if has_repeated_measures(column_set, design):
                repeated = replace(design, repeated_measures=True)
                return remade(replace(data, design=repeated))
    return family


def _diagnosis(nominal: Analysis, settings: Settings, cache: Cache) -> Diagnosis:
    """Check the nominal p-values as far as the procedure would go with them."""
    family = nominal.family
    decision = nominal.decision
    substitute = correctable(family)
    if substitute is not family:
        # A bound has no threshold to set its features against.
        is_bound = isinstance(settings.rate, PostHoc)
        selected = np.empty(0, int) if is_bound else np.flatnonzero(decision.rejected)
        threshold = decision.critical_values[len(selected) - 1] if len(selected) else 1
        diagnosis = diagnose_by_stand_in(family, substitute, selected, threshold, cache)
        if diagnosis.fault:
            return diagnosis
    return diagnose(
        family, nominal.results, _thresholds(decision, settings.rate), cache
    )


def _thresholds(nominal: Decision, rate: Rate) -> Thresholds:
    """Say what the guarantee asks of null p-values, given how far the nominal ones would go."""
    n_rejected = int(nominal.rejected.sum())
    s = len(nominal.rejected)
    if isinstance(rate, PostHoc):
        last = last_step(nominal.steps)
        return Thresholds(rate.alpha, 1, last, (n_rejected - last + 1) / s)
    last = rate.failure_among(n_rejected + 1)
    return Thresholds(rate.alpha, rate.smallest_failure, last, n_rejected / s)


def _is_misspecified(analysis: Analysis, design: Design) -> bool:
    family = analysis.permuted_family or analysis.family
    selected = np.zeros(family.n_tests, dtype=bool)
    selected[analysis.best_tests] = analysis.decision.rejected
    return any(
        is_misspecified(each, design, selected[each.tests])
        for each in family.column_sets
    )
