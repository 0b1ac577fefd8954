"""Bring the state of a selector that an earlier release pickled up to date."""

from typing import Any

import numpy as np


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    if "pvalue_method" not in state:  # 0.1.0
        state["pvalue_method"] = "auto"
        if "pvalues_" in state:
            state.update(
                _sufficient=state.pop("_stream"),
                nominal_pvalues_=state["pvalues_"].copy(),
                pvalue_method_="nominal",
                inflation_=float("nan"),
                _labels=None,
                _effects=None,
                _saw_categories=False,
                _warned_of_batches=False,
            )
    if "alternative" not in state:  # 0.2.0
        _add_targets_and_weights(state)
    return state


def _add_targets_and_weights(state: dict[str, Any]) -> None:
    is_selector = "min_features" in state
    state.update(alternative="two-sided", per_class=False)
    if is_selector:
        state["feature_weights"] = None
    if "pvalues_" in state:
        pvalues = state["pvalues_"]
        state.update(targets_=np.zeros(1, int), target_pvalues_=pvalues[None].copy())
        if is_selector:
            state.update(
                feature_weights_=np.ones(len(pvalues)), _pairs=None, _estimates=None
            )
