"""By formula: how many times too often would nominal p-values be small on shuffled y?"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, some_columns
from skfwer._kernel.moments import Moments, ratio
from skfwer._kernel.shape import concentration
from skfwer._tails.shuffled import Null

USUAL_ALPHA = 0.05  # the check looks at Bonferroni's threshold for it
# So many values of X take a fraction of the time of scoring.
_SAMPLE_VALUES = 2**21
VERY_TALL = 2**17  # rows
_TAME = 1e-3  # of a column's variance, in its farthest row
_HEAVY = 4  # times the mean weight
_SMALL = 2**18  # values, whose shapes take less time than the check of the rare columns


class Sample(NamedTuple):
    columns: np.ndarray  # ascending
    weights: np.ndarray  # the number that each stands for
    factors: np.ndarray | None = None  # of their thresholds, if features have weights
    # Whether a few rows cannot matter, so that some tell as much as all.
    is_tame: bool = False

    def weighted(self, weights: np.ndarray) -> "Sample":
        """Let it stand for the weight of the features, and take the heaviest in."""
        heavy = np.flatnonzero(weights > _HEAVY)
        light = weights[self.columns] <= _HEAVY
        masses = np.zeros(len(weights))
        masses[self.columns] = self.weights * weights[self.columns] * light
        masses *= ratio(weights.sum() - weights[heavy].sum(), masses.sum())
        if len(heavy):
            ends = weights[heavy].cumsum()
            drawn = heavy[
                np.searchsorted(ends, (np.arange(128) + 0.5) * ends[-1] / 128)
            ]
            np.add.at(masses, drawn, ends[-1] / 128)
        columns = (
            np.flatnonzero(masses) if masses.any() else some_columns(len(weights), 1)
        )
        # Within a factor of 2, thresholds are inflated much alike.
        factors = 4.0 ** np.round(np.log2(np.maximum(weights[columns], 1 / 16)) / 2)
        return Sample(columns, np.maximum(masses[columns], 1e-300), factors)


def inflation(X: Matrix, null: Null, level: float, sample: Sample) -> float:
    """Return the mean chance that a nominal p-value is at most `level`, over `level`."""
    factors = np.ones(len(sample.columns)) if sample.factors is None else sample.factors
    estimates, masses = [], []
    for factor in np.unique(factors):
        at, own = factors == factor, min(level * factor, 0.5)
        (chances,) = map_column_blocks(
            _chances, X, null, own, columns=sample.columns[at], cells=null.cells
        )
        estimate = float(np.average(chances, weights=sample.weights[at]) / own)
        estimates.append(null.calibrated(estimate, own))
        masses.append(sample.weights[at].sum())
    return float(np.average(estimates, weights=masses))


def sample_of(
    X: Matrix,
    null: Null,
    level: float,
    moments: Moments | None = None,
    n_targets: int = 1,
) -> Sample:
    """Pick a few columns, among which are those that could spoil the p-values alone."""
    n_rows, s = X.shape
    # Few rows make the columns differ most, and many make them dear.
    size = int(np.clip(10_000 // n_rows, 256, 1024))
    size = max(
        min(size, _SAMPLE_VALUES // n_rows, 2**15 // null.cells) // min(n_targets, 8),
        24,
    )
    size = min(size, s) if n_rows >= VERY_TALL else size
    if s <= size and n_rows < VERY_TALL:
        return Sample(np.arange(s), np.ones(s))
    # On a large X, spare the pass over it if no column could add a tenth to the estimate.
    if (
        n_rows * s > _SMALL
        and null.chance_below(_rare_columns(n_rows), level).max() < level * size / 10
    ):
        return Sample(some_columns(s, size), np.ones(size), is_tame=True)

    shapes = (
        concentration(X, moments) if moments else map_column_blocks(_shapes, X, null)[0]
    )
    extreme_first = np.argsort(-shapes.astype(np.float32), kind="stable")
    # Strata that widen geometrically: each of the most extreme columns is one of its own.
    edges = np.r_[0, np.geomspace(1, s, size * 2 // 3), np.linspace(0, s, size // 2)]
    edges = np.unique(edges.round().astype(int))
    columns = extreme_first[(edges[:-1] + edges[1:]) // 2]
    return Sample(
        np.sort(columns),
        np.diff(edges)[np.argsort(columns)],
        is_tame=bool(moments) and shapes.max() < _TAME,
    )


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
