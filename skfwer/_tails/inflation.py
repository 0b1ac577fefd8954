"""The check: how much more often than they should, would nominal p-values be small?

It looks at the values of the columns and of y, and never at how they are paired.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._kernel.moments import Moments
from skfwer._kernel.shape import concentration

_USUAL_ALPHA = 0.05
_SAMPLE_VALUES = 2**21
_SMALL = 2**18


class Null(Protocol):
    """The distribution of each column's score if the column is useless."""

    @property
    def cells(self) -> int: ...

    def concentration(self, block: Matrix) -> np.ndarray: ...

    def pvalues(self, block: Matrix) -> np.ndarray: ...

    def chance_below(self, block: Matrix, level: float) -> np.ndarray: ...

    def least_pvalue(self) -> float: ...

    def calibrated(self, inflation: float, level: float) -> float: ...


def checked_level(n_features: int) -> float:
    """Return the p-value at which the check looks: Bonferroni's threshold."""
    return _USUAL_ALPHA / n_features


def inflation(
    X: Matrix, null: Null, level: float, moments: Moments | None = None
) -> float:
    """Return the mean chance that a nominal p-value is at most `level`, over `level`."""
    columns, weights = _sample(X, null, level, moments)
    (chances,) = map_column_blocks(
        _chances, X, null, level, columns=columns, cells=null.cells
    )
    estimate = float(np.average(chances, weights=weights) / level)
    return null.calibrated(estimate, level)


def _sample(
    X: Matrix, null: Null, level: float, moments: Moments | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending columns, and the number that each stands for."""
    n_rows, s = X.shape
    # Few rows make the columns differ most, and many make them dear.
    size = int(np.clip(10_000 // n_rows, 256, 1024))
    size = max(min(size, _SAMPLE_VALUES // n_rows, 2**15 // null.cells), 24)
    if s <= size:
        return np.arange(s), np.ones(s)
    # On a large X, spare the pass over it if no column could add a tenth to the estimate.
    if (
        n_rows * s > _SMALL
        and null.chance_below(_rare_columns(n_rows), level).max() < level * size / 10
    ):
        return np.sort(np.random.RandomState(0).choice(s, size, False)), np.ones(size)

    shapes = (
        concentration(X, moments) if moments else map_column_blocks(_shapes, X, null)[0]
    )
    extreme_first = np.argsort(-shapes.astype(np.float32), kind="stable")
    edges = np.r_[0, np.geomspace(1, s, size * 2 // 3), np.linspace(0, s, size // 2)]
    edges = np.unique(edges.round().astype(int))
    columns = extreme_first[(edges[:-1] + edges[1:]) // 2]
    return np.sort(columns), np.diff(edges)[np.argsort(columns)]


def _rare_columns(n_rows: int) -> Matrix:
    """Return 0/1 columns with few ones, which are the worst that X could hold."""
    ones = np.unique(np.geomspace(1, min(n_rows // 2, 256), 20).round().astype(int))
    rows = np.concatenate([np.arange(count) * n_rows // count for count in ones])
    parts = np.ones(len(rows)), rows, np.r_[0, ones.cumsum()]
    return sparse.csc_array(parts, shape=(n_rows, len(ones)))


def _chances(block: Matrix, null: Null, level: float) -> tuple[np.ndarray]:
    return (null.chance_below(block, level),)


def _shapes(block: Matrix, null: Null) -> tuple[np.ndarray]:
    return (null.concentration(block),)
