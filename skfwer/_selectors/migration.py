"""Bring the state of a selector that an earlier release pickled up to date."""

from typing import Any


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
    return state
