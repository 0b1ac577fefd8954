"""Say why nothing was selected, and what would help."""

from math import ceil

import numpy as np

from skfwer._analysis import Analysis, Settings, by_feature
from skfwer._permutation.schemes import AllRelabellings
from skfwer._selectors.guarantee import direction
from skfwer._validity.check import PValues
from skfwer._warnings import EmptySelectionWarning, warn
from skfwer.procedures._control import weighted
from skfwer.procedures._rates import FDP


def warn_of_empty(analysis: Analysis, settings: Settings, is_topped_up: bool) -> None:
    """Explain a result with no rejection, unless a top-up has made up for an ordinary one."""
    unattainable = why_unattainable(analysis, settings.rate.alpha)
    if unattainable:
        message = f"No selection is possible: {unattainable}"
    elif analysis.check.too_few_rows:
        message = f"No features were selected: {_too_few_rows(analysis)}"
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


def _too_few_rows(analysis: Analysis) -> str:
    inflation = analysis.check.inflation
    cause = ""
    if not np.isnan(inflation):
        cause = (
            f"the p-values had an inflation of {inflation:.3g} and were corrected, but "
        )
    other_method = "method='permutation'"
    if analysis.family.info.pools_columns:
        other_method = "f_classif with permutations"
    return (
        f"{cause}there are too few rows, or too few in a class, for a corrected p-value to"
        " pass a threshold meant for so many features. Put skewed features on a log scale,"
        f" collect more rows, or try {other_method}."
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
    looser = "alpha" if isinstance(settings.rate, FDP) else "alpha or k"
    smallest = "p-value" if weights is None else "weighted p-value"
    return (
        f"the smallest {smallest}, {np.nanmin(weighted(pvalues, weights)):.3g}, missed its"
        f" threshold of {analysis.decision.critical_values[0]:.3g}.{looked_for} Try more"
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
