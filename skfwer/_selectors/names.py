"""Remember the columns that `fit` saw."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from skfwer._data.frames import distinct_text_names, other_labels


class NamedColumns(BaseEstimator):
    def _check_columns(self, X: Any, *, reset: bool) -> None:
        """Record or check the number and the names of the columns."""
        # On a wide frame validate_data takes longer than the scores, so it is left to
        # report what is unusual.
        names = distinct_text_names(X)
        known = None if reset else getattr(self, "feature_names_in_", None)
        # scikit-learn neither keeps nor checks names that are not strings.
        labels = None if names is not None else other_labels(X)
        if reset:
            self._labels = labels
        elif _is_reordering(labels, self._labels):
            raise ValueError("X must have the columns seen in fit, in the same order.")
        if names is not None and reset:
            self.feature_names_in_, self.n_features_in_ = names, len(names)
        elif names is None or known is None:
            validate_data(self, X, reset=reset, skip_check_array=True)
        elif not np.array_equal(names, known):
            validate_data(self, X, reset=False, skip_check_array=True)
            # Reached when scikit-learn is too old to read this library's names.
            raise ValueError(
                "X must have the feature names seen in fit, in the same order."
            )

    def _names_of(self, columns: np.ndarray, given: Any = None) -> list[str]:
        if given is not None:
            if (
                isinstance(given, str)
                or len(names := list(given)) != self.n_features_in_
            ):
                raise ValueError(
                    f"feature_names must hold one name for each of the {self.n_features_in_} "
                    f"features; got {1 if isinstance(given, str) else len(names)}."
                )
            return [str(names[column]) for column in columns.tolist()]
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_[columns].tolist()
        if self._labels is not None:
            return self._labels[columns].tolist()
        return [f"x{column}" for column in columns.tolist()]


def _is_reordering(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None or np.array_equal(a, b):
        return False
    return np.array_equal(np.sort(a), np.sort(b))
