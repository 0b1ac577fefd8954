"""Top a selection up, and put the outcome in words."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from skfwer._families.base import PValues
from skfwer._utils.warnings import EmptySelectionWarning, warn
from skfwer.procedures._rates import FDP, ErrorRate
from skfwer.procedures._result import ControlResult
from skfwer.procedures._weights import weighted


class Selection(NamedTuple):
    result: ControlResult
    impossible: str | None = None  # why no data could have given one, if that is so
    # Runs the same shuffles for the pairs of a target and a feature.
    of_pairs: Callable[[], ControlResult] | None = None


def best_first(statistics: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """Order the features by p-value; a larger statistic breaks ties, as at p = 0."""
    return np.lexsort((-np.abs(statistics), pvalues))


def ranking(selector: Any) -> np.ndarray:
    """Order the features as the procedure did."""
    return best_first(
        selector.scores_, weighted(selector.pvalues_, selector.feature_weights_)
    )


def topped_up(selector: Any, varies: Callable[[], np.ndarray]) -> np.ndarray:
    """Add the best testable features. `varies()` marks the columns that are not constant."""
    rejected = selector.rejected_
    pvalues = selector.pvalues_
    min_features = selector.min_features
    allowed = selector.feature_weights_ > 0
    support = rejected.copy()
    if rejected.sum() >= min_features:
        return support
    testable = (pvalues < 1) & allowed
    if testable.sum() < min_features:
        testable |= (pvalues == 1) & varies() & allowed
    if testable.sum() < min_features:
        warn(
            f"min_features={min_features}, but only {testable.sum()} of {len(pvalues)} "
            "features can be tested, and no others are selected."
        )
    order = ranking(selector)
    support[order[testable[order]][:min_features]] = True
    return support


def guarantee(result: ControlResult, support: np.ndarray, rate: ErrorRate) -> str:
    n_rejected, n_selected = result.rejected.sum(), support.sum()
    if n_selected == n_rejected:
        return f"{result._promise}."
    topping = f"min_features topped the selection up from {n_rejected} to {n_selected}"
    if n_selected < rate.smallest_failure:  # Lehmann and Romano, Remark 2.1
        return (
            f"{result._promise}; {topping}, which is fewer than k and so still covered."
        )
    return f"{result._promise}; {topping}, which is not covered: only rejected_ is."


def warn_if_k_is_large(rate: ErrorRate, s: int) -> None:
    if rate.smallest_failure > s:
        k = rate.smallest_failure
        warn(f"k={k} is above the number of features, so it acts as k={s}.")


def warn_if_empty(selector: Any, selection: Selection, pvalues: PValues) -> None:
    (result, impossible, _), rate = selection, selector._error_rate()
    if impossible and not result.rejected.any():
        warn(f"No selection is possible: {impossible}", EmptySelectionWarning)
    elif pvalues.out_of_reach and not result.rejected.any():
        warn(_why_out_of_reach(pvalues), EmptySelectionWarning)
    elif not selector._support.any():
        message = _why_empty(result, selector, rate)
        warn(message, EmptySelectionWarning)


def _why_out_of_reach(pvalues: PValues) -> str:
    cause = "there are"
    if not np.isnan(pvalues.inflation):
        cause = (
            "on shuffled y the nominal p-values were small far too often (inflation "
            f"{pvalues.inflation:.3g}), so they were corrected, and there are"
        )
    return (
        f"No features were selected: {cause} too few rows, or too few in a class, for a "
        "corrected p-value to pass a threshold meant for so many features. Put skewed "
        "features on a log scale, collect more rows, or try method='permutation'."
    )


def _why_empty(result: ControlResult, selector: Any, rate: ErrorRate) -> str:
    pvalues, weights = selector.pvalues_, selector.feature_weights_
    if not (pvalues < 1).any():
        return (
            "No features were selected: every p-value is 1 or NaN. Check that X and y "
            "vary, and that they suit score_func."
        )
    looser = "alpha" if isinstance(rate, FDP) else "alpha or k"
    other = "another score_func"
    balanced = {"method": "permutation", "pvalue_method": "corrected"}
    if is_open_to(selector, **balanced):
        other = (
            "method='permutation' with pvalue_method='corrected', which finds the most"
        )
    elif is_open_to(selector, method="permutation"):
        other = "method='permutation'"
    smallest = "weighted p-value" if (weights != 1).any() else "p-value"
    return (
        f"No features were selected: the smallest {smallest}, "
        f"{np.nanmin(weighted(pvalues, weights)):.3g}, missed its threshold of "
        f"{result.critical_values[0]:.3g}. Try more rows, a larger {looser}, or {other}; or "
        "set min_features so that the next step always has columns."
    )


def is_open_to(selector: Any, **parameters: str) -> bool:
    """Whether these settings are not in force, and would work."""
    other = copy(selector)
    vars(other).update(parameters, verbose=False, memory=None)
    try:
        other._check_parameters()
    except ValueError:
        return False
    return any(getattr(selector, name) != value for name, value in parameters.items())
