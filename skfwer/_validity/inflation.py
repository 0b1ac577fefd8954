"""The inflation of the nominal p-values by formula, on a sample of the columns.

The columns are sorted by leverage, and cut into strata that widen geometrically, so each of the
most extreme columns stands for itself.

References
----------
Cochran, W. G. (1977). Sampling Techniques, 3rd edition. Wiley.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.blocks import map_blocks
from skfwer._compute.leverage import max_leverage
from skfwer._compute.moments import Moments, ratio, unit_vector
from skfwer._input.matrix import Block, Matrix, is_in_memory, sample_columns
from skfwer._input.target import Classes, Numbers, RawTarget, Target
from skfwer._null.permutation import PermutationNull
from skfwer._score import NullApproximation

# These change results.

_VERY_TALL = 2**17  # rows, of which some may then stand for all
_LOW_LEVERAGE = 1e-3  # below which no few rows can make a tail
# These take a fraction of the time of scoring.
_SAMPLE_VALUES = 2**21
_SAMPLE_CELLS = 2**15
# Few rows make the columns differ most. A smaller sample turned an inflation of 3.65 into 1.41.
_MIN_SAMPLE = 256
_MAX_SAMPLE = 1024
_SAMPLE_ROWS = 10_000
_FEWEST_SAMPLED = 24
_HEAVY = 4  # times the mean weight
_N_HEAVY = 128  # how many such features are drawn
# On fewer values, or under covariates on fewer columns, the leverages take less time than the
# probe that spares them.
_PROBED_VALUES = 2**22
_PROBED_COLUMNS = 5000


class Sample(NamedTuple):
    """A few columns that stand for all in the formula."""

    columns: NDArray  # ascending
    masses: NDArray  # the number, or the weight, of the columns that each stands for
    # Of each column, or of all alike: whether some of its rows tell as much as all.
    has_low_leverage: NDArray = np.zeros(1, dtype=bool)
    factors: NDArray | None = None  # of their thresholds, if features have weights

    @classmethod
    def of(
        cls,
        X: Matrix,
        null: NullApproximation,
        threshold: float,
        moments: Moments | None = None,
        n_targets: int = 1,
    ) -> "Sample":
        n_rows, s = X.shape
        size = int(np.clip(_SAMPLE_ROWS // n_rows, _MIN_SAMPLE, _MAX_SAMPLE))
        size = min(size, _SAMPLE_VALUES // n_rows, _SAMPLE_CELLS // null.cells)
        size = min(max(size // min(n_targets, 8), _FEWEST_SAMPLED), s)
        # On very tall X the leverages also say whether some rows will do.
        if size == s and (n_rows < _VERY_TALL or moments is None):
            return cls(np.arange(s), np.ones(s))
        # Spare the pass over a large X if no column could add a tenth to the estimate.
        is_cheap = isinstance(null, PermutationNull) or s > _PROBED_COLUMNS
        if X.size > _PROBED_VALUES and is_cheap:
            worst = null.rejection_probability(_rare_columns(n_rows), threshold).max()
            if worst < threshold * size / 10:
                return cls(
                    sample_columns(s, size), np.ones(size), np.ones(1, dtype=bool)
                )
        if moments or null.sees_raw_columns:
            leverage = max_leverage(X, moments)
        else:
            leverage = np.concatenate(map_blocks(null.leverage, X))
        edges = np.r_[np.geomspace(1, s, size * 2 // 3), np.linspace(0, s, size // 2)]
        edges = np.unique(np.r_[0, edges, s].round().astype(int))
        extreme_first = np.argsort(-leverage.astype(np.float32), kind="stable")
        columns = extreme_first[(edges[:-1] + edges[1:]) // 2]
        masses = np.diff(edges)[np.argsort(columns)]
        columns.sort()
        is_low = (leverage[columns] < _LOW_LEVERAGE) & (moments is not None)
        return cls(columns, masses, is_low)

    def weighted(self, weights: NDArray) -> "Sample":
        """Let it stand for the weight of the features, and take the heaviest in."""
        heavy = np.flatnonzero(weights > _HEAVY)
        masses = np.zeros(len(weights))
        masses[self.columns] = self.masses * weights[self.columns]
        masses[heavy] = 0
        masses *= ratio(weights.sum() - weights[heavy].sum(), masses.sum())
        if len(heavy):
            ends = weights[heavy].cumsum()
            places = (np.arange(_N_HEAVY) + 0.5) * ends[-1] / _N_HEAVY
            np.add.at(masses, heavy[np.searchsorted(ends, places)], ends[-1] / _N_HEAVY)
        columns = np.flatnonzero(masses) if masses.any() else self.columns[:1]
        # Within a factor of 2, thresholds are inflated much alike.
        factors = 4.0 ** np.round(np.log2(np.maximum(weights[columns], 1 / 16)) / 2)
        return Sample(columns, np.maximum(masses[columns], 1e-300), factors=factors)

    def inflation(
        self,
        X: Matrix,
        null: NullApproximation,
        threshold: float,
        share: float = 1,
        *,
        may_thin: bool = False,
    ) -> float:
        """X holds that share of the features, and the others are empty."""
        total = 0.0
        factors = np.ones(len(self.masses)) if self.factors is None else self.factors
        is_thinned = np.broadcast_to(self.has_low_leverage & may_thin, factors.shape)
        for factor in np.unique(factors):
            at = factors == factor
            own = min(threshold * factor, 0.5)
            probabilities = _probabilities(
                X, null, own, self.columns[at], is_thinned[at]
            )
            estimate = np.average(probabilities, weights=self.masses[at]) / own
            total += (
                null.calibrated(float(estimate) * share, own) * self.masses[at].sum()
            )
        return total / self.masses.sum()

    def plain_inflation(
        self, X: Matrix, null: NullApproximation, threshold: float
    ) -> float:
        """Return the inflation if every sampled column is plain, and NaN otherwise."""
        if (
            not isinstance(null, PermutationNull)
            or self.factors is not None
            or not is_in_memory(X)
        ):
            return np.nan
        by_block = map_blocks(_by_series, X, null, threshold, columns=self.columns)
        return np.average(np.concatenate(by_block), weights=self.masses) / threshold


def _probabilities(
    X: Matrix,
    null: NullApproximation,
    threshold: float,
    columns: NDArray,
    is_thinned: NDArray,
) -> NDArray:
    """Return the probability that each of the columns passes the threshold."""
    found = np.empty(len(columns))
    thin = _thinned(X, null) if is_thinned.any() else None
    parts = [(X, null, np.ones(len(columns), dtype=bool))]
    if thin:
        parts = [(*thin, is_thinned), (X, null, ~is_thinned)]
    for matrix, own, at in parts:
        if at.any():
            each = partial(map_blocks, own.rejection_probability, matrix, threshold)
            found[at] = np.concatenate(each(columns=columns[at], cells=own.cells))
    return found


def _by_series(block: Block, null: PermutationNull, threshold: float) -> NDArray:
    return null.by_series(null.transformed(block), threshold)


def _rare_columns(n_rows: int) -> Block:
    """Return 0/1 columns with few ones, which are the worst that X could hold."""
    ones = np.unique(np.geomspace(1, min(n_rows // 2, 256), 20).round().astype(int))
    rows = np.concatenate([np.arange(count) * n_rows // count for count in ones])
    parts = np.ones(len(rows)), rows, np.r_[0, ones.cumsum()]
    return sparse.csc_array(parts, shape=(n_rows, len(ones)))


def leverage_of(target: Target | RawTarget) -> float:
    """Return the largest share of the variance of y that one row holds."""
    if isinstance(target, Classes):
        return 1 / target.sizes.min()
    return float((unit_vector(target.values) ** 2).max())


def _thinned(
    X: Matrix, null: NullApproximation
) -> tuple[Matrix, PermutationNull] | None:
    """Let some rows stand for all. On very tall X the formula takes 6 times the scoring."""
    n_rows = X.shape[0]
    step = 8 * X.shape[0] // _VERY_TALL
    if n_rows < _VERY_TALL or not isinstance(null, PermutationNull):
        return None
    if null.takes_labels or leverage_of(null.target) >= _LOW_LEVERAGE:
        return None
    X = X[: n_rows // step * step : step]
    target = null.target
    if isinstance(target, Classes):
        return X, standing_for(null, X.shape[0], target.sizes)
    quantiles = Numbers(np.sort(target.values)[step // 2 :: step][: X.shape[0]])
    return X, replace(null, target=quantiles, sizes=np.array([n_rows]))


def standing_for(null: PermutationNull, n_rows: int, sizes: NDArray) -> PermutationNull:
    """The pairing with X is of no account, so any classes will do for the rows at hand."""
    return replace(
        null, target=Classes(np.arange(2), np.arange(n_rows) % 2), sizes=sizes
    )
