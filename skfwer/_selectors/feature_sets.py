"""Read a set of features: a mask, positions, names or a fitted selector."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from skfwer._utils.modules import is_instance
from skfwer._utils.warnings import warn


def positions_of(features: Any, fitted: Any) -> np.ndarray:
    """Return distinct positions among the columns that `fitted` has seen."""
    s = fitted.n_features_in_
    if hasattr(features, "get_support"):
        return _selected_by(features, fitted)
    if hasattr(features, "fit"):
        raise TypeError(
            f"features is a {type(features).__name__}, which has no get_support. From a "
            "Pipeline or a search, pass the fitted selector, such as search.best_estimator_[0]."
        )
    if labels := _labels_of_mask(features):
        aligned = _aligned(*labels, fitted)
        if aligned is not None:
            return aligned
        features = labels[1]
    listed = (
        isinstance(features, Iterable)
        and not isinstance(features, str)
        and not hasattr(features, "__array__")
    )
    values = np.atleast_1d(list(features) if listed else features)
    if values.dtype.kind == "O":
        values = np.array(values.tolist())
    if values.size == 0:
        return np.empty(0, dtype=np.intp)
    if values.ndim > 1 or values.dtype.kind not in "biuUT":
        raise ValueError(
            "features must be a 1-D mask, positions, names or a fitted selector; got shape "
            f"{values.shape} and dtype {values.dtype}."
        )
    if values.dtype == bool:
        if len(values) != s:
            raise ValueError(
                f"The mask has {len(values)} entries, but there are {s} features."
            )
        return np.flatnonzero(values)
    positions = values if values.dtype.kind in "iu" else _named(values.tolist(), fitted)
    if (outside := (positions < 0) | (positions >= s)).any():
        raise ValueError(
            f"Position {positions[outside][0]} is outside 0 to {s - 1}. Give names as strings, "
            "even if they are numbers."
        )
    order = np.argsort(positions)
    if len(repeats := order[1:][np.diff(positions[order]) == 0]):
        raise ValueError(
            f"features repeats {values.tolist()[repeats[0]]!r}; give each once."
        )
    return positions


def _labels_of_mask(features: Any) -> tuple[list[Any], np.ndarray] | None:
    """Return the labels and the values of a mask that has labels."""
    if not (isinstance(features, Mapping) or is_instance(features, "pandas", "Series")):
        return None
    labels = list(features.keys())
    values = np.array([value for _, value in features.items()])
    return (labels, values) if values.dtype == bool and values.ndim == 1 else None


def _aligned(labels: list[Any], mask: np.ndarray, fitted: Any) -> np.ndarray | None:
    """Read the labels as positions, as `summary` gives them, or as names. Else give None."""
    s, words = fitted.n_features_in_, list(map(str, labels))
    known = fitted._names_of(np.arange(s))
    if words == known:
        return np.flatnonzero(mask)
    if len(set(labels)) == len(labels):
        if all(isinstance(label, Integral) and 0 <= int(label) < s for label in labels):
            # A plain range that is too short belongs to a mask for other features.
            return (
                None
                if len(labels) < s and labels == list(range(len(labels)))
                else np.array(labels)[mask]
            )
        if set(words) <= set(known):
            return _named(words, fitted)[mask]
    if len(labels) == s:
        warn(
            "The index of the mask holds neither the positions nor the names of the features, "
            "so the mask is read by position. If that is right, pass mask.to_numpy()."
        )
    return None


def _named(names: list[str], fitted: Any) -> np.ndarray:
    known = fitted._names_of(np.arange(fitted.n_features_in_))
    wanted = set(names)
    found = [(name, position) for position, name in enumerate(known) if name in wanted]
    places = dict(found)
    if unknown := [name for name in names if name not in places]:
        raise ValueError(
            f"The name {unknown[0]!r} is unknown. The first feature is named {known[0]!r}."
        )
    if len(found) > len(places):
        raise ValueError("Several columns share one of these names. Give positions.")
    return np.array([places[name] for name in names])


def _selected_by(selector: Any, fitted: Any) -> np.ndarray:
    mask, s = np.asarray(selector.get_support()), fitted.n_features_in_
    theirs, ours = _column_names(selector), _column_names(fitted)
    if len(mask) != s:
        problem = f"{len(mask)} features, and the bound {s}"
    elif theirs is not None and ours is not None and not np.array_equal(theirs, ours):
        j = np.flatnonzero(theirs != ours)[0]
        problem = f"{str(theirs[j])!r} in column {j}, and the bound {str(ours[j])!r}"
    else:
        return np.flatnonzero(mask)
    raise ValueError(f"The selector was fitted on other columns: it saw {problem}.")


def _column_names(estimator: Any) -> np.ndarray | None:
    return getattr(estimator, "feature_names_in_", getattr(estimator, "_labels", None))
