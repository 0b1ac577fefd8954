"""`feature_weights`: from what the user gave to a weight for each feature."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from skfwer._compute.sums import measure_columns
from skfwer._input.by_feature import Names, Numbered, read_weights
from skfwer._input.features import Features, MixedColumns
from skfwer._input.matrix import columns_known_as


def weighs_by_variance(given: object) -> bool:
    if isinstance(given, str) and given != "variance":
        raise ValueError(
            "feature_weights must be None, 'variance', an array, a Series or dict by feature "
            f"name, or a function of X; got {given!r}."
        )
    return isinstance(given, str)


def weights_by_variance(X: Features) -> NDArray:
    """Text and categories have no variance, and get the mean weight."""
    if not isinstance(X, MixedColumns):
        return variance_weights(measure_columns(X).log_variances())
    weights = np.ones(X.shape[1])
    if not X.categorical.all():
        with columns_known_as(np.flatnonzero(~X.categorical)):
            weights[~X.categorical] = weights_by_variance(X.numeric)
    return weights


def variance_weights(log_variances: NDArray) -> NDArray:
    """Square the rank's share, so that no weight passes 3."""
    # Variances that differ by rounding alone, as after scaling, must tie.
    squares = ((rankdata(log_variances.round(5)) - 0.5) / len(log_variances)) ** 2
    return squares / squares.mean()


def read_feature_weights(given: object, names: Names) -> NDArray | None:
    if given is None:
        return None
    are_given = not isinstance(names, Numbered)
    return read_weights(given, names, "feature_weights", are_given=are_given)
