"""Read what a user gives feature by feature: weights, and sets of features."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from skfwer._input.columns import in_memory, read_column
from skfwer._validation import is_instance
from skfwer._warnings import warn


@dataclass(frozen=True)
class Numbered:
    """Names such as x0, x1, ..., which are made only when needed, since a million take long."""

    prefix: str
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, position: SupportsIndex) -> str:
        return f"{self.prefix}{position}"

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(self.count))


Names = list[str] | Numbered


def has_labels(values: object) -> bool:
    return isinstance(values, Mapping) or is_instance(values, "pandas", "Series")


def positions_of_labels(labels: Sequence[object], names: Names) -> NDArray:
    """Find each label among the features, or give -1.

    Labels are names. Failing that, integers are positions, as in the index of `summary`.
    """
    words = list(map(str, labels))
    if words == list(names):
        return np.arange(len(names))
    position = {name: j for j, name in enumerate(names)}
    are_integers = all(isinstance(label, Integral) for label in labels)
    if are_integers and not set(words) <= set(position):
        position = {str(j): j for j in range(len(names))}
    elif len(position) < len(names):
        wanted = set(words) & set(position)
        if sum(name in wanted for name in names) > len(wanted):
            raise ValueError(
                "Features cannot go by name, since several columns share a repeated name. "
                "Give positions, or an array in the order of the columns."
            )
    return np.array([position.get(word, -1) for word in words], dtype=np.intp)


def read_weights(
    given: Any, names: Names, argument: str, *, are_given: bool
) -> NDArray:
    """Return one weight for each of the features `names`, scaled to mean 1.

    Unless the names `are_given` by the user, they only number the features.
    """
    given = in_memory(given)
    if has_labels(given):
        given = _in_order(given, names, argument, are_given)
    return _scaled(_as_floats(given, argument), names, argument)


def _as_floats(given: Any, argument: str) -> NDArray:
    if isinstance(given, np.matrix):  # as sums of a sparse matrix are
        given = np.asarray(given).squeeze(axis=0 if len(given) == 1 else ())
    if np.iterable(given) and len(getattr(given, "shape", [0])) == 1:
        column = read_column(given)
        if column.kind == "numeric" and column.values.ndim == 1:
            given = column.floats()
    try:
        weights = np.ma.filled(np.asanyarray(given).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be numbers: {error}") from error
    return weights


def _scaled(weights: NDArray, names: Names, argument: str) -> NDArray:
    if weights.shape != (len(names),):
        raise ValueError(
            f"{argument} must have the length {len(names)}, one for each feature; got shape "
            f"{weights.shape}."
        )
    faults = {"missing (NaN)": np.isnan(weights), "infinite": np.isinf(weights)}
    for problem, faulty in (faults | {"negative": weights < 0}).items():
        if faulty.any():
            raise ValueError(
                f"{argument} has a weight that is {problem}, for feature "
                f"{names[faulty.argmax()]!r}."
            )
    if not names:
        return weights
    if not weights.any():
        raise ValueError(f"{argument} are all zero, so nothing could be selected.")
    weights /= weights.max()  # so that equal weights become exactly 1
    return weights * (len(weights) / weights.sum())


def _in_order(given: Any, names: Names, argument: str, are_given: bool) -> list:
    labels = list(given.keys())
    values = [value for _, value in given.items()]
    words = list(map(str, labels))
    if are_given and set(names) <= set(words):
        # The other weights are for columns that an earlier step has dropped.
        wanted = np.flatnonzero(np.isin(words, list(names)))
        labels = [words[at] for at in wanted]
        values = [values[at] for at in wanted]
    elif not isinstance(given, Mapping) and labels == list(range(len(labels))):
        return values  # a Series with the default index
    positions = positions_of_labels(labels, names)
    if (positions < 0).any():
        raise ValueError(
            f"{argument} has the unknown name {str(labels[positions.argmin()])!r}. The first "
            f"feature is named {names[0]!r}."
        )
    counts = np.bincount(positions, minlength=len(names))
    if counts.max() > 1:
        raise ValueError(
            f"{argument} cannot go by name, since a name is repeated. Pass an array."
        )
    if counts.min() == 0:
        raise ValueError(
            f"{argument} is missing a weight for {names[counts.argmin()]!r}. Each feature "
            "needs one."
        )
    return [values[at] for at in np.argsort(positions)]


def read_feature_set(features: Any, names: Names) -> NDArray:
    """Return the distinct positions that a mask, positions or names stand for."""
    n_features = len(names)
    if has_labels(features):
        mask = np.array([value for _, value in features.items()])
        if mask.dtype == bool and mask.ndim == 1:
            features = _aligned_mask(list(features.keys()), mask, names)
    values = _as_array(features)
    if values.size == 0:
        return np.empty(0, dtype=np.intp)
    if values.ndim > 1 or values.dtype.kind not in "biuUT":
        raise ValueError(
            "features must be a 1-D mask, positions, names or a fitted selector; got shape "
            f"{values.shape} and dtype {values.dtype}."
        )
    if values.dtype == bool:
        if len(values) != n_features:
            raise ValueError(
                f"The mask has {len(values)} entries, but there are {n_features} features."
            )
        return np.flatnonzero(values)
    return _distinct_positions(values, names)


def _as_array(features: Any) -> NDArray:
    is_array = isinstance(features, str) or hasattr(features, "__array__")
    if isinstance(features, Iterable) and not is_array:
        features = list(features)
    values = np.atleast_1d(features)
    return np.array(values.tolist()) if values.dtype.kind == "O" else values


def _distinct_positions(values: NDArray, names: Names) -> NDArray:
    n_features = len(names)
    positions = values
    if values.dtype.kind not in "iu":
        positions = positions_of_labels(values.tolist(), names)
        if (positions < 0).any():
            raise ValueError(
                f"The name {str(values[positions.argmin()])!r} is unknown. The first feature "
                f"is named {names[0]!r}."
            )
    outside = (positions < 0) | (positions >= n_features)
    if outside.any():
        raise ValueError(
            f"Position {positions[outside][0]} is outside 0 to {n_features - 1}. Give names"
            " as strings, even if they are numbers."
        )
    order = np.argsort(positions)
    repeats = order[1:][np.diff(positions[order]) == 0]
    if len(repeats):
        raise ValueError(
            f"features repeats {values.tolist()[repeats[0]]!r}; give each once."
        )
    return positions


def _aligned_mask(labels: list[object], mask: NDArray, names: Names) -> NDArray:
    """Return the positions that a labelled mask marks or, if it does not fit, the mask."""
    # A default index that is too short belongs to a mask for other features.
    if labels == list(range(len(labels))) and list(map(str, labels)) != list(names):
        return mask
    positions = positions_of_labels(labels, names)
    in_range = all(isinstance(j, Integral) and 0 <= int(j) < len(names) for j in labels)
    if in_range and list(map(str, labels)) != list(names):  # as `summary` gives them
        positions = np.array(labels)
    if (positions >= 0).all() and len(set(labels)) == len(labels):
        return positions[mask]
    if len(labels) == len(names) and list(map(str, labels)) != list(names):
        warn(
            "The index of the mask holds neither the positions nor the names of the features, "
            "so the mask is read by position. If that is right, pass mask.to_numpy()."
        )
    return mask
