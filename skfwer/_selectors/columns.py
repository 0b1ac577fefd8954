"""Take the selected columns out of X, and put them back, in any container."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from skfwer._data.chunks import widen
from skfwer._data.conversion import as_frame_of, as_objects
from skfwer._data.features import as_matrix
from skfwer._data.frames import column_names, frame_library, take_columns
from skfwer._data.matrix import ColumnError, Matrix, columns_known_as
from skfwer._selectors.estimator import ScoringEstimator


class ColumnSelector(SelectorMixin, ScoringEstimator):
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
            `set_output`, a frame keeps its names, index and dtypes; without it,
            selected text makes an array of objects.
        """
        mask = self.get_support()
        library = frame_library(X)
        if library is None:
            matrix = self._values(X, allow_empty=False)
            self._check_columns(X if hasattr(X, "columns") else matrix, reset=False)
            return matrix[:, np.flatnonzero(mask)]
        self._check_columns(X, reset=False)
        selected = take_columns(X, mask)
        output = getattr(self, "_output", None) or get_config()["transform_output"]
        if output == library or (output != "default" and mask.any()):
            return as_frame_of(output, selected)
        values = self._values(selected)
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
        X = self._values(X)
        if X.shape[1] != mask.sum():
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} selected "
                f"{mask.sum()}."
            )
        return widen(X, mask)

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

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self._support.copy()

    def _values(self, X: Any, *, allow_empty: bool = True) -> Matrix:
        """Do as `as_matrix`, but allow no columns, and text if `fit` saw some."""
        if allow_empty and (shape := np.shape(X))[1:] == (0,):
            return np.empty(shape) if frame_library(X) or isinstance(X, list) else X
        try:
            with columns_known_as(column_names(X)):
                return as_matrix(X)
        except ColumnError:
            if not self._saw_categories:
                raise
        return as_objects(X)
