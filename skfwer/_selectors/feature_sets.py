"""Read a set of features: a mask, positions, names or a fitted selector."""

from collections.abc import Iterable
from typing import Any

import numpy as np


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
