"""Warn where the valid route may have cost half of the true features, or more."""

from dataclasses import replace

import numpy as np

from skfwer._analysis.record import Analysis, PValues, Settings, feature_pvalues
from skfwer._analysis.remedies import (
    can_permute,
    lacks_permutations,
    permutations_needed,
    prefers_permutations,
)
from skfwer._analysis.steps import by_nominal_pvalues
from skfwer._family.choice import remade
from skfwer._family.family import Family
from skfwer._family.scoring import compute
from skfwer._score import USUAL_ALPHA, ScoreResult
from skfwer._validation import MAX_PERMUTATIONS
from skfwer._validity.small import has_too_few_rows
from skfwer._warnings import ValidityWarning, warn
from skfwer.scores._maker import Options

TEXTBOOK = (
    "pvalue_method='nominal' gives the textbook answer, for which nothing vouches here."
)

# These change results.

_MANY_LOST = 10  # features; half of fewer is mostly noise
# Rows times tests. On larger tables a correction finds about what permutations do.
_MAX_CAUTIOUS_VALUES = 2**18


def warn_of_losses(analysis: Analysis, settings: Settings) -> None:
    n_rejected = int(analysis.decision.rejected.sum())
    _warn_if_permutations_lack(analysis, settings, n_rejected)
    _warn_if_outliers_cost(analysis, n_rejected)
    enough = max(2 * n_rejected, _MANY_LOST)
    if enough > analysis.family.n_features:
        return
    causes = _lost_to_curves, _lost_to_variances, _lost_to_correction
    found = (cause(analysis, settings, enough) for cause in causes)
    reasons = " Besides, ".join(filter(None, found))
    if reasons:
        warn(
            f"True features may be lost: {n_rejected} pass, because {reasons}",
            ValidityWarning,
        )


def _warn_if_permutations_lack(
    analysis: Analysis, settings: Settings, n_rejected: int
) -> None:
    if not (analysis.diagnosis and lacks_permutations(settings)):
        return
    count = permutations_needed(settings.rate.alpha)
    with_enough = replace(settings, n_permutations=count)
    has_lost = analysis.n_nominal > n_rejected and count <= MAX_PERMUTATIONS
    if (
        has_lost
        and prefers_permutations(analysis, settings)
        and can_permute(analysis, with_enough)
    ):
        warn(
            f"True features may be lost: {n_rejected} pass, because a study this small needs a"
            " permutation test, which at this alpha is too long to run unasked. The nominal"
            f" p-values pass {analysis.n_nominal}. Set n_permutations={count} to run it.",
            ValidityWarning,
        )


def _warn_if_outliers_cost(analysis: Analysis, n_rejected: int) -> None:
    if analysis.least_effect_test is None:
        return
    n_without = analysis.least_effect_test.n_without_outliers
    if n_without >= max(2 * n_rejected, 2 * analysis.n_nominal, 1):
        warn(
            f"True features may be lost: {n_rejected} pass, and {n_without} would if single"
            " rows did not hold much of the variance of many columns. A column that happens to"
            " lack such an outlier can seem beyond the least effect. Put the features on a log"
            " scale, or use min_effect with kruskal_classif or spearman_regression.",
            ValidityWarning,
        )


def n_discoveries(analysis: Analysis, rate: float) -> int:
    """Count the features that pass Benjamini and Hochberg's rule at this false discovery rate.

    That is the largest i with p(i) <= i rate / s. SciPy's version would slow a small fit.
    """
    pvalues = feature_pvalues(analysis.pvalues, analysis.family)
    small = np.sort(pvalues[pvalues <= rate])
    ranks = np.arange(1, len(small) + 1)
    return int(ranks[small <= ranks * rate / len(pvalues)].max(initial=0))


def permutations_for(analysis: Analysis) -> str:
    if analysis.family.data.maker.why_refused(Options(method="permutation")):
        return "f_classif with method='permutation'"
    return "method='permutation'"


def _lost_to_curves(analysis: Analysis, settings: Settings, enough: int) -> str | None:
    family = analysis.family
    design = family.data.design
    if design is None or all(model.shape == "linear" for model in family.models):
        return None
    straight = replace(design, as_written=True, interactions=False)
    linear = remade(replace(family.data, design=straight))
    n_linear = _n_nominal(linear, compute(linear), settings)
    if n_linear < enough or n_linear <= _n_nominal(family, analysis.results, settings):
        return None
    option = "pvalue_method='nominal'"
    if settings.method == "permutation":
        option = f"the default method with {option}"
    return (
        "the covariates are modelled by curves, which take more out of y and of X than"
        " straight lines. That may be the honest answer, since a feature can share a curve with"
        f" y. For the linear model as written, which passes {n_linear}, use {option}."
    )


def _n_nominal(family: Family, results: list[ScoreResult], settings: Settings) -> int:
    settings = settings.without_permutations()
    least = settings.least and settings.least.textbook
    nominal = by_nominal_pvalues(family, results, replace(settings, least=least), {})
    return int(nominal.decision.rejected.sum())


def _lost_to_variances(analysis: Analysis, _: Settings, enough: int) -> str | None:
    if analysis.floor is None or analysis.n_by_permutations < enough:
        return None
    return (
        "on so few rows a difference in mean is hard to tell from one in variance. To find any"
        " dependence on y, use method='permutation', which passes about"
        f" {analysis.n_by_permutations}."
    )


def _lost_to_correction(
    analysis: Analysis, settings: Settings, enough: int
) -> str | None:
    family = analysis.family
    was_chosen = analysis.kind is PValues.CORRECTED and analysis.diagnosis
    if not was_chosen or analysis.n_nominal < enough:
        return None
    # The warning of an empty selection says this itself.
    if has_too_few_rows(family, analysis.results) and analysis.decision.rejected.any():
        return (
            f"the nominal p-values, which pass {analysis.n_nominal}, failed the check, and"
            f" there are too few rows for corrected ones to be small. {TEXTBOOK}"
        )
    if family.n_rows * family.n_tests * family.targets[0].df > _MAX_CAUTIOUS_VALUES:
        return None
    # Those may all be false.
    n_likely = n_discoveries(analysis, USUAL_ALPHA)
    if n_likely < enough or not can_permute(analysis, settings):
        return None
    return (
        "tail-corrected p-values are cautious on small tables, where the nominal ones pass"
        f" {analysis.n_nominal}. Try {permutations_for(analysis)}."
    )
