"""By formula: how many times too often would nominal p-values be small on shuffled y?"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, some_columns
from skfwer._kernel.moments import Moments
from skfwer._kernel.shape import concentration
from skfwer._tails.shuffled import Null

USUAL_ALPHA = 0.05  # the check looks at Bonferroni's threshold for it
_SAMPLE_VALUES = (
    2**21
)  # of X, so that the check takes a fraction of the time of scoring
_SMALL = 2**18  # values, whose shapes take less time than the check of the rare columns


class Sample(NamedTuple):
    columns: np.ndarray  # ascending
    weights: np.ndarray  # the number that each stands for


def inflation(X: Matrix, null: Null, level: float, sample: Sample) -> float:
    """Return the mean chance that a nominal p-value is at most `level`, over `level`."""
    (chances,) = map_column_blocks(
        _chances, X, null, level, columns=sample.columns, cells=null.cells
    )
    estimate = float(np.average(chances, weights=sample.weights) / level)
    return null.calibrated(estimate, level)


def sample_of(
    X: Matrix, null: Null, level: float, moments: Moments | None = None
) -> Sample:
    """Pick a few columns, among which are those that could spoil the p-values alone."""
    n_rows, s = X.shape
    # Few rows make the columns differ most, and many make them dear.
    size = int(np.clip(10_000 // n_rows, 256, 1024))
    size = max(min(size, _SAMPLE_VALUES // n_rows, 2**15 // null.cells), 24)
    if s <= size:
        return Sample(np.arange(s), np.ones(s))
    # On a large X, spare the pass over it if no column could add a tenth to the estimate.
    if (
        n_rows * s > _SMALL
        and null.chance_below(_rare_columns(n_rows), level).max() < level * size / 10
    ):
        return Sample(some_columns(s, size), np.ones(size))

    shapes = (
        concentration(X, moments) if moments else map_column_blocks(_shapes, X, null)[0]
    )
    extreme_first = np.argsort(-shapes.astype(np.float32), kind="stable")
    # Strata that widen geometrically: each of the most extreme columns is one of its own.
    edges = np.r_[0, np.geomspace(1, s, size * 2 // 3), np.linspace(0, s, size // 2)]
    edges = np.unique(edges.round().astype(int))
    columns = extreme_first[(edges[:-1] + edges[1:]) // 2]
    return Sample(np.sort(columns), np.diff(edges)[np.argsort(columns)])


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
