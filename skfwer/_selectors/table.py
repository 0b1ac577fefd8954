"""The table of results, and the effects that a selector keeps for it."""

from typing import Any

import numpy as np

from skfwer._kernel.effects import Effects
from skfwer._scoring.batches import SufficientStatistics
from skfwer._selectors.evidence import Evidence
from skfwer._selectors.outcome import Selection, best_first, ranking
from skfwer._utils.modules import import_extra
from skfwer.procedures._control import step_down
from skfwer.procedures._rates import ErrorRate, rate_from
from skfwer.procedures._weights import weighted


def stored_effects(evidence: Evidence) -> dict[str, Any] | None:
    """None if they are not known, and empty if they follow from the stored moments."""
    if evidence.sufficient:
        return {}
    effects = evidence.observed.all_effects()
    if effects is None:
        return None
    arrays = {
        name: np.array(values[evidence.best])
        for name, values in effects._asdict().items()
    }
    if (sizes := evidence.class_sizes) is not None:
        # A correlation with a class, in the units of that class's distance from the mean.
        distances = effects.effect.reshape(len(sizes), -1).T * np.sqrt(
            sizes.sum() / sizes - 1
        )
        arrays["highest"] = np.where(
            distances.any(axis=1), distances.argmax(axis=1), -1
        )
        return arrays | {"labels": evidence.targets}
    target = evidence.test.read_target
    return arrays | {
        "labels": target.labels if target and len(evidence.targets) == 1 else None
    }


def stored_estimates(evidence: Evidence) -> dict[str, Any]:
    """They have an entry for each target and feature; `best` picks those of the features."""
    best = None if isinstance(evidence.best, slice) else evidence.best
    return evidence.estimates()._asdict() | {"best": best}


def stored_pairs(
    evidence: Evidence, selection: Selection, rate: ErrorRate
) -> dict[str, Any] | None:
    """Keep what `summary(per_target=True)` needs, if there are several targets."""
    effects = evidence.observed.all_effects() if len(evidence.targets) > 1 else None
    if effects is None:
        return None
    pairs = {
        "statistic": evidence.observed.statistics,
        "n_rows": effects.n_rows,
        "effect": effects.effect,
    }
    if selection.of_pairs:
        result = selection.of_pairs()
        pairs |= {
            "adjusted": result.adjusted_pvalues,
            "critical": result.critical_values,
        }
    # A stepdown on all the pairs can wait until it is asked for.
    return {name: np.array(values) for name, values in pairs.items()} | {
        "rate": rate.plain()
    }


def summary_table(
    selector: Any, feature_names: Any, effects: bool, estimates: bool, per_target: bool
) -> Any:
    pandas = import_extra("pandas", extra="pandas", needed_by="summary()")
    if per_target and selector._pairs:
        tests, columns, more = _pair_columns(selector)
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
    columns = {
        "name": selector._names_of(order, feature_names),
        **columns,
        "selected": selector._support[order],
    }
    if (selector.feature_weights_ != 1).any():
        columns["weight"] = selector.feature_weights_[order]
    columns |= more if effects else {}
    columns |= _estimate_columns(selector._estimates, tests) if estimates else {}
    return pandas.DataFrame(columns, index=order)


def tests_of(selector: Any, features: np.ndarray) -> np.ndarray:
    best = (selector._estimates or {}).get("best")
    return features if best is None else best[features]


def _estimate_columns(
    stored: dict[str, Any] | None, tests: np.ndarray
) -> dict[str, Any]:
    if stored is None:
        raise ValueError(
            "This selector was fitted with a release of skfwer that kept no estimates. Fit it "
            "again to get them."
        )
    return {
        "test": np.array(stored["tests"], dtype=object)[stored["which"][tests]],
        "estimate": stored["values"][tests],
        "std_error": stored["errors"][tests],
    }


def _pair_columns(selector: Any) -> tuple[np.ndarray, dict[str, Any], dict[str, Any]]:
    """Return the numbers of the pairs in order, the columns, and those of the effects."""
    pairs, fitted = selector._pairs, selector._fitted_with
    pvalues = selector.target_pvalues_.ravel()
    n_targets, s = selector.target_pvalues_.shape
    weights = (
        np.tile(selector.feature_weights_, n_targets)
        if (selector.feature_weights_ != 1).any()
        else None
    )
    if "adjusted" in pairs:
        adjusted, critical = pairs["adjusted"], pairs["critical"]
    else:
        result = step_down(pvalues, rate_from(pairs["rate"]), fitted["method"], weights)
        adjusted, critical = result.adjusted_pvalues, result.critical_values
    order = best_first(pairs["statistic"], weighted(pvalues, weights))
    columns = {
        "target": selector.targets_[order // s],
        "statistic": pairs["statistic"][order],
        "pvalue": pvalues[order],
        "adjusted_pvalue": adjusted[order],
        "critical_value": critical,
        "rejected": adjusted[order] <= fitted["alpha"],
    }
    return (
        order,
        columns,
        {
            "n_rows": pairs["n_rows"][order].astype(int),
            "effect": pairs["effect"][order],
        },
    )


def effect_columns(selector: Any, order: np.ndarray) -> dict[str, Any]:
    stored = selector._effects
    if stored is None:
        return {"n_rows": np.nan, "effect": np.nan}
    if not stored:
        rows = SufficientStatistics.from_arrays(selector._sufficient)
        stored = Effects.of_moments(rows.moments)._asdict() | {"labels": rows.labels}
    columns = {
        "n_rows": stored["n_rows"][order].astype(int),
        "effect": stored["effect"][order],
    }
    if stored["labels"] is not None:
        labels = np.fromiter([*stored["labels"].tolist(), None], object)
        columns["highest_class"] = labels[stored["highest"][order]]
    return columns
