"""Make a score function of a test on one column."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_whole_columns
from skfwer._data.features import as_matrix
from skfwer._data.frames import column_names, warn_if_reordered
from skfwer._data.matrix import (
    INFINITE,
    ColumnError,
    Matrix,
    column_major,
    columns_known_as,
)
from skfwer._data.target import as_target
from skfwer._families.foreign import function_name, unpack
from skfwer._kernel.measure import Scores
from skfwer._utils.modules import exported_from


@exported_from("skfwer.scores")
def columnwise(test: Callable[..., Any]) -> Callable[[Any, Any], Scores]:
    """Make a score function of a test on one column.

    Parameters
    ----------
    test : callable
        `test(x, y)` gets one column as a dense float64 array, and y, both without the
        rows where the column is NaN. It returns `(statistic, pvalue)`, or an object
        with those attributes, as SciPy's tests do. It is not called when the column,
        or y on its rows, is constant: such a column gets statistic 0 and p-value 1.

    Returns
    -------
    score_func : callable
        `score_func(X, y)`, for dense, sparse or Dask X. It can be pickled if `test`
        can.

    Notes
    -----
    The p-values are as valid as those of `test`. It runs in a Python loop, which is
    far slower than the built-in scores.

    Examples
    --------
    >>> from scipy.stats import kendalltau
    >>> from skfwer.scores import columnwise
    >>> kendall_regression = columnwise(kendalltau)
    >>> kendall_regression([[1], [2], [3], [4]], [10, 20, 30, 40])
    (array([1.]), array([0.08333333]))
    """
    if not callable(test):
        raise TypeError(f"test must be a function of (x, y); got {test!r}.")
    return Columnwise(test)


@dataclass(frozen=True, repr=False)
class Columnwise:
    test: Callable[..., Any]

    def __call__(self, X: Any, y: Any = None) -> Scores:
        warn_if_reordered(X, y=y)
        with columns_known_as(column_names(X)):
            X = as_matrix(X)
            if y is not None:
                y = as_target(y, X.shape[0])
                if _is_constant(y):
                    raise ValueError("y is constant: it has only one class or value.")
            statistics, pvalues = map_whole_columns(self._score_columns, X, y)
        return statistics, pvalues

    def __reduce__(self) -> tuple[Any, ...]:
        return columnwise, (self.test,)

    def __repr__(self) -> str:
        return f"columnwise({function_name(self.test)})"

    def _score_columns(self, X: Matrix, y: np.ndarray | None) -> Scores:
        X = column_major(X)
        statistics, pvalues = np.zeros(X.shape[1]), np.ones(X.shape[1])
        for j in range(X.shape[1]):
            column = X[:, [j]].toarray()[:, 0] if sparse.issparse(X) else X[:, j]
            if np.isinf(column).any():
                raise ColumnError(j, INFINITE)
            present = ~np.isnan(column)
            x, target = column[present].astype(float), None if y is None else y[present]
            if _is_constant(x) or (target is not None and _is_constant(target)):
                continue
            try:
                statistics[j], pvalues[j] = unpack(self.test(x, target), self.test)
            except (ValueError, ArithmeticError) as error:
                raise ColumnError(j, f"failed in {self!r}: {error}") from error
        return statistics, pvalues


def _is_constant(values: np.ndarray) -> bool:
    return bool((values == values[:1]).all())
