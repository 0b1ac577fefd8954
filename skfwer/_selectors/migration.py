"""An estimator's pickled state: keep it small, and bring an earlier release's up to date.

The state is plain arrays, numbers, strings and dicts of those. Format 1 is that of 0.1.0,
format 2 of 0.2.0, and so on up to format 6, of 0.6.0, which has the keys of format 5.
"""

from typing import Any

import numpy as np

from skfwer._compute.moments import SufficientStatistics

State = dict[str, Any]


# These change only speed or memory.

_MIN_PACKED = 2**14  # features; on fewer a pickle is small anyway

_PACKED = "packed columns"


def packed(state: State) -> State:
    """Store only once what most features share, as the empty columns of a sparse X do."""
    return {
        key: _packed(each) if _is_ours(key) else each for key, each in state.items()
    }


def _is_ours(name: str) -> bool:
    """Tell fitted state from the parameters, which may be dicts of the user's."""
    return name.startswith("_") or name.endswith("_")


def _packed(value: Any) -> object:
    if isinstance(value, dict):
        return {name: _packed(each) for name, each in value.items()}
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    if not is_numeric or value.shape[-1:] < (_MIN_PACKED,):
        return value
    # If most columns are the same, so is the median of a few, and NaN is sorted last.
    usual = np.sort(value[..., :: value.shape[-1] // 64])[..., 32:33]
    same = (value == usual) | (np.isnan(value) & np.isnan(usual))
    differs = ~same.reshape(-1, value.shape[-1]).all(axis=0)
    if differs.mean() > 0.5:
        return value
    return {_PACKED: differs, "usual": usual.copy(), "others": value[..., differs]}


def _unpacked(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if _PACKED not in value:
        return {name: _unpacked(each) for name, each in value.items()}
    array = value["usual"].repeat(len(value[_PACKED]), axis=-1)
    array[..., value[_PACKED]] = value["others"]
    return array


def migrated(state: State) -> State:
    state = {key: _unpacked(v) if _is_ours(key) else v for key, v in state.items()}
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
    rows = state.get("_sufficient")
    if rows and "source" not in rows:  # 0.3.0 and before
        rows = SufficientStatistics.from_arrays(rows | {"source": None})
        state["_sufficient"] = rows.to_arrays()
    estimates = state.get("_estimates")
    if estimates and "df" not in estimates:  # 0.3.0
        contrasts = [""] * len(estimates["tests"])
        state["_estimates"] = estimates | {"df": np.nan, "contrasts": contrasts}
    if "missing" not in state:  # 0.4.0
        state.update(missing="omit", min_effect=0.0, min_estimate=0.0)
        if "min_features" in state:
            state["max_features"] = None
    if "_fitted_with" in state:  # before 0.5.0, what ran was always what was asked for
        state.setdefault("method_", state["_fitted_with"]["method"])
    return state


def _add_targets_and_weights(state: State) -> None:
    is_selector = "min_features" in state
    state.update(alternative="two-sided", per_class=False)
    if is_selector:
        state["feature_weights"] = None
    if "pvalues_" in state:
        pvalues = state["pvalues_"]
        state.update(targets_=np.zeros(1, int), target_pvalues_=pvalues[None].copy())
        if is_selector:
            weights = np.ones(len(pvalues))
            state.update(feature_weights_=weights, _pairs=None, _estimates=None)
