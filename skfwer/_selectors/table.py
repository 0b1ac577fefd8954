"""The table of results, and the effects that a selector keeps for it."""

from typing import Any

import numpy as np

from skfwer._kernel.effects import Effects
from skfwer._scoring.batches import SufficientStatistics
from skfwer._selectors.estimator import Evidence
from skfwer._selectors.outcome import best_first
from skfwer._utils.modules import import_extra


def stored_effects(evidence: Evidence) -> dict[str, Any] | None:
    """None if they are not known, and empty if they follow from the stored moments."""
    if evidence.sufficient:
        return {}
    effects = evidence.observed.all_effects()
    if effects is None:
        return None
    arrays = {name: np.array(values) for name, values in effects._asdict().items()}
    return arrays | {"labels": evidence.test.target.labels}


def summary_table(selector: Any, feature_names: Any, effects: bool) -> Any:
    pandas = import_extra("pandas", extra="pandas", needed_by="summary()")
    order = best_first(selector.scores_, selector.pvalues_)
    columns = {
        "name": selector._names_of(order, feature_names),
        "statistic": selector.scores_[order],
        "pvalue": selector.pvalues_[order],
        "adjusted_pvalue": selector.adjusted_pvalues_[order],
        "critical_value": selector.critical_values_,
        "rejected": selector.rejected_[order],
        "selected": selector._support[order],
    }
    return pandas.DataFrame(
        columns | (_effect_columns(selector, order) if effects else {}), index=order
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
