"""Say why nothing was selected, and what would help."""

from math import ceil

import numpy as np

from skfwer._analysis.record import Analysis, PValues, Settings, feature_pvalues
from skfwer._analysis.remedies import can_permute
from skfwer._permutation.schemes import AllRelabellings
from skfwer._score import LeastEffect
from skfwer._selectors.guarantee import direction
from skfwer._selectors.losses import TEXTBOOK, n_discoveries, permutations_for
from skfwer._validity.check import Diagnosis
from skfwer._validity.normality import looks_skewed
from skfwer._validity.small import has_too_few_rows
from skfwer._warnings import Caveat, EmptySelectionWarning, warn
from skfwer.procedures._control import weighted
from skfwer.procedures._rates import FDP
from skfwer.scores._maker import Options

# These change results.

_PROMISING = 0.2  # a false discovery rate, at which null features alone pass so often


def warn_of_empty(analysis: Analysis, settings: Settings, is_topped_up: bool) -> None:
    """Explain a result with no rejection, unless a top-up has made up for an ordinary one."""
    unattainable = why_unattainable(analysis, settings.rate.alpha)
    if unattainable:
        message = f"No selection is possible: {unattainable}"
    elif _has_too_few_to_correct(analysis) or (analysis.n_nominal and not is_topped_up):
        message = f"No features were selected: {_lost_to_the_check(analysis, settings)}"
    elif is_topped_up:
        return
    else:
        message = f"No features were selected: {_nothing_passed(analysis, settings)}"
    warn(message, EmptySelectionWarning)


def why_unattainable(analysis: Analysis, alpha: float) -> str | None:
    """Say why no X could give a selection with these permutations, if that is so."""
    if analysis.permutation_test is None:
        return None
    permutations = analysis.permutation_test.permutations
    total = permutations.count + 1
    if not isinstance(permutations, AllRelabellings):
        if 1 / total <= alpha:
            return None
        return (
            f"with n_permutations={total - 1} no adjusted p-value can be below 1/{total},"
            f" and alpha is {alpha:g}. Use n_permutations={ceil(1 / alpha) - 1} or, better,"
            " far more."
        )
    ties = analysis.family.scheme.n_symmetries(permutations)
    if ties / total <= alpha:
        return None
    return (
        f"these {len(permutations.codes)} rows can be relabelled in only {total} ways, so"
        f" the test gives no adjusted p-value below {ties}/{total}, and alpha is {alpha:g}."
        " Collect more rows, raise alpha, or use another method."
    )


def _has_too_few_to_correct(analysis: Analysis) -> bool:
    is_corrected = analysis.kind is PValues.CORRECTED
    return is_corrected and has_too_few_rows(analysis.family, analysis.results)


def _lost_to_the_check(analysis: Analysis, settings: Settings) -> str:
    """Say what nominal p-values would select, why they were replaced, and what may help."""
    if analysis.permutation_test:
        return (
            f"nominal p-values would select {analysis.n_nominal}, but {_reason(analysis)}, and"
            " the permutation test that ran in their place has little power on so few rows."
            " This is no evidence that all are null. Collect more rows."
            f"{_about_logs(analysis)} {TEXTBOOK}"
        )
    if np.isnan(analysis.inflation):
        cause = "they were tail-corrected"
        if analysis.diagnosis:
            cause = f"{_reason(analysis)}, so {cause}"
    elif analysis.inflation > 1:
        cause = (
            f"on these data a null feature passes {analysis.inflation:.3g} times too often, so"
            " they were tail-corrected"
        )
    else:
        cause = "they do not suit these data, and were tail-corrected"
    lost = f"nominal p-values would select {analysis.n_nominal}, but {cause}."
    if _has_too_few_to_correct(analysis):
        lost += (
            " There are too few rows, or too few in a class, for a corrected p-value to pass"
            " a threshold meant for so many features."
        )
    advice = f"{_remedy(analysis, settings)}{_about_logs(analysis)} {TEXTBOOK}"
    return f"{lost} This is no evidence that all are null. {advice}"


def _reason(analysis: Analysis) -> str:
    return (analysis.diagnosis or Diagnosis()).reason


def _about_logs(analysis: Analysis) -> str:
    return f" {Caveat('skewed').words}" if looks_skewed(analysis.family) else ""


def _remedy(analysis: Analysis, settings: Settings) -> str:
    if not can_permute(analysis, settings):
        return "Test fewer features, or collect more rows."
    return f"Try {permutations_for(analysis)}, which sets one threshold for all the features."


def _lost_to_least_effect(analysis: Analysis, least: LeastEffect) -> str | None:
    """Name a least effect that no feature is well beyond, if some would pass without it."""
    family = analysis.family
    plain = family.join(analysis.results)
    is_strong = plain.pvalue <= analysis.decision.critical_values[0] / len(
        family.targets
    )
    if not is_strong.any():
        return None
    asked = {"effect": least.effect, "estimate": least.estimate}
    sizes = [
        f"min_{name}={size:g}, and their largest {name} is"
        f" {np.fmax.reduce(np.abs(getattr(plain, name)[is_strong])):.3g}"
        for name, size in asked.items()
        if size
    ]
    return (
        f"some features go with y, but none is surely beyond {'; or beyond '.join(sizes)}. Ask"
        " for less, or set min_features so that the next step always has columns."
    )


def _nothing_passed(analysis: Analysis, settings: Settings) -> str:
    family = analysis.family
    pvalues = feature_pvalues(analysis.pvalues, family)
    weights = family.data.weights
    too_weak = settings.least and _lost_to_least_effect(analysis, settings.least)
    if too_weak:
        return too_weak
    looked_for = ""
    if family.data.side:
        looked_for = f" The tests look for features that are {direction(family)}."
    if not (pvalues < 1).any() and not np.nansum(np.abs(analysis.nominal.statistic)):
        return (
            "every p-value is 1 or NaN. Check that X and y vary, and that they suit"
            f" score_func.{looked_for}"
        )
    threshold = max(analysis.decision.critical_values[0], 0)
    smallest = "p-value" if weights is None else "weighted p-value"
    return (
        f"the smallest {smallest}, {np.fmin.reduce(weighted(pvalues, weights)):.3g}, missed its"
        f" threshold of {threshold:.3g}.{looked_for} {_prospects(analysis, settings)} Set"
        " min_features so that the next step always has columns."
    )


def _prospects(analysis: Analysis, settings: Settings) -> str:
    """More rows, or a looser threshold, are advised only if something is there to be found."""
    if n_discoveries(analysis, _PROMISING) == 0:
        return "The p-values look like those of null features."
    looser = "alpha" if isinstance(settings.rate, FDP) else "alpha or k"
    stronger = "fewer features" if settings.least else _stronger_option(analysis)
    return f"Some are small, so try more rows, a larger {looser}, or {stronger}."


def _stronger_option(analysis: Analysis) -> str:
    maker = analysis.family.data.maker
    if maker.info.user_defined and not analysis.permutation_test:
        return "method='permutation'"
    is_refused = maker.why_refused(Options("permutation", "corrected"))
    if analysis.family.data.timeline:
        return "fewer features"
    if is_refused or analysis.kind is PValues.PREPIVOTED:
        return "another score_func"
    return "method='permutation' with pvalue_method='corrected'"
