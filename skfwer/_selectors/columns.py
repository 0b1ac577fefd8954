"""Take the selected columns out of X, and put them back, in any container."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skfwer._data.conversion import as_frame_of
from skfwer._data.errors import columns_known_as
from skfwer._data.frames import (
    column_names,
    distinct_text_names,
    frame_library,
    other_labels,
    take_columns,
)
from skfwer._data.matrix import Matrix, as_matrix, widened


class ColumnSelector(SelectorMixin, BaseEstimator):
    """Replaces what the inherited methods get wrong.

    They compute a Dask array, widen the dtypes of a polars frame, and fail or warn a
    second time when nothing is selected.
    """

    def transform(self, X: Any) -> Any:
        """Reduce X to the selected features.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Data with the columns seen in `fit`.

        Returns
        -------
        selected : array of shape (n_samples, n_selected)
            NaN is kept, a sparse matrix stays sparse, and a Dask array stays lazy. With
            `set_output`, a frame keeps its names, index and dtypes.
        """
        mask = self.get_support()
        library = frame_library(X)
        if library is None:
            return self._as_matrix(X, reset=False)[:, np.flatnonzero(mask)]
        self._check_columns(X, reset=False)
        selected = take_columns(X, mask)
        output = getattr(self, "_output", None) or get_config()["transform_output"]
        if output == library or (output != "default" and mask.any()):
            return as_frame_of(output, selected)
        values = _values(selected)
        return (
            values
            if sparse.issparse(values) or values.flags.writeable
            else values.copy()
        )

    def inverse_transform(self, X: Any) -> Any:
        """Put the selected features back in their places, with zeros for the rest.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_selected)
            Data as `transform` returns them.

        Returns
        -------
        widened : array of shape (n_samples, n_features)
            Sparse or lazy if X is.
        """
        mask = self.get_support()
        X = _values(X)
        if X.shape[1] != mask.sum():
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} selected "
                f"{mask.sum()}."
            )
        return widened(X, mask)

    def set_output(self, *, transform: str | None = None) -> Any:
        """Make `transform` return "default", "pandas" or "polars" output."""
        if transform is not None:
            self._output = transform  # scikit-learn has no public way to read it back
        return super().set_output(transform=transform)

    def __sklearn_clone__(self) -> Any:
        return (
            super()
            .__sklearn_clone__()
            .set_output(transform=getattr(self, "_output", None))
        )

    def _as_matrix(self, X: Any, *, reset: bool) -> Matrix:
        matrix = as_matrix(X)
        self._check_columns(X if hasattr(X, "columns") else matrix, reset=reset)
        return matrix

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

    def _names_of(self, columns: np.ndarray) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_[columns].tolist()
        if self._labels is not None:
            return self._labels[columns].tolist()
        return [f"x{column}" for column in columns.tolist()]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self._support.copy()


def _is_reordering(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None or np.array_equal(a, b):
        return False
    return np.array_equal(np.sort(a), np.sort(b))


def _values(X: Any) -> Matrix:
    """Do as `as_matrix`, but allow a table with no columns."""
    shape = np.shape(X)
    if shape[1:] == (0,):
        return np.empty(shape) if frame_library(X) or isinstance(X, list) else X
    with columns_known_as(column_names(X)):
        return as_matrix(X)
