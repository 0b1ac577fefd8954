"""Read `feature_weights`."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import rankdata

from skfwer._data.columns import read_column
from skfwer._data.features import MixedColumns
from skfwer._data.matrix import Matrix, columns_known_as
from skfwer._kernel.measure import measure_columns
from skfwer._kernel.moments import Moments
from skfwer._utils.modules import is_instance
from skfwer.procedures._weights import checked_weights


def weighs_by_variance(feature_weights: Any) -> bool:
    if isinstance(feature_weights, str) and feature_weights != "variance":
        raise ValueError(
            "feature_weights must be None, 'variance', an array, a Series or dict by feature "
            f"name, or a function of X; got {feature_weights!r}."
        )
    return isinstance(feature_weights, str)


def read_weights(
    fitted: Any, X: Any, log_variances: Callable[[], np.ndarray]
) -> np.ndarray | None:
    """X is the user's. `fitted` knows its columns already."""
    given, s = getattr(fitted, "feature_weights", None), fitted.n_features_in_
    if given is None:
        return None
    if weighs_by_variance(given):
        given = _by_variance(log_variances())
    elif callable(given):
        given = given(X)
    if isinstance(given, Mapping) or is_instance(given, "pandas", "Series"):
        given = _in_order(given, fitted._names_of(np.arange(s)))
    elif isinstance(given, np.matrix):  # as sums of a sparse matrix are
        given = np.asarray(given).squeeze(axis=0 if len(given) == 1 else ())
    if len(getattr(given, "shape", [0])) == 1:
        column = read_column(given)
        given = (
            column.floats()
            if column.kind == "amount" and column.values.ndim == 1
            else given
        )
    return checked_weights(
        given, s, "feature_weights", lambda j: fitted._names_of(np.array([j]))[0]
    )


def log_variances(moments: Moments) -> np.ndarray:
    """Return those of whole columns, whatever y has split them into."""
    if moments.correlation is not None:
        n, spread = moments.n[0], moments.spread[0]
    else:
        n = moments.n.sum(axis=0)
        spread = (
            np.sqrt(np.add(*moments.between_and_within())) * moments.standardised()[2]
        )
    with np.errstate(divide="ignore"):
        return 2 * np.log(spread) - np.log(np.maximum(n - 1, 1))


def log_variances_of(X: Matrix | MixedColumns) -> np.ndarray:
    """Text and categories have none, and get NaN."""
    if not isinstance(X, MixedColumns):
        return log_variances(measure_columns(X))
    found = np.full(X.shape[1], np.nan)
    if X.amounts is not None:
        with columns_known_as(np.flatnonzero(~X.categorical)):
            found[~X.categorical] = log_variances(measure_columns(X.amounts))
    return found


def _by_variance(logs: np.ndarray) -> np.ndarray:
    """Square the rank's share, so that no weight passes 3. Text gets the mean weight."""
    weights, known = np.ones(len(logs)), ~np.isnan(logs)
    if known.any():
        # Variances that differ by rounding alone, as after scaling, must tie.
        squares = ((rankdata(logs[known].round(5)) - 0.5) / known.sum()) ** 2
        weights[known] = squares / squares.mean()
    return weights


def _in_order(given: Any, names: list[str]) -> Any:
    labels, values = list(given.keys()), [value for _, value in given.items()]
    words = list(map(str, labels))
    if words == names or (
        not isinstance(given, Mapping) and labels == list(range(len(labels)))
    ):
        return values
    if all(isinstance(label, Integral) for label in labels) and not set(words) <= set(
        names
    ):
        names = list(map(str, range(len(names))))  # positions, as `summary` gives them
    by_name = dict(zip(words, values, strict=True))
    if unknown := set(words) - set(names):
        raise ValueError(
            f"feature_weights has the unknown name {min(unknown)!r}. The first "
            f"feature is named {names[0]!r}."
        )
    if len(by_name) < len(words) or len(set(names)) < len(names):
        raise ValueError(
            "feature_weights cannot go by name, since a name is repeated. Pass an array."
        )
    if lacking := [name for name in names if name not in by_name]:
        raise ValueError(
            f"feature_weights is missing a weight for {lacking[0]!r}. Each feature "
            "needs one."
        )
    return [by_name[name] for name in names]
