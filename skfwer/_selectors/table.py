"""The table of results, made from the state that a fitted selector keeps."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import SufficientStatistics
from skfwer._compute.tails import t_at
from skfwer._selectors.base import ScoringEstimator
from skfwer._selectors.migration import State
from skfwer._selectors.state import OF_ABSENCE
from skfwer._validation import import_extra
from skfwer.procedures._control import best_first, step_down, weighted
from skfwer.procedures._rates import rate_from
from skfwer.scores._linear import effect_of_classes

if TYPE_CHECKING:
    import pandas as pd


Columns = dict[str, np.ndarray]


# These change results.

_INTERVAL_ALPHA = 0.05  # for 95% intervals

_EFFECTS = "n_rows", "effect", "highest"


def summary_table(
    selector: ScoringEstimator,
    feature_names: object,
    effects: bool,
    estimates: bool,
    per_target: bool,
) -> "pd.DataFrame":
    pandas = import_extra("pandas", "pandas", "summary()")
    if per_target and selector._pairs:
        tests, columns, more = _pair_columns(selector, selector._pairs)
        order = tests % selector.n_features_in_
    else:
        order = ranking(selector)
        tests = tests_of(selector, order)
        columns = {"target": selector.targets_.repeat(len(order))} if per_target else {}
        columns |= {
            "statistic": selector.scores_[order],
            "pvalue": selector.pvalues_[order],
            "adjusted_pvalue": selector.adjusted_pvalues_[order],
            "critical_value": selector.critical_values_,
            "rejected": selector.rejected_[order],
        }
        more = effect_columns(selector, order) if effects else {}
    columns["selected"] = selector._support[order]
    if (selector.feature_weights_ != 1).any():
        columns["weight"] = selector.feature_weights_[order]
    columns |= (more | _subject_of_effects(selector, tests)) if effects else {}
    columns |= _estimate_columns(selector, tests) if estimates else {}
    names = selector._names_of(order, feature_names)
    return pandas.DataFrame({"name": names, **columns}, index=order)


def ranking(selector: ScoringEstimator) -> NDArray:
    """Order the features as the procedure did."""
    pvalues = weighted(selector.pvalues_, selector.feature_weights_)
    return best_first(selector.scores_, pvalues)


def tests_of(selector: ScoringEstimator, features: NDArray) -> NDArray:
    """Return the number of each feature's best test."""
    best = (selector._estimates or {}).get("best")
    return features if best is None else best[features]


def stored_estimate(selector: ScoringEstimator, field: str, tests: NDArray) -> NDArray:
    """A single stored number stands for all the tests."""
    stored = (selector._estimates or {})[field]
    return (
        stored[_places(selector, tests)]
        if np.ndim(stored)
        else np.full(len(tests), stored)
    )


def _places(selector: ScoringEstimator, tests: NDArray) -> NDArray:
    """Return where these tests are stored, since all empty columns may share one entry."""
    source = (selector._estimates or {}).get("source")
    if source is None:
        return tests
    target, feature = np.divmod(tests, len(source))
    return target * (source.max() + 1) + source[feature]


def _estimate_columns(selector: ScoringEstimator, tests: NDArray) -> Columns:
    stored = selector._estimates
    if stored is None:
        raise ValueError(
            "This selector was fitted with a release of skfwer that kept no estimates. Fit it "
            "again to get them."
        )
    fields = "values", "errors", "df", "which"
    estimate, std_error, df, which = (
        stored_estimate(selector, f, tests) for f in fields
    )
    half_width = t_at(_INTERVAL_ALPHA, df) * std_error
    return {
        "test": np.array(stored["tests"], dtype=object)[which],
        "estimate": estimate,
        "std_error": std_error,
        "contrast": np.array(stored["contrasts"], dtype=object)[which],
        "ci_low": estimate - half_width,
        "ci_high": estimate + half_width,
    }


def _subject_of_effects(selector: ScoringEstimator, tests: NDArray) -> Columns:
    """Say which effects are those of a column's absence, if that was tested."""
    names = (selector._estimates or {}).get("tests", [])
    is_of_absence = np.array(
        [name.startswith(OF_ABSENCE) for name in names], dtype=bool
    )
    if not is_of_absence.any():
        return {}
    which = stored_estimate(selector, "which", tests)
    return {"effect_of": np.where(is_of_absence[which], "missingness", "values")}


def _pair_columns(
    selector: ScoringEstimator, pairs: State
) -> tuple[NDArray, Columns, Columns]:
    """Return the numbers of the pairs in order, the columns, and those of the effects."""
    fitted = selector._fitted_with
    pvalues = selector.target_pvalues_.ravel()
    n_targets, s = selector.target_pvalues_.shape
    weights = np.tile(selector.feature_weights_, n_targets)
    if "adjusted" in pairs:
        adjusted = pairs["adjusted"]
        critical = pairs["critical"]
    else:
        rate = rate_from(pairs["rate"])
        given = weights if np.ptp(weights) else None
        decision = step_down(pvalues, rate, fitted["method"], given)
        adjusted = decision.adjusted_pvalues
        critical = decision.critical_values
    places = _places(selector, np.arange(len(pvalues)))
    order = best_first(pairs["statistic"][places], weighted(pvalues, weights))
    columns = {
        "target": selector.targets_[order // s],
        "statistic": pairs["statistic"][places[order]],
        "pvalue": pvalues[order],
        "adjusted_pvalue": adjusted[order],
        "critical_value": critical,
        "rejected": adjusted[order] <= fitted["alpha"],
    }
    effects = {"n_rows": pairs["n_rows"].astype(int), "effect": pairs["effect"]}
    return (
        order,
        columns,
        {name: values[places[order]] for name, values in effects.items()},
    )


def effect_columns(selector: ScoringEstimator, order: NDArray) -> Columns:
    stored = selector._effects
    if stored is None:
        return dict.fromkeys(["n_rows", "effect"], np.full(len(order), np.nan))
    if not stored and selector._sufficient:
        stored = _effects_of(SufficientStatistics.from_arrays(selector._sufficient))
    n_rows, effect, highest = (stored[name][order] for name in _EFFECTS)
    columns = {"n_rows": n_rows.astype(int), "effect": effect}
    if stored["labels"] is not None:
        labels = np.fromiter([*stored["labels"].tolist(), None], object)
        columns["highest_class"] = labels[highest]
    return columns


def _effects_of(rows: SufficientStatistics) -> State:
    moments = rows.moments
    if moments.correlation is not None:
        effect = moments.correlation.clip(-1, 1)
        highest = np.full(1, -1)
        by_column = np.broadcast_arrays(moments.n[0], effect, highest)
        return dict(zip(_EFFECTS, by_column, strict=True), labels=None)
    classes = moments.standardised()
    means = np.where(moments.n > 0, classes.means, -np.inf)
    effect, highest = effect_of_classes(classes.r_squared, means)
    by_column = np.broadcast_arrays(moments.n.sum(axis=0), effect, highest)
    return dict(zip(_EFFECTS, by_column, strict=True), labels=rows.labels)
