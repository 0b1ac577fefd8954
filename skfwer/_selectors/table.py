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
    selector: Any, feature_names: Any, effects: bool, per_target: bool
) -> Any:
    pandas = import_extra("pandas", extra="pandas", needed_by="summary()")
    if per_target and selector._pairs:
        order, columns, more = _pair_columns(selector)
    else:
        order = ranking(selector)
        columns = {"target": selector.targets_.repeat(len(order))} if per_target else {}
        columns |= {
            "statistic": selector.scores_[order],
            "pvalue": selector.pvalues_[order],
            "adjusted_pvalue": selector.adjusted_pvalues_[order],
            "critical_value": selector.critical_values_,
            "rejected": selector.rejected_[order],
        }
        more = _effect_columns(selector, order) if effects else {}
    columns = {
        "name": selector._names_of(order, feature_names),
        **columns,
        "selected": selector._support[order],
    }
    if (selector.feature_weights_ != 1).any():
        columns["weight"] = selector.feature_weights_[order]
    return pandas.DataFrame(columns | (more if effects else {}), index=order)


def _pair_columns(selector: Any) -> tuple[np.ndarray, dict[str, Any], dict[str, Any]]:
    """Return the features in order, the columns, and those of the effects."""
    pairs, fitted = selector._pairs, selector._fitted_with
    pvalues, (n_targets, s) = (
        selector.target_pvalues_.ravel(),
        selector.target_pvalues_.shape,
    )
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
        order % s,
        columns,
        {
            "n_rows": pairs["n_rows"][order].astype(int),
            "effect": pairs["effect"][order],
        },
    )


def _effect_columns(selector: Any, order: np.ndarray) -> dict[str, Any]:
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
