"""Say why nothing was selected, or true features were lost, and what would help."""

from math import ceil

import numpy as np

from skfwer._analysis import MANY_LOST, Analysis, Settings, by_feature
from skfwer._permutation.schemes import AllRelabellings
from skfwer._score import USUAL_ALPHA
from skfwer._selectors.guarantee import direction
from skfwer._validity.check import PValues
from skfwer._validity.diagnostics import caveats_of_permutations
from skfwer._warnings import EmptySelectionWarning, ValidityWarning, warn
from skfwer.procedures._control import weighted
from skfwer.procedures._rates import FDP


def warn_of_losses(analysis: Analysis) -> None:
    """Warn if the permutation test would select at least twice as many features."""
    n_rejected = analysis.decision.rejected.sum()
    if (analysis.n_permuted or 0) < max(2 * n_rejected, MANY_LOST):
        return
    if analysis.permutation_test:
        cause = (
            "on so few rows a difference in mean is hard to tell from one in variance"
        )
    else:
        cause = "tail-corrected p-values are cautious on these data"
    warn(
        f"True features may be lost: {n_rejected} pass, because {cause}. To find any dependence"
        f" on y, use method='permutation', which passes about {analysis.n_permuted}.",
        ValidityWarning,
    )


def warn_of_empty(analysis: Analysis, settings: Settings, is_topped_up: bool) -> None:
    """Explain a result with no rejection, unless a top-up has made up for an ordinary one."""
    unattainable = why_unattainable(analysis, settings.rate.alpha)
    if unattainable:
        message = f"No selection is possible: {unattainable}"
    elif analysis.check.too_few_rows or (analysis.n_nominal and not is_topped_up):
        message = f"No features were selected: {_lost_to_the_check(analysis)}"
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


def _lost_to_the_check(analysis: Analysis) -> str:
    """Say what nominal p-values would select, why they were replaced, and what may help."""
    check = analysis.check
    if analysis.permutation_test:
        return (
            f"nominal p-values would select {analysis.n_nominal}, but they failed the check,"
            " and the exact test that ran in their place has little power on so few rows."
            " This is no evidence that all are null. Put skewed features on a log scale, or"
            " collect more rows."
        )
    if np.isnan(check.inflation):
        cause = "they were tail-corrected"
    elif check.inflation > 1:
        cause = (
            f"on these data a null feature passes {check.inflation:.3g} times too often, so"
            " they were tail-corrected"
        )
    else:
        cause = "they do not suit these data, and were tail-corrected"
    lost = f"nominal p-values would select {analysis.n_nominal}, but {cause}."
    if check.too_few_rows:
        lost += (
            " There are too few rows, or too few in a class, for a corrected p-value to pass"
            " a threshold meant for so many features."
        )
    return f"{lost} This is no evidence that all are null. {_remedy(analysis)}"


def _remedy(analysis: Analysis) -> str:
    family = analysis.family
    alpha_is_attainable = family.scheme.min_adjusted_pvalue() <= USUAL_ALPHA
    if caveats_of_permutations(family, analysis.results) or not alpha_is_attainable:
        return "Put skewed features on a log scale, test fewer features, or collect more rows."
    method = "method='permutation'"
    if family.info.pools_columns:
        method = f"f_classif with {method}"
    return (
        f"Try {method}, which sets one threshold for all the features together; or put skewed"
        " features on a log scale."
    )


def _nothing_passed(analysis: Analysis, settings: Settings) -> str:
    family = analysis.family
    pvalues = by_feature(analysis.pvalues, family)
    weights = family.data.weights
    looked_for = ""
    if family.data.side:
        looked_for = f" The tests look for features that are {direction(family)}."
    if not (pvalues < 1).any():
        return (
            "every p-value is 1 or NaN. Check that X and y vary, and that they suit"
            f" score_func.{looked_for}"
        )
    threshold = max(analysis.decision.critical_values[0], 0)
    looser = "alpha" if isinstance(settings.rate, FDP) else "alpha or k"
    smallest = "p-value" if weights is None else "weighted p-value"
    return (
        f"the smallest {smallest}, {np.nanmin(weighted(pvalues, weights)):.3g}, missed its"
        f" threshold of {threshold:.3g}.{looked_for} Try more"
        f" rows, a larger {looser}, or {_stronger_option(analysis)}; or set min_features so"
        " that the next step always has columns."
    )


def _stronger_option(analysis: Analysis) -> str:
    info = analysis.family.info
    if info.user_defined and not analysis.permutation_test:
        return "method='permutation'"
    if (
        info.user_defined
        or info.pools_columns
        or analysis.check.kind is PValues.PREPIVOTED
    ):
        return "another score_func"
    return "method='permutation' with pvalue_method='corrected'"
